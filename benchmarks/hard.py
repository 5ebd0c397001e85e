"""The hard cases and those from the field: many keys at M = 4096 and N = 32, and `solve_to`."""

import time

import jax
import numpy as np

import jaxfbsde as fb

from .cases import matching
from .field_cases import FIELD
from .hard_cases import HARD
from .kindred_cases import KINDRED
from .measure import cold, header, repeat, row

RUNS = dict.fromkeys(HARD, 40) | dict.fromkeys(KINDRED | FIELD, 4)
CASES = HARD | KINDRED | FIELD
LOOSE = "shock", "put_by_reaction", "frozen_barrier", "far_call"


def over_keys(name: str) -> list:
    """A reference of zero makes the errors absolute."""
    entry = CASES[name]()
    runs = repeat([entry] * RUNS[name], 4096, 32, floor=float(entry.reference.value == 0))
    succeeded = np.isfinite(runs.errors)
    counts = [f"{marks.sum()} of {RUNS[name]}" for marks in (succeeded, runs.covered)]
    if not succeeded.any():
        return [*counts, "", "", ""]
    worst = np.nanmax((np.abs(runs.errors) - runs.slack) / runs.bars)
    return [*counts, f"{worst:.1f}", f"{runs.rms:.1e}", f"{runs.width:.1f}"]


def to_tolerance(name: str) -> list:
    entry, rtol = HARD[name](), 2e-2 if name in LOOSE else 5e-3
    truth, began = entry.reference.value, time.perf_counter()
    found = fb.solve_to(entry.problem, jax.random.key(0), rtol=rtol, max_seconds=60, throw=False)
    seconds, error, bar = (
        time.perf_counter() - began,
        found.y0 / truth - 1,
        found.error / abs(truth),
    )
    return [f"{rtol:.0e}", found.status, f"{seconds:.0f}", f"{error:+.1e}", f"{bar:.1e}"]


def main(only: str) -> None:
    """A row's name ends in `keys` or in `solve_to`."""
    header("problem", "succeeded", "covered", "worst error/bar", "RMS error", "bar/RMS")
    for name in matching(only, [f"{name} keys" for name in CASES]):
        row(name, *over_keys(name.split()[0]))
    header("problem", "rtol", "status", "seconds", "error", "bar")
    for name in matching(only, [f"{name} solve_to" for name in HARD]):
        row(name, *cold(to_tolerance, name.split()[0]))
