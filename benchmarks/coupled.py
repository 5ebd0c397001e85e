"""Systems and control problems: the errors of policies, and what these kinds cost."""

import functools
from collections.abc import Callable

import jax
import numpy as np

import jaxfbsde as fb

from .measure import header, matching, row, warm_seconds
from .problems import entry
from .problems.coupled import chain, regulator, ring

M, N = 1024, 32
POLICIES = "portfolio", "bounded_drift"
KEY = jax.random.key(0)
PAIRS: dict[str, tuple[Callable, Callable]] = {
    "regulator": (lambda: regulator().problem, lambda: regulator(by_hand=True).problem),
    "chain": (lambda: chain(20), lambda: chain(2)),
    "ring": (lambda: ring(20).problem, lambda: ring(2).problem),
}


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
    """A row's name starts with its table: `policy` or `cost`."""
    for kind, table, names in ("policy", policies, POLICIES), ("cost", costs, PAIRS):
        if chosen := [name for name in names if matching(only, [f"{kind} {name}"])]:
            table(chosen)
