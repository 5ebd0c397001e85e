"""`solve_to` on unseen draws of the six families, each in a new process, compiling included.

Errors are relative. Those of u and ∇u are RMS errors halfway to T, over `sol.paths`.
"""

import time
from typing import NamedTuple

import jax
import numpy as np

import jaxfbsde as fb
from jaxfbsde.problems import FAMILIES, Entry

from .measure import cold, header, matching, row

SEEDS = 5001, 5002, 5003  # the method was developed on seeds below 5000
_LOOSER = {"wells": 2e-3, "mixtures": 2e-3}


class Result(NamedTuple):
    """One call of `solve_to`."""

    d: int
    seconds: float
    error: float
    bar: float
    u_error: float
    gradient_error: float
    status: str


def halfway_errors(entry: Entry, solution: fb.Solution) -> tuple[float, float]:
    """The errors of u and ∇u."""
    assert entry.solution is not None
    paths = solution.paths(jax.random.key(1), 1000)
    middle = np.argmin(np.abs(paths.t - entry.problem.T / 2))
    t, x = float(paths.t[middle]), np.asarray(paths.x[middle])
    found = solution.u(t, x, warn=False), solution.grad(t, x, warn=False)
    u, gradient = (
        float(np.linalg.norm(a - b) / np.linalg.norm(b))
        for a, b in zip(found, entry.solution(t, x.astype(float)), strict=True)
    )
    return u, gradient


def measure(family: str, seed: int, rtol: float, allowed: float) -> Result:
    entry = FAMILIES[family](seed=seed)
    began = time.perf_counter()
    solution = fb.solve_to(entry.problem, jax.random.key(seed), rtol=rtol, max_seconds=allowed)
    seconds, value = time.perf_counter() - began, entry.reference.value
    errors = float(solution.y0) / value - 1, float(solution.error) / abs(value)
    halfway = halfway_errors(entry, solution)
    return Result(entry.problem.d, seconds, *errors, *halfway, str(solution.status))


def main(only: str) -> None:
    draws = {f"{family} {seed}": (family, seed) for family in FAMILIES for seed in SEEDS}
    header("family and seed", "d", "seconds", "error", "bar", "u", "∇u", "status")
    for name in matching(only, draws):
        family, seed = draws[name]
        d, seconds, error, bar, u, gradient, status = cold(
            measure, family, seed, _LOOSER.get(family, 1e-3), 120
        )
        numbers = f"{seconds:.0f}", f"{error:+.1e}", f"{bar:.1e}", f"{u:.1%}", f"{gradient:.1%}"
        row(name, d, *numbers, status)
