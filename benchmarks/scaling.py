"""Time and memory as d, M and N grow.

Working memory is XLA's own count: of the largest stage in a plain call, and of the whole program
under jit. The peak in the first table is the process's.
"""

import functools
import resource
import sys
import time
from collections.abc import Callable

import jax

import jaxfbsde as fb
from jaxfbsde.memory import compiled_bytes
from jaxfbsde.pipeline import compile_ahead
from jaxfbsde.request import prepare
from jaxfbsde.runtime.execution import Execution
from jaxfbsde.staging import run_of

from .measure import cold, header, matching, row, warm_seconds
from .problems import entry

SIZES = {
    "base": (100, 512, 16),
    "10 times d": (1000, 512, 16),
    "10 times M": (100, 5120, 16),
    "10 times N": (100, 512, 160),
}
SCHEMES = {"peak, EnsembleMean": fb.EnsembleMean, "peak, default": fb.LocalRegression}


Run = tuple[Callable, float]  # a warm solve, and its working memory in bytes


def _plain(problem: fb.Problem, M: int, N: int) -> Run:
    key = jax.random.key(0)
    request = prepare(problem, key, M, N, None, None, None, Execution(), 8e9)
    stages = compile_ahead(run_of(request, is_plain=True))
    most = max(compiled_bytes(stage.result()) for stage in stages)
    return functools.partial(fb.solve, problem, key, M, N), most


def _jitted(problem: fb.Problem, M: int, N: int) -> Run:
    key = jax.random.key(0)
    program = jax.jit(lambda key: fb.solve(problem, key, M, N)).lower(key).compile()
    return functools.partial(program, key), compiled_bytes(program)


GROWTHS = {
    "hjb": (fb.problems.hjb, _plain),
    "default_risk": (fb.problems.default_risk, _plain),
    "hjb under jit": (fb.problems.hjb, _jitted),
}


def growth(title: str) -> None:
    header(title, "d", "M", "N", "seconds", "ratio", "working memory, MB", "ratio")
    make, run = GROWTHS[title]
    solves, held = zip(*(run(make(d=d).problem, M, N) for d, M, N in SIZES.values()), strict=True)
    times = warm_seconds(*solves)
    for (name, size), seconds, memory in zip(SIZES.items(), times, held, strict=True):
        row(name, *size, seconds, seconds / times[0], memory / 1e6, memory / held[0])


def peak(name: str) -> list:
    problem, began = entry("allen_cahn T=1 d=1000").problem, time.perf_counter()
    fb.solve(problem, jax.random.key(0), 100, 32_000, scheme=SCHEMES[name]())
    unit = 1 if sys.platform == "darwin" else 1024
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return [resident / 1e9, time.perf_counter() - began]


def main(only: str) -> None:
    # These come first, since on Linux a new process inherits its parent's peak.
    header("allen_cahn, d = 1000, M = 100, N = 32,000", "GB", "seconds")
    for name in matching(only, SCHEMES):
        row(name, *cold(peak, name))
    for title in matching(only, GROWTHS):
        growth(title)
