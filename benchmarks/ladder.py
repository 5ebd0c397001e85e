"""The least effort at which the default scheme reaches a given true error."""

import functools
from typing import NamedTuple

import jax

import jaxfbsde as fb
from jaxfbsde.cli.clock import timed
from jaxfbsde.problems import Entry

from .measure import repeat, warm_seconds

KEYS = 8
# M, and N as a multiple of the fewest steps. Every problem climbs the same rungs.
RUNGS = (64, 1), (128, 2), (512, 2), (512, 4), (2048, 4), (4096, 8)
COLUMNS = "M", "N", "RMS error", "seconds, warm", "compiling"


class Rung(NamedTuple):
    """A size, its relative RMS error over the keys, and its cost."""

    M: int
    N: int
    rms: float
    seconds: float
    compile_seconds: float

    def cells(self) -> list:
        return [self.M, self.N, f"{self.rms:.1e}", self.seconds, self.compile_seconds]


def climb(entry: Entry, target: float, fewest_steps: int = 4) -> Rung:
    """The first rung on which every key succeeds and the RMS error is met, or else the last."""
    for M, multiple in RUNGS:
        N = multiple * fewest_steps
        solve = functools.partial(fb.solve, entry.problem, jax.random.key(0), M, N, throw=False)
        compiling = timed(solve).compile_seconds
        runs = repeat([entry] * KEYS, M, N)
        if runs.all_succeeded and runs.rms <= target:
            break
    return Rung(M, N, runs.rms, *warm_seconds(solve), compiling)
