"""One fit, and then as many fresh passes through it as the caller cares to take."""

import collections
import dataclasses
import itertools
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import numpy as np

from .core.noise import seed_of
from .local.run import conclude
from .local.scheme import Fitted, LocalRegression, fit_model
from .local.verify.estimate import Tally, pool
from .local.verify.fresh import fresh_pass
from .memory import check_compiled
from .request import Request, check_functions, memory_needed
from .results.solution import Solution
from .runtime.execution import inherited_settings, numerics
from .runtime.sharding import unsharded

_MOST_THREADS = 8


def refine(ready: Request, stage: int) -> Iterator[tuple[Tally, Solution]]:
    """The pooled tally and its solution, after each pass. `stage` sets the passes' noise apart."""
    fitted = unsharded(_fit)(ready)
    for passes, tally in enumerate(itertools.accumulate(_passes(ready, fitted, stage), _pool), 1):
        solution = unsharded(_conclude)(fitted, tally, ready.key, ready.settings, ready.spread)
        settings = dataclasses.replace(ready.settings, M=passes * ready.settings.M)
        yield tally, jax.block_until_ready(solution).replace(settings=settings)


def check_fit(ready: Request, limit: float) -> None:
    """Raise if the compiled fit would take more memory than the limit."""
    unsharded(lambda ready: check_compiled(_fit, ready, memory_needed(ready), limit))(ready)


def _passes(ready: Request, fitted: Fitted, stage: int) -> Iterator[Tally]:
    """Passes in a fixed order. On a CPU several run at once, since one keeps only one core busy."""
    as_here = inherited_settings()

    def run(number: int) -> Tally:
        with as_here():
            label = np.array([stage, number], np.int32)
            return jax.block_until_ready(unsharded(_pass)(ready, fitted, label))

    yield run(0)  # alone, so that it is compiled once
    # Programs that span several devices must start in the same order on each.
    devices = fitted.grid.times.devices()
    on_cpu = len(devices) == 1 and all(device.platform == "cpu" for device in devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, _MOST_THREADS) if on_cpu else 1
    executor = ThreadPoolExecutor(threads)
    try:
        running = collections.deque(executor.submit(run, n) for n in range(1, threads))
        for number in itertools.count(threads):
            running.append(executor.submit(run, number))
            yield running.popleft().result()
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


@eqx.filter_jit
def _fit(ready: Request) -> Fitted:
    problem, scheme, key, settings, times, spread, execution = ready
    assert isinstance(scheme, LocalRegression)
    with numerics():
        check_functions(ready)
        seed = seed_of(key)
        return fit_model(problem, scheme, seed, settings.M, settings.N, times, spread, execution)


@eqx.filter_jit
def _pass(ready: Request, fitted: Fitted, label: np.ndarray) -> Tally:
    seed = seed_of(ready.key, *label)
    with numerics():
        paths = ready.settings.M
        return fresh_pass(ready.problem, fitted.model, fitted.grid, seed, paths, ready.execution)


_pool, _conclude = unsharded(eqx.filter_jit(pool)), eqx.filter_jit(numerics()(conclude))
