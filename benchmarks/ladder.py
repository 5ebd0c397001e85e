"""The least effort at which the default scheme reaches a given true error."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax

import jaxfbsde as fb
from jaxfbsde.problems import Entry

from .measure import cold, repeat, warm_seconds

KEYS = 8
# M, and N as a multiple of the fewest steps. Every problem climbs the same rungs.
RUNGS = (64, 1), (128, 2), (512, 2), (512, 4), (2048, 4), (4096, 8)
COLUMNS = "M", "N", "RMS error", "seconds, warm", "seconds, cold"


class Rung(NamedTuple):
    """A size, its relative RMS error over the keys, and its cost."""

    M: int
    N: int
    rms: float
    seconds: float
    cold_seconds: float  # of a first call, in a new process with an empty cache

    def cells(self) -> list:
        return [self.M, self.N, f"{self.rms:.1e}", self.seconds, self.cold_seconds]

    def speedups(self, error: float, seconds: float) -> list:
        """Warm and cold, over a peer that takes so long to reach this error."""
        is_met = self.rms <= error
        return [seconds / own if is_met else "not met" for own in (self.seconds, self.cold_seconds)]


def climb(make: Callable[[], Entry], target: float, fewest_steps: int = 4) -> Rung:
    """The first rung on which every key succeeds and the RMS error is met, or else the last."""
    entry = make()
    for M, multiple in RUNGS:
        N = multiple * fewest_steps
        runs = repeat([entry] * KEYS, M, N)
        if runs.all_succeeded and runs.rms <= target:
            break
    solve = functools.partial(fb.solve, entry.problem, jax.random.key(0), M, N, throw=False)
    return Rung(M, N, runs.rms, *warm_seconds(solve, repeats=5), cold(_first_call, make, M, N))


def _first_call(make: Callable[[], Entry], M: int, N: int) -> float:
    problem, began = make().problem, time.perf_counter()
    fb.solve(problem, jax.random.key(0), M, N, throw=False).y0.block_until_ready()
    return time.perf_counter() - began
