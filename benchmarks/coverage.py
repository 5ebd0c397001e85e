"""How often `error` covers the truth in 40 runs, and its median over the RMS error."""

import itertools

import numpy as np

from jaxfbsde.problems import random_problem
from jaxfbsde.problems.generator import DIMENSIONS

from .cases import CASES, entry, matching
from .measure import Runs, header, repeat, row

RUNS = 40
SIZES = (256, 16), (2048, 32)
FIRST_SEED = 1_000_000  # the method was developed on seeds below 10,000
# Each equation of the catalogue once, and again where its constants change its character.
CATALOGUE_CASES = [name for name in CASES if " " not in name and name != "hamilton_jacobi"]
CATALOGUE_CASES += ["hamilton_jacobi d=100", "hjb lam=10", "burgers x0=0", "burgers x0=1"]
CATALOGUE_CASES += ["two_mode d=2", "digital d=1"]


def catalogue_runs(name: str, M: int, N: int) -> Runs:
    return repeat([entry(name)] * RUNS, M, N)


def random_runs(d: int, M: int, N: int) -> Runs:
    """Each run has a problem of its own. Its u is of order 1, and may be near zero."""
    seeds = FIRST_SEED + 1000 * d + np.arange(RUNS)
    return repeat((random_problem(seed, d) for seed in seeds), M, N, floor=1.0)


def main(only: str) -> None:
    """A row's name ends in its size, so that `--only M=256` runs the small size alone."""
    families = (
        (catalogue_runs, {name: name for name in CATALOGUE_CASES}),
        (random_runs, {f"random d={d}": d for d in DIMENSIONS}),
    )
    for (M, N), (measure, cases) in itertools.product(SIZES, families):
        sized = {f"{name} M={M} N={N}": case for name, case in cases.items()}
        if not (names := matching(only, sized)):
            continue
        header("problem", "RMS error", "covered", "bar/RMS")
        covered = []
        for name in names:
            runs = measure(sized[name], M, N)
            covered.append(runs.covered.mean())
            row(name, f"{runs.rms:.1e}", f"{covered[-1]:.1%}", f"{runs.width:.1f}")
        row("all", "", f"{np.mean(covered):.1%}", "")
