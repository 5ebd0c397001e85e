"""The routes of `solve_to` that need no fresh paths. Each yields nothing if it does not serve."""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Array

from ..backward.sweep import Fitted
from ..correction.estimate import Tally
from ..equation.problem import Problem
from ..noise import seed_of
from ..pipeline import Plan, Run, by_table, conclude, refitted
from ..plan.pilot import Pilot
from ..results.solution import Solution
from ..runtime.stages import Stage
from ..schemes.lattice.table import COARSEST, FINEST, node_count
from ..schemes.leap import Landed, land, main_axes, may_leap
from ..staging import run_of, trimmed
from .effort import pass_paths

_FEWEST_LEAPS = 1024  # in one round


def by_lattices(
    request: Callable, problem: Problem, pilot: Pilot, deadline: float
) -> Iterator[Solution]:
    """The solutions on the coarsest lattices and on the finest."""
    served = False
    for N in (COARSEST, FINEST) if node_count(problem, 1) and pilot.steering.is_strong() else ():
        if served and time.monotonic() >= deadline:
            return
        if solution := by_table(run := run_of(ready := request(N), is_plain=True), pilot):
            served = True
            yield trimmed(solution, run).replace(settings=ready.settings)


def by_leaps(
    request: Callable, problem: Problem, pilot: Pilot, deadline: float
) -> Iterator[Solution]:
    """One fit, and then a solution after each round of paths. Heavy tails need the fresh paths."""
    if not may_leap(problem) or pilot.transform.bends():
        return
    run = run_of(ready := request(), is_plain=True)
    paths = max(pass_paths(problem, 1), _FEWEST_LEAPS)
    plan, fitted = refitted(run, pilot, 1)
    axes, total = _axes(run, fitted), None
    for rounds in itertools.count(1):
        landed = _land(run, pilot, axes, np.int32(rounds), paths)
        total, tally = _pooled(run, plan, total, landed)
        solution = trimmed(conclude(run, plan, fitted, tally), run)
        if rounds == 1 and not solution.ok:
            return
        yield solution.replace(settings=dataclasses.replace(ready.settings, M=rounds * paths))
        if not solution.ok or time.monotonic() >= deadline:
            return


@Stage
def _axes(run: Run, fitted: Fitted) -> Array:
    return main_axes(fitted.model, seed_of(run.key))


@functools.partial(Stage, effort="full")
def _land(run: Run, pilot: Pilot, axes: Array, number: Array, paths: int) -> Landed:
    return land(run.problem, pilot.design_points, axes, seed_of(run.key, number), paths)


@Stage
def _pooled(run: Run, plan: Plan, total: Landed | None, landed: Landed) -> tuple[Landed, Tally]:
    total = landed if total is None else total.plus(landed)
    return total, total.tally(run.problem, plan)
