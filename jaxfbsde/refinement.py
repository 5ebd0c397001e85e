"""Two independent fits of one size, and then as many fresh passes as the caller cares to take.

One program keeps only one core of a CPU busy, so the fits and the passes run on threads.
"""

import collections
import contextlib
import dataclasses
import itertools
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .core.noise import seed_of
from .inputs import is_traced
from .local.run import conclude
from .local.scheme import Fitted, LocalRegression, adopt, most_sweeps, sweep_again, unfitted
from .local.sweep.sweep import is_misguided
from .local.verify.estimate import Tally, confirm, pool
from .local.verify.fresh import fresh_pass
from .memory import check_compiled
from .request import Request, check_functions, memory_needed
from .results.solution import Solution
from .runtime.execution import inherited_settings, numerics
from .runtime.sharding import unsharded

_MOST_THREADS = 8
# The probes' noise is what holds up a nonlinear problem, so they get half of each pass.
_PATHS_PER_PROBE = 2


class Fits(NamedTuple):
    """The two fits, and what they cost."""

    fits: tuple[Fitted, ...]
    compile_seconds: float
    sweep_seconds: float  # of one sweep


class Workers:
    """Threads that have the caller's JAX settings. Leaving the context abandons their work."""

    def __init__(self, ready: Request) -> None:
        # Programs that span several devices must start in the same order on each.
        devices = ready.problem.x0.devices()
        alone = ready.execution.devices == len(devices) == 1 and jax.sharding.get_mesh().size <= 1
        on_cpu = alone and all(device.platform == "cpu" for device in devices)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.count = min(cores or 1, _MOST_THREADS) if on_cpu else 1
        self.abandoned = threading.Event()
        self._executor, self._as_here = ThreadPoolExecutor(self.count), inherited_settings()

    def submit(self, fn: Callable, *args: Any) -> Future:
        """Start fn(*args). The future is done when its arrays are."""

        def run() -> Any:
            with self._as_here():
                return jax.block_until_ready(fn(*args))

        return self._executor.submit(run)

    def close(self) -> None:
        """Start nothing more."""
        self.abandoned.set()
        self._executor.shutdown(wait=False, cancel_futures=True)


def fit_twice(ready: Request, stage: int, last: Fits | None, deadline: float) -> Fits:
    """Each fit starts from its own predecessor, and sweeps until its particles are well placed."""
    assert isinstance(ready.scheme, LocalRegression)
    began, most = time.monotonic(), most_sweeps(ready.problem, ready.scheme)
    blank = unsharded(_plan)(ready)
    durations = []

    def fit(chain: int, workers: Workers) -> Fitted:
        fitted = blank if last is None else unsharded(_adopt)(blank, last.fits[chain])
        for _ in range(most):
            start = time.monotonic()
            fitted = unsharded(_fit)(ready, fitted, _label(stage, chain))
            wanted = bool(_is_misguided(fitted.swept))
            durations.append(time.monotonic() - start)
            if not wanted or workers.abandoned.is_set() or time.monotonic() >= deadline:
                break
        return fitted

    with contextlib.closing(Workers(ready)) as workers:
        programs = (_fit, (ready, blank, _label(0, 0))), (_pass, (ready, blank, _label(0, 0)))
        for compiling in [workers.submit(unsharded(_compile(fn)), *args) for fn, args in programs]:
            compiling.result()
        compiled = time.monotonic()
        running = [workers.submit(fit, chain, workers) for chain in range(2)]
        fits = tuple(future.result() for future in running)
    return Fits(fits, compiled - began, max(durations) * 2 / min(workers.count, 2))


def refine(
    ready: Request, stage: int, fits: tuple[Fitted, ...]
) -> Iterator[tuple[Tally, Solution]]:
    """The tally and the solution, after each further pass through both fits."""
    failed = [fitted for fitted in fits if fitted.swept.status != 0]
    shown, found = (*failed, *fits)[0], _passes(ready, stage, fits)
    with contextlib.closing(found):
        totals = itertools.accumulate(zip(found, found, strict=True), _pool_each)
        for rounds, both in enumerate(totals, 1):
            tally, solution = unsharded(_conclude)(ready, shown, *both)
            settings = dataclasses.replace(ready.settings, M=2 * rounds * ready.settings.M)
            yield tally, jax.block_until_ready(solution).replace(settings=settings)


def check_fit(ready: Request, limit: float) -> None:
    """Raise if the compiled fit would take more memory than the limit."""
    unsharded(lambda ready: check_compiled(_first_sweep, ready, memory_needed(ready), limit))(ready)


def _passes(ready: Request, stage: int, fits: tuple[Fitted, ...]) -> Any:
    """Passes in a fixed order, through each fit in turn."""
    with contextlib.closing(Workers(ready)) as workers:

        def start(number: int) -> Future:
            return workers.submit(
                unsharded(_pass), ready, fits[number % 2], _label(stage, 2 + number)
            )

        running = collections.deque(start(number) for number in range(workers.count))
        for number in itertools.count(workers.count):
            tally = running.popleft().result()
            running.append(start(number))
            yield tally


def _label(stage: int, number: int) -> np.ndarray:
    """What sets the noise of one fit or pass apart from that of all others."""
    return np.array([stage, number], np.int32)


def _compile(program: Any) -> Callable:
    def compile_for(*args: Any) -> None:
        if not is_traced(args):
            program.lower(*args).compile()

    return compile_for


@eqx.filter_jit
@numerics()
def _plan(ready: Request) -> Fitted:
    problem, scheme, key, settings, times, _, _ = ready
    assert isinstance(scheme, LocalRegression)
    check_functions(ready)
    return unfitted(problem, scheme, seed_of(key), settings.M, settings.N, times)


@eqx.filter_jit
@numerics()
def _fit(ready: Request, last: Fitted, label: Array | np.ndarray) -> Fitted:
    _, scheme, key, settings, _, spread, execution = ready
    assert isinstance(scheme, LocalRegression)
    return sweep_again(last, scheme, seed_of(key, *label), settings.M, spread, execution)


@eqx.filter_jit
def _first_sweep(ready: Request) -> Fitted:
    return _fit(ready, _plan(ready), _label(0, 0))


@eqx.filter_jit
@numerics()
def _pass(ready: Request, fitted: Fitted, label: np.ndarray) -> Tally:
    seed, paths = seed_of(ready.key, *label), ready.settings.M
    return fresh_pass(
        ready.problem, fitted.model, fitted.grid, seed, paths, ready.execution, _PATHS_PER_PROBE
    )


@eqx.filter_jit
@numerics()
def _conclude(ready: Request, fitted: Fitted, a: Tally, b: Tally) -> tuple[Tally, Solution]:
    tally = confirm(a, b)
    return tally, conclude(fitted, tally, ready.key, ready.settings, ready.spread)


_adopt = eqx.filter_jit(numerics()(adopt))
_pool, _is_misguided = unsharded(eqx.filter_jit(pool)), unsharded(eqx.filter_jit(is_misguided))


def _pool_each(totals: tuple[Tally, Tally], more: tuple[Tally, Tally]) -> tuple[Tally, Tally]:
    return _pool(totals[0], more[0]), _pool(totals[1], more[1])
