"""Walls, dates and jumps: `solve_to` in a new process, coverage, deltas and mixed problems."""

from collections.abc import Callable

import jax
import numpy as np

import jaxfbsde as fb
from jaxfbsde.equation.traits import fewest_steps
from jaxfbsde.problems import CATALOGUE

from .measure import cold, header, matching, repeat, row
from .problems import entry
from .problems.catalogue import EVENTFUL
from .problems.exits import EXITS
from .problems.mixed import MIXED
from .tolerance import measure

RUNS, M, N = 40, 2048, 32
DELTAS = "barrier_call", "dividend_call", "merton_put"


def tolerance(names: list[str], rtol: float = 2e-3, seconds: float = 90) -> None:
    header("problem", "seconds", "M", "N", "error", "bar", "status")
    for name in names:
        row(name, *cold(measure, name, rtol, seconds))


def coverage(names: list[str]) -> None:
    header("problem", "RMS error", "covered", "bar/RMS")
    covered = []
    for name in names:
        case = EXITS[name]() if name in EXITS else entry(name)
        runs = repeat([case] * RUNS, M, max(N, 4 * fewest_steps(case.problem)))
        covered.append(runs.covered.mean())
        row(name, f"{runs.rms:.1e}", f"{covered[-1]:.1%}", f"{runs.width:.1f}")
    row("all", "", f"{np.mean(covered):.1%}", "")


def deltas(names: list[str]) -> None:
    """Over 8 keys, against a central difference of the reference."""
    header("problem", "delta", "RMS error", "worst")
    for name in names:
        up, down = (CATALOGUE[name](x0=100 + h).reference.value for h in (0.05, -0.05))
        truth, problem = (up - down) / 0.1, entry(name).problem

        def price(x0: jax.Array, key: jax.Array, problem: fb.Problem = problem) -> jax.Array:
            return fb.solve(problem.replace(x0=x0), key, 4096, N).y0

        delta = jax.jit(jax.grad(price))
        errors = np.array([delta(100.0, jax.random.key(seed)) for seed in range(8)]) / truth - 1
        row(name, f"{truth:.4f}", f"{np.sqrt(np.mean(errors**2)):.1%}", f"{abs(errors).max():.1%}")


def main(only: str) -> None:
    tables: dict[str, tuple[Callable, list[str]]] = {
        "tolerance": (tolerance, list(EVENTFUL)),
        "coverage": (coverage, list(EVENTFUL)),
        "delta": (deltas, list(DELTAS)),
        "mixed": (tolerance, list(MIXED)),
        "exit": (coverage, list(EXITS)),
    }
    run_tables(tables, only)


def run_tables(tables: dict[str, tuple[Callable, list[str]]], only: str) -> None:
    """A row's name starts with its table, so that `--only ^coverage` runs one table."""
    for kind, (table, names) in tables.items():
        if chosen := [name for name in names if matching(only, [f"{kind} {name}"])]:
            table(chosen)
