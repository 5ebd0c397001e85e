"""Time and memory as d, M and N grow. Working memory is XLA's count; the peak is the process's."""

import functools
import resource
import sys
import time

import jax

import jaxfbsde as fb

from .cases import entry, matching
from .measure import cold, header, row, warm_seconds

SIZES = {
    "base": (100, 512, 16),
    "10 times d": (1000, 512, 16),
    "10 times M": (100, 5120, 16),
    "10 times N": (100, 512, 160),
}
SCHEMES = {"peak, EnsembleMean": fb.EnsembleMean, "peak, default": fb.LocalRegression}


def _compiled(d: int, M: int, N: int) -> jax.stages.Compiled:
    problem = fb.problems.hjb(d=d).problem
    return jax.jit(lambda key: fb.solve(problem, key, M, N)).lower(jax.random.key(0)).compile()


def growth() -> None:
    header("hjb, the default", "d", "M", "N", "seconds", "ratio", "working memory, MB", "ratio")
    programs = [_compiled(*size) for size in SIZES.values()]
    times = warm_seconds(*(functools.partial(run, jax.random.key(0)) for run in programs))
    analyses = [program.memory_analysis() for program in programs]
    held = [(a.temp_size_in_bytes + a.output_size_in_bytes) / 1e6 for a in analyses]
    for (name, size), seconds, memory in zip(SIZES.items(), times, held, strict=True):
        row(name, *size, seconds, seconds / times[0], memory, memory / held[0])


def peak(name: str) -> list:
    problem, began = entry("allen_cahn T=1 d=1000").problem, time.perf_counter()
    fb.solve(problem, jax.random.key(0), 100, 32_000, scheme=SCHEMES[name]())
    unit = 1 if sys.platform == "darwin" else 1024
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return [resident / 1e9, time.perf_counter() - began]


def main(only: str) -> None:
    if matching(only, ["growth"]):
        growth()
    header("allen_cahn, d = 1000, M = 100, N = 32,000", "GB", "seconds")
    for name in matching(only, SCHEMES):
        row(name, *cold(peak, name))
