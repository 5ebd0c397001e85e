"""The routes of `solve_to` that need no fresh pass. Each yields nothing if it does not serve."""

import dataclasses
import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Array

from .core.noise import Seed, seed_of
from .eager import rehearse
from .effort import pass_paths
from .local.fitted import Fitted
from .local.lattice.table import COARSEST, FINEST, may_table, tabled
from .local.plan.design_points import DesignPoints
from .local.plan.needs import known_needs
from .local.run import conclude
from .local.scheme import LocalRegression, sweep_again
from .local.verify.estimate import Tally
from .local.verify.leap import Landed, land, main_axes, may_leap, no_axes
from .refinement import plan
from .request import Request
from .results.solution import Solution
from .runtime.programs import brief_stage, large_stage, stage
from .runtime.sharding import unsharded

_FEWEST_LEAPS = 1024  # in one round


def by_lattices(request: Callable, seen: Fitted, deadline: float) -> Iterator[Solution]:
    """The solutions on the coarsest lattices and on the finest."""
    served = False
    for N in (COARSEST, FINEST) if may_table(seen.with_needs(known_needs)) else ():
        if served and time.monotonic() >= deadline:
            return
        ready = request(N)
        fitted = unsharded(_tabled)(unsharded(plan)(ready, seen.pilot), ready.spread)
        if fitted.swept.sweeps:
            served = True
            yield unsharded(_conclude)(ready, fitted, None)


def by_leaps(request: Callable, seen: Fitted, deadline: float) -> Iterator[Solution]:
    """One fit, and then a solution after each round of paths. Heavy tails need the fresh pass."""
    if not may_leap(seen.model.basis.problem) or seen.pilot.needs.chart.bends():
        return
    ready = request()
    blank = unsharded(plan)(ready, seen.pilot).with_needs(known_needs)
    rehearse(ready, blank, _rehearsed)
    fitted, axes = unsharded(_fit)(ready, blank)
    paths, total = max(pass_paths(ready.problem, 1), _FEWEST_LEAPS), None
    for rounds in itertools.count(1):
        total = unsharded(_land)(
            ready, fitted.pilot.design_points, axes, np.int32(rounds), paths, total
        )
        solution = unsharded(_conclude)(ready, fitted, total)
        if rounds == 1 and not solution.ok:
            return
        yield solution.replace(settings=dataclasses.replace(ready.settings, M=rounds * paths))
        if not solution.ok or time.monotonic() >= deadline:
            return


def _rehearsed(fitted: Fitted, seed: Seed) -> Tally:
    problem = fitted.model.basis.problem
    return land(problem, None, no_axes(problem), seed, _FEWEST_LEAPS).tally(fitted)


@large_stage
def _fit(ready: Request, blank: Fitted) -> tuple[Fitted, Array]:
    _, scheme, key, settings, _, _, execution = ready
    assert isinstance(scheme, LocalRegression)
    fitted = sweep_again(blank, scheme, seed_of(key), settings.M, None, execution)
    return fitted, main_axes(fitted, seed_of(key))


@stage
def _land(
    ready: Request,
    points: DesignPoints | None,
    axes: Array,
    number: Array,
    paths: int,
    total: Landed | None,
) -> Landed:
    landed = land(ready.problem, points, axes, seed_of(ready.key, number), paths)
    return landed if total is None else total.plus(landed)


@brief_stage
def _conclude(ready: Request, fitted: Fitted, total: Landed | None) -> Solution:
    tally = None if total is None else total.tally(fitted)
    return conclude(fitted, tally, ready.key, ready.settings, ready.spread)


_tabled = stage(tabled)
