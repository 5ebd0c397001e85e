"""A run of the default scheme, stage by stage: plan, fit, correct on fresh paths, and conclude.

`solve`, `solve_to` and the derivatives are all made of these stages.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .backward.sweep import Fitted, sweep, unfitted
from .correction.batch import Found, Round, course_of, walk_batch
from .correction.estimate import Tally, no_tally, pool, wants_probes
from .correction.lanes import Course
from .correction.tally import tally_of
from .dynamics.diffusion import State
from .equation.problem import Problem
from .model.line import Line
from .noise import seed_of
from .plan.grid import Grid, make_grid
from .plan.pilot import Pilot, look
from .results.solution import Solution
from .results.verdict import solution_from
from .runtime.execution import Execution
from .runtime.forms import STATIC, record
from .runtime.loops import in_any_lane, select
from .runtime.stages import Stage, is_transformed, map_batches, on_host, while_loop
from .schemes.lattice.table import line_of, node_count, tabled
from .schemes.size import Size

MOST_ROUNDS = 16  # of probes alone, while their noise is most of the bar


@record
class Run:
    """What every stage is given. M and N are numbers in it, and not shapes."""

    problem: Problem
    features: Callable | None
    key: Array
    N: Any  # an integer array
    times: Any  # the user's own
    spread: State | None
    directions: int = dataclasses.field(metadata=STATIC)
    size: Size = dataclasses.field(metadata=STATIC)
    execution: Execution = dataclasses.field(metadata=STATIC)

    def replace(self, **changes: Any) -> "Run":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


class Plan(NamedTuple):
    """All that is known before any fitting."""

    pilot: Pilot
    grid: Grid  # of the fresh paths
    thinned: Grid  # of the model
    line: Line | None  # a table that may take the place of both

    def is_tabled(self) -> Bool[Array, ""]:
        """Whether it does."""
        return jnp.array(False) if self.line is None else self.line.is_used()


class Rounds(NamedTuple):
    """The fresh paths so far, and the next round."""

    tally: Tally
    turn: Round
    left: Int[Array, ""]  # plain paths, after that round
    extra: Int[Array, ""]  # rounds of probes alone that may still follow
    counts: Bool[Array, ""]  # whether that round does, in this lane of a `vmap`


@Stage
def pilot_of(problem: Problem, N: Array) -> Pilot:
    """A look at the problem."""
    return look(problem, N.astype(problem.T.dtype))


@functools.partial(Stage, effort="fair")
def plan_of(run: Run, pilot: Pilot) -> tuple[Plan, Fitted]:
    """The grids, and a model that is g at every time; or else the table."""
    problem, shape = run.problem, run.size
    grid = make_grid(problem, pilot, run.N, shape.steps, run.times)
    thinned = grid.thinned(shape.slices)
    empty = unfitted(pilot.basis(problem, run.features), thinned, shape.particles, shape.anchors)
    if not node_count(problem, shape.steps):
        return Plan(pilot, grid, thinned, None), empty
    line = line_of(problem, pilot, thinned.times, run.spread)
    return Plan(pilot, grid, thinned, line), select(
        line.is_used(), tabled(line, empty, pilot.widths, run.spread), empty
    )


@functools.partial(Stage, effort="fair")
def fit(run: Run, plan: Plan, start: Fitted, label: Array, sweeps: Array) -> Fitted:
    """Sweep until the particles are well placed, or there have been so many sweeps."""
    seed, particles = seed_of(run.key, *label), run.execution.particles(run.size.particles)

    def restored(fitted: Fitted) -> Fitted:
        """What no sweep changes. Round a loop under `vmap`, it would differ between the lanes."""
        return fitted._replace(model=dataclasses.replace(start.model, slices=fitted.model.slices))

    def again(last: Fitted) -> Fitted:
        given = seed, particles, run.spread, run.directions, run.execution
        return sweep(restored(last), plan.pilot, plan.thinned, *given)

    return restored(
        lax.while_loop(lambda last: ~last.is_done & (last.sweeps < sweeps), again, start)
    )


# For the two fits of `solve_to`. A lone sweep would be slower if it were compiled in this way.
paired_fit = Stage(fit.fn, fit.effort, is_side_by_side=True)


@Stage
def chart_course(plan: Plan, fitted: Fitted) -> Course:
    """What the fresh paths need of a fit."""
    return course_of(fitted.model.basis.problem, plan.pilot, plan.grid, plan.thinned, fitted)


@functools.partial(Stage, effort="full", is_side_by_side=True)
def _batch(run: Run, course: Course, turn: Round, i: Array) -> Found:
    return walk_batch(course, run.size, run.execution, seed_of(run.key, *turn.label), turn, i)


@Stage
def _after_round(run: Run, plan: Plan, course: Course, rounds: Rounds, found: Found) -> Rounds:
    shape, (before, turn, left, extra, counts) = run.size, rounds
    tally = select(counts, pool(before, tally_of(course, shape, turn, found)), before)
    wanted = (extra > 0) & wants_probes(tally, plan.pilot.is_rough) & (shape.probes > 0)
    counts &= (left > 0) | wanted
    paths = jnp.minimum(left, shape.paths)
    probes = jnp.where(
        in_any_lane(counts),
        jnp.minimum(shape.probes_for(jnp.where(left > 0, paths, turn.M)), shape.probes),
        0,
    )
    turn = Round(turn.label + np.array([0, 0, 1], np.int32), paths, probes, turn.M)
    return Rounds(tally, turn, left - paths, extra - (left == 0).astype(jnp.int32), counts)


def first_round(run: Run, label: Sequence[int], paths: int, probes: int | None = None) -> Rounds:
    """Unless the probes are counted out, more follow while their noise is most of the bar."""
    shape, now = run.size, min(paths, run.size.paths)
    extra = 0 if probes is not None else (MOST_ROUNDS - 1) * max(paths, now) // max(now, 1)
    probes = min(shape.probes_for(now) if probes is None else probes, shape.probes)
    turn = Round._make(np.array(n, np.int32) for n in ([*label, 0], now, probes, max(paths, 1)))
    rest = np.int32(paths - now), np.int32(extra), np.True_
    return Rounds._make((no_tally(run.problem, shape.steps + 1), turn, *rest))


def correct(run: Run, plan: Plan, course: Course, rounds: Rounds) -> Tally:
    """Walk round after round of fresh paths and probes."""

    def unfinished(rounds: Rounds) -> Array:
        return on_host(rounds.turn).batches(run.size) > 0

    def again(rounds: Rounds) -> Rounds:
        turn, report = on_host(rounds.turn), functools.partial(run.execution.report, "fresh paths")
        walk = functools.partial(_batch, run, course, turn)
        return _after_round(
            run,
            plan,
            course,
            rounds,
            map_batches(walk, turn.batches(run.size), run.size.batches, report),
        )

    return while_loop(unfinished, again, rounds).tally


@Stage
def conclude(run: Run, plan: Plan, fitted: Fitted, tally: Tally) -> Solution:
    """The solution that a fit and its fresh paths amount to, without its settings."""
    return solution_from(
        run.problem, run.key, plan.pilot, plan.grid, plan.line, fitted, tally, run.spread is None
    )


_FIT, _PATHS = np.zeros(2, np.int32), (0, 1)  # the labels of their noise


def solved(run: Run, M: int, sweeps: int) -> tuple[Solution, Plan, Fitted]:
    """All the stages in turn."""
    plan, empty = plan_of(run, pilot_of(run.problem, run.N))
    fitted, rounds = fit(run, plan, empty, _FIT, np.int32(sweeps)), first_round(run, _PATHS, M)
    if plan.line is not None and is_transformed():  # a table has no paths
        is_wanted = in_any_lane(~plan.is_tabled())
        rounds = rounds._replace(
            turn=select(is_wanted, rounds.turn, jax.tree.map(np.zeros_like, rounds.turn))
        )
    tally = correct(run, plan, chart_course(plan, fitted), rounds)
    return conclude(run, plan, fitted, tally), plan, fitted


def refitted(run: Run, pilot: Pilot, sweeps: int) -> tuple[Plan, Fitted]:
    """The fit of `solved`, for a problem so near to its own that the pilot still holds."""
    plan, empty = plan_of(run, pilot)
    return plan, fit(run, plan, empty, _FIT, np.int32(sweeps))


def by_table(run: Run, pilot: Pilot) -> Solution | None:
    """In a plain call, the solution if a lattice serves. No other stage is then compiled."""
    plan, fitted = plan_of(run, pilot)
    return (
        conclude(run, plan, fitted, no_tally(run.problem, run.size.steps + 1))
        if plan.is_tabled()
        else None
    )


def compile_ahead(run: Run, fitting: Stage = fit) -> list[Future]:
    """In a plain call, set all the stages compiling side by side."""
    compiling: list[Future] = []
    plan, empty = plan_of.ahead(compiling, run, pilot_of.ahead(compiling, run.problem, run.N))
    fitted = fitting.ahead(compiling, run, plan, empty, _FIT, run.N)
    rounds = first_round(run, _PATHS, 1)
    course = chart_course.ahead(compiling, plan, fitted)
    found = _batch.ahead(compiling, run, course, rounds.turn, run.N)
    found = jax.tree.map(lambda a: a.update(shape=(run.size.batches, *a.shape)), found)
    conclude.ahead(
        compiling,
        run,
        plan,
        fitted,
        _after_round.ahead(compiling, run, plan, course, rounds, found).tally,
    )
    return compiling
