"""Systems and control problems: `solve_to` in a new process, coverage, policies and costs."""

import functools
from collections.abc import Callable

import jax
import numpy as np

import jaxfbsde as fb

from .eventful import run_tables, tolerance
from .measure import Runs, header, repeat, row, warm_seconds
from .problems import entry
from .problems.catalogue import SYSTEMS_AND_CONTROLS
from .problems.coupled import CONTROLS, SYSTEMS, chain, regulator, ring

RUNS, M, N = 40, 1024, 32
KEY = jax.random.key(0)
PAIRS: dict[str, tuple[Callable, Callable]] = {
    "regulator": (lambda: regulator().problem, lambda: regulator(by_hand=True).problem),
    "chain": (lambda: chain(20), lambda: chain(2)),
    "ring": (lambda: ring(20).problem, lambda: ring(2).problem),
}


def coverage(names: list[str]) -> None:
    """A row for each component."""
    header("problem", "RMS error", "covered", "bar/RMS")
    covered = []
    for name in names:
        whole = repeat([entry(name)] * RUNS, M, N)
        for runs in map(Runs, *(part.reshape(RUNS, -1).T for part in whole)):
            covered.append(runs.covered.mean())
            row(name, f"{runs.rms:.1e}", f"{covered[-1]:.1%}", f"{runs.width:.1f}")
    row("all", "", f"{np.mean(covered):.1%}", "")


def policies(names: list[str]) -> None:
    """On 256 paths under the policy, at every node."""
    header("problem", "RMS error of the policy", "at the worst node")
    for name in names:
        case = entry(name)
        solution = fb.solve(case.problem, KEY, M, N)
        t, x = (np.asarray(part[:-1]) for part in solution.paths(KEY, 256)[:2])
        found = np.stack(list(map(functools.partial(solution.control, warn=False), t, x)))
        best = np.stack(list(map(case.policy, t.astype(float), x)))
        errors, sizes = (np.sum(a**2, axis=(1, 2)) for a in (found - best, best))
        row(name, f"{(errors.sum() / sizes.sum()) ** 0.5:.2%}", f"{max(errors / sizes) ** 0.5:.2%}")


def costs(names: list[str]) -> None:
    """Warm: a regulator stated directly beside its hand-derived f, and m = 20 beside m = 2."""
    header("problem", "seconds", "beside", "ratio", "largest bar", "beside")
    for name in names:
        calls = [functools.partial(fb.solve, build(), KEY, 2048, N) for build in PAIRS[name]]
        first, second = warm_seconds(*calls, repeats=1)
        bars = (
            f"{np.max(found.error / abs(found.y0)):.1e}" for found in (call() for call in calls)
        )
        row(name, f"{first:.1f}", f"{second:.1f}", f"{first / second:.1f}", *bars)


def main(only: str) -> None:
    to_tolerance = functools.partial(tolerance, rtol=3e-3, seconds=120)
    tables: dict[str, tuple[Callable, list[str]]] = {
        "tolerance": (to_tolerance, list(SYSTEMS_AND_CONTROLS)),
        "coverage": (coverage, list(SYSTEMS_AND_CONTROLS)),
        "policy": (policies, ["portfolio", "bounded_drift"]),
        "cost": (costs, list(PAIRS)),
        "own": (to_tolerance, [*SYSTEMS, *CONTROLS]),
    }
    run_tables(tables, only)
