"""Two independent fits of one size, and then as many fresh passes as the caller cares to take.

The fits and the passes run on threads. The pairs of fits are numbered, and each has its own noise.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import time
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .core.noise import seed_of
from .eager import rehearse
from .inputs import is_traced
from .local.linearised import is_linear
from .local.plan.needs import known_needs, no_needs
from .local.plan.pilot import Pilot
from .local.run import conclude
from .local.scheme import Fitted, LocalRegression, adopt, sweep_again, unfitted
from .local.sweep.swept import calls_for_another
from .local.verify.estimate import Tally, confirm, noises, pool
from .local.verify.fresh import Wanted, prepare_pass, walk_pass
from .memory import check_compiled
from .request import Request, check_functions, memory_needed
from .results.solution import Solution
from .runtime import kernels
from .runtime.arrays import is_numpy, using_numpy
from .runtime.programs import brief_stage, large_stage, stage
from .runtime.sharding import unsharded

_PATHS_PER_PROBE = 2  # so that the paths and the probes of a pass cost about the same
_RAREST = 8  # neither waits for more rounds than this, since its noise may have a heavy tail
_WHOLE = Wanted(np.True_, np.True_)


class Fits(NamedTuple):
    """The two fits, and what they cost."""

    fits: tuple[Fitted, ...]
    is_rough: bool  # as in `Needs`
    compile_seconds: float
    sweep_seconds: float  # of one sweep


@dataclasses.dataclass
class Schedule:
    """Gives each round to the paths or to the probes, whichever would lower the bar more."""

    paths: int = 0  # rounds so far
    probes: int = 0
    noises: tuple[float, float] | None = None  # until they are known, a round takes both

    def next_round(self) -> Wanted:
        """What to walk now."""
        wanted = _WHOLE
        if self.noises is not None:
            of_paths, of_probes = self.noises
            probing = of_probes * self.paths**0.5 > of_paths * self.probes**0.5
            probing |= self.paths >= _RAREST * self.probes
            probing &= self.probes < _RAREST * self.paths
            wanted = Wanted(np.bool_(not probing), np.bool_(probing))
        self.paths += int(wanted.paths)
        self.probes += int(wanted.probes)
        return wanted


def fit_twice(
    ready: Request, pilot: Pilot, number: int, last: Fits | None, deadline: float
) -> Fits:
    """Each fit starts from its own predecessor, and sweeps until its particles are well placed."""
    assert isinstance(ready.scheme, LocalRegression)
    began, scheme, durations = time.monotonic(), ready.scheme, []

    def fit(blank: Fitted, chain: int) -> Fitted:
        fitted = blank if last is None else unsharded(_adopt)(blank, last.fits[chain])
        for left in reversed(range(scheme.sweeps)):
            start = time.monotonic()
            may_scout = np.bool_(left > 0 and start < deadline)
            fitted = unsharded(_fit)(ready, fitted, _label(number, chain), may_scout)
            wanted = bool(_calls_for_another(fitted.swept))
            durations.append(time.monotonic() - start)
            if not wanted or time.monotonic() >= deadline:
                break
        return fitted

    blank = unsharded(plan)(ready, pilot).with_needs(known_needs)
    _compile(ready, blank)
    compiled = time.monotonic()
    fits = tuple(kernels.side_by_side(functools.partial(fit, blank), range(2)))
    is_rough, at_once = bool(blank.pilot.needs.is_rough), np.clip(kernels.spare_threads(), 1, 2)
    return Fits(fits, is_rough, compiled - began, max(durations) * 2 / at_once)


def refine(
    ready: Request, number: int, fits: tuple[Fitted, ...]
) -> Iterator[tuple[Tally, Solution]]:
    """The tally and the solution, after each further pass through both fits."""
    failed = [fitted for fitted in fits if fitted.swept.status != 0]
    schedule, probed = Schedule(), not is_linear(ready.problem)
    shown, found = (*failed, *fits)[0], _passes(ready, number, fits, schedule)
    with contextlib.closing(found):
        totals = itertools.accumulate(zip(found, found, strict=True), _pool_each)
        for both in totals:
            tally, (of_paths, of_probes), solution = unsharded(_conclude)(ready, shown, *both)
            worst = np.argmax(np.ravel(solution.error) / (np.abs(np.ravel(solution.y0)) + 1e-30))
            both_noises = float(np.ravel(of_paths)[worst]), float(np.ravel(of_probes)[worst])
            schedule.noises = both_noises if probed else None
            settings = dataclasses.replace(ready.settings, M=int(np.max(tally.correction.n)))
            yield tally, jax.block_until_ready(solution).replace(settings=settings)


@using_numpy(None)
def check_fit(ready: Request, limit: float) -> None:
    """Raise if the compiled fit would take more memory than the limit."""
    unsharded(lambda ready: check_compiled(_first_sweep, ready, memory_needed(ready), limit))(ready)


def _passes(ready: Request, number: int, fits: tuple[Fitted, ...], schedule: Schedule) -> Any:
    """Passes in a fixed order. A round is one through each fit."""

    def started() -> Iterator[Future]:
        for first in itertools.count(2, 2):
            wanted = schedule.next_round()
            for turn, fitted in enumerate(fits, first):
                yield kernels.start(unsharded(_pass), ready, fitted, _label(number, turn), wanted)

    coming = started()
    running = collections.deque(itertools.islice(coming, kernels.spare_threads()))
    try:
        while True:
            running.append(next(coming))
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()


def _compile(ready: Request, blank: Fitted) -> None:
    """Wait until the fit is compiled. Under explicit axes it compiles when it is first run."""

    def whole(ready: Request, blank: Fitted) -> None:
        if not is_traced(blank):
            _fit.lower(ready, blank, _label(0, 0), np.False_).compile()

    if is_numpy():
        rehearse(ready, blank)
        kernels.wait()
    else:
        unsharded(whole)(ready, blank)


def _label(number: int, turn: int) -> np.ndarray:
    """What sets the noise of one fit or pass apart from that of all others."""
    return np.array([number, turn], np.int32)


@brief_stage
def plan(ready: Request, pilot: Pilot | None = None) -> Fitted:
    """The pilot, unless an earlier one is given, the grid, and an empty model."""
    problem, scheme, _, settings, times, _, _ = ready
    assert isinstance(scheme, LocalRegression)
    check_functions(problem, scheme)
    return unfitted(problem, scheme, settings.M, settings.N, times, pilot)


@large_stage
def _fit(ready: Request, last: Fitted, label: Array | np.ndarray, may_scout: ArrayLike) -> Fitted:
    _, scheme, key, settings, _, spread, execution = ready
    assert isinstance(scheme, LocalRegression)
    seed = seed_of(key, *label)
    return sweep_again(last, scheme, seed, settings.M, spread, execution, may_scout)


@eqx.filter_jit
def _first_sweep(ready: Request) -> Fitted:
    return _fit(ready, plan(ready).with_needs(no_needs), _label(0, 0), np.False_)


@stage
def _pass(ready: Request, fitted: Fitted, label: np.ndarray, wanted: Wanted) -> Tally:
    seed, paths = seed_of(ready.key, *label), ready.settings.M
    fresh = prepare_pass(ready.problem, fitted, seed, paths, ready.execution, _PATHS_PER_PROBE)
    return walk_pass(fresh, wanted)


@brief_stage
def _conclude(ready: Request, fitted: Fitted, a: Tally, b: Tally) -> tuple[Tally, tuple, Solution]:
    tally = confirm(a, b)
    return (
        tally,
        noises(tally, fitted.pilot.needs.is_rough),
        conclude(fitted, tally, ready.key, ready.settings, ready.spread),
    )


_adopt = brief_stage(adopt)
_pool, _calls_for_another = unsharded(brief_stage(pool)), unsharded(brief_stage(calls_for_another))


def _pool_each(totals: tuple[Tally, Tally], more: tuple[Tally, Tally]) -> tuple[Tally, Tally]:
    return _pool(totals[0], more[0]), _pool(totals[1], more[1])
