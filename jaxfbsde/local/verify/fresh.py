"""The fresh pass: stream batches of new paths through the model, and tally what they find."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...core.noise import Seed
from ...equation.problem import Problem, heard
from ...equation.traits import has_controlled_noise, value_shape
from ...runtime import flow
from ...runtime.arrays import is_numpy, xp
from ...runtime.execution import Execution
from ...runtime.kernels import side_by_side
from ...runtime.loops import in_any_lane
from ..fitted import Fitted
from ..linearised import has_jump_term, is_linear, is_mended
from ..model.slice import Model, evaluate, z_at
from ..packing import pack
from ..scaling import finite, size
from ..softened import softened
from ..sweep.resize import with_room
from ..systems.components import over_components
from .batches import FIRST, FLOCKS, LEVELS, PATHS_PER_PROBE, SECOND, Plan, plan_pass, prober_of
from .curvature import has_curvature, traces_of
from .estimate import Moments, Tally, counting, moments, no_tally, wants_probes, with_probes
from .levels import level_nodes, next_term, overlap, tally_levels, unpadded, weighted_sums
from .probe import Bias, choose_probes
from .strata import Layout, layout
from .walk import Course, Flocks, Walked, walk
from .walker import Detour, Lanes, Sum, no_sum

MOST_ROUNDS = 16  # of probes, while their noise is most of the bar


class Wanted(NamedTuple):
    """Which halves of a pass to walk."""

    paths: Bool[Array, ""] | np.bool_
    probes: Bool[Array, ""] | np.bool_


class Found(NamedTuple):
    """What one job found, or a stack of them."""

    start: Float[Array, "*jobs B"]
    lower: Sum
    upper: Float[Array, "*jobs B"]
    status: Int[Array, "*jobs B"]
    trail: Float[Array, "*jobs N+1 3"]
    bias: Bias
    weights: Float[Array, "*jobs B"]  # as in `mixture`


def plain_lanes(problem: Problem, paths: Int[Array, " B"], count: int = 0) -> Lanes:
    """Lanes that never branch. The paths under `count` are counted."""
    still = xp.zeros((len(paths), problem.q), problem.x0.dtype)
    lands = xp.zeros(len(paths), bool) if has_jump_term(problem) else None
    detour = None
    if problem.control is not None and has_controlled_noise(problem):
        none = xp.zeros((len(paths), len(problem.control.box.low)), still.dtype)
        detour = Detour(none, none, none[:, 0] + 1, none[:, 0] + xp.inf)
    return Lanes(paths, paths, xp.full_like(paths, -1), still, paths < count, None, lands, detour)


class Pass(NamedTuple):
    """A fresh pass, as jobs that one program can do in turn, or on several threads."""

    course: Course
    plan: Plan
    execution: Execution
    unprobed: Any  # what a task starts from
    layout: Layout

    def do(self, product: Any, job: Int[Array, "2"]) -> tuple[Any, Found]:
        """Walk one batch: of paths at some level, or of the continuations of probes."""
        course, plan, execution, *_ = self
        (kind, first), problem, P = job, course.problem, plan.batch_probes
        prober, is_second = prober_of(problem), kind == SECOND
        lanes = plain_lanes(problem, first + execution.particles(plan.lanes), course.paths)
        strata = self.layout.strata(course.seed, lanes.before, course.paths, kind < LEVELS)
        if may_probe := plan.probes and flow.may_hold(kind >= FIRST):
            probes = choose_probes(
                problem, course.grid, course.seed, first + execution.particles(P)
            )
            branching = prober.lanes(problem, course.seed, probes, is_second, product, plan.repeats)
            lanes = flow.select(kind < FIRST, lanes, branching)
        nodes = level_nodes(problem, course.grid)[xp.where(kind < LEVELS, kind, 0)]
        flocks = Flocks(2 * plan.repeats, kind == FLOCKS) if plan.walks > LEVELS else None
        (walked,) = walk(course, jax.tree.map(execution.shard, lanes), [nodes], flocks, strata)
        found = self._found(
            walked, self.layout.weights(xp.asarray(walked.increments), lanes.before, course.paths)
        )
        if not may_probe:
            return product, found
        ramped = softened(problem, problem.T / (len(course.grid.times) - 1))
        product, bias = prober.read(ramped, course.seed, probes, is_second, product, walked)
        return product, found._replace(bias=bias)

    def do_batch(self, jobs: np.ndarray, is_wanted: ArrayLike) -> list[Found]:
        """All the jobs of one batch, in NumPy. The levels draw their noise only once."""
        course, product, found = self.course, self.unprobed, list[Found]()
        if is_wanted and jobs[0, 0] == 0:
            paths = jobs[0, 1] + self.execution.particles(self.plan.lanes)
            lanes = plain_lanes(course.problem, paths, course.paths)
            strata = self.layout.strata(course.seed, paths, course.paths, xp.array(True))
            levels = list(level_nodes(course.problem, course.grid))
            walked = walk(course, lanes, levels, None, strata)
            weights = self.layout.weights(
                xp.asarray(walked[0].increments), lanes.before, course.paths
            )
            found += [self._found(level, weights) for level in walked]
        for job in jobs[len(found) :]:
            product, one = (self.do if is_wanted else self.skip)(product, job)
            found.append(one)
        return found

    def _found(self, walked: Walked, weights: Array) -> Found:
        ends = walked.start, walked.lower, walked.upper, walked.status
        return Found(*ends, walked.trail, Bias(*[self._zeros(self.plan.batch_probes)] * 2), weights)

    def _zeros(self, *shape: int) -> Array:
        return xp.zeros(shape + value_shape(self.course.problem), self.course.problem.x0.dtype)

    def skip(self, product: Any, _: Array) -> tuple[Any, Found]:
        """What stands in for a job that is not done."""
        zero, bias = self._zeros(self.plan.lanes), self._zeros(self.plan.batch_probes)
        trail = self._zeros(len(self.course.grid.times), 3)
        ends = zero, no_sum(self.course.problem, zero), zero, xp.zeros(len(zero), xp.int32)
        return product, Found(*ends, trail, Bias(bias, bias), xp.zeros(len(zero), zero.dtype) + 1)

    def tally(self, found: Found) -> Tally:
        """From the stacked results of all the jobs, in the plan's order.

        In a system every entry but the status has a last axis of components.
        """
        if self.course.problem.system is None:
            return self._tally_one(found)
        shared: dict[str, Any] = {"status": found.status, "weights": found.weights}
        columns = found._replace(status=found.start, weights=found.start)
        columns = jax.tree.map(lambda a: xp.moveaxis(a, -1, 0), columns)
        each = flow.over_rows(lambda one: self._tally_one(one._replace(**shared)), columns)
        return jax.tree.map(lambda a: xp.moveaxis(a, 0, -1), each)._replace(status=each.status[0])

    def _tally_one(self, found: Found) -> Tally:
        problem, plan = self.course.problem, self.plan
        probe_jobs = 2 * -(-plan.probes // plan.batch_probes)
        walks = jax.tree.map(lambda a: a[probe_jobs:].reshape(-1, plan.walks, *a.shape[1:]), found)
        start, lower, _, status, trails, _, weights = jax.tree.map(lambda a: a[:, :LEVELS], walks)
        gaps = (walks.upper - walks.lower.plain + walks.lower.control)[:, -1, :: 2 * plan.repeats]
        gaps = gaps if plan.walks > LEVELS else xp.zeros_like(gaps)
        gap = moments(gaps, unpadded(-(-plan.paths // (2 * plan.repeats)), gaps))

        def of_probes(bias: Float[Array, "jobs P"]) -> Moments:
            second = bias[1:probe_jobs:2]
            return (
                moments(second, unpadded(plan.probes, second)) if plan.probes else moments(bias[0])
            )

        biases = of_probes(found.bias.whole), of_probes(found.bias.exact)
        nodes = level_nodes(problem, self.course.grid)
        sums = weighted_sums(lower, weights[:, 0], status, self.course.paths)
        is_shifted = ~unpadded(self.course.paths, weights[:, 0])
        return tally_levels(
            problem, nodes, plan.paths, is_shifted, start[0, 0, 0], biases, gap, *sums, trails
        )


def prepare_pass(
    problem: Problem,
    fitted: Fitted,
    seed: Seed,
    paths: int,
    execution: Execution,
    paths_per_probe: int = PATHS_PER_PROBE,
) -> Pass:
    """A pass of this many paths through the model."""
    model, plan = fitted.model, plan_pass(problem, paths, execution, paths_per_probe)
    plan = plan._replace(probes=0) if is_linear(problem) else plan
    if is_numpy():
        slices = pack(with_room(model.slices.unpack()), model.slices.data.shape[:-1])
        model = dataclasses.replace(model, slices=slices)
    traces = None
    if has_curvature(model.basis) and not has_controlled_noise(problem):
        traces = over_components(traces_of, model)
        traces = jax.tree.map(lambda a: a.swapaxes(0, len(value_shape(problem))), traces)
    unprobed = prober_of(problem).unprobed(problem, plan.batch_probes)
    needs, usual = fitted.pilot.needs, fitted.swept.drift_squared()
    course = Course(problem, model, fitted.grid, needs, usual, seed, traces, paths)
    gradients = over_components(_first_gradient, model).reshape(-1, problem.d)
    z = heard(problem, z_at(problem, 0 * problem.T, problem.x0[None], gradients))
    z0 = z[xp.argmax(size(finite(z), 1))] if len(z) > 1 else z[0]
    return Pass(
        course,
        plan,
        execution,
        unprobed,
        layout(z0, fitted.grid.times, fitted.pilot.design_points, problem.audible),
    )


def _first_gradient(model: Model) -> Array:
    return evaluate(model.basis, model.slice(0), model.basis.problem.x0[None]).gradient


def walk_pass(fresh: Pass, wanted: Wanted | None = None, turn: ArrayLike = 0) -> Tally:
    """The pass, with this round's probes. A half that is not wanted gives an empty sample."""
    jobs = fresh.plan.jobs()
    is_probe = jobs[:, 0] >= FIRST
    jobs = jobs + turn * fresh.plan.probes * np.outer(is_probe, [0, 1]).astype(np.int32)
    walk_jobs = _on_threads if is_numpy() else _in_one_loop
    tally = fresh.tally(walk_jobs(fresh, jobs, wanted))
    return tally if wanted is None else counting(tally, *wanted)


def _in_one_loop(fresh: Pass, jobs: Any, wanted: Wanted | None) -> Found:
    def do(product: Any, numbered: tuple) -> tuple[Any, Found]:
        number, job = numbered
        fresh.execution.report("fresh paths", number + 1, len(jobs))
        if wanted is None:
            return fresh.do(product, job)
        return flow.cond(xp.where(job[0] < FIRST, *wanted), fresh.do, fresh.skip, product, job)

    return flow.scan(do, fresh.unprobed, (np.arange(len(jobs)), jobs))[1]


def _on_threads(fresh: Pass, jobs: Any, wanted: Wanted | None) -> Found:
    def do(batch: np.ndarray) -> list[Found]:
        return fresh.do_batch(batch, wanted is None or wanted[int(batch[0, 0] == FIRST)])

    found: list[Found] = []
    for more in side_by_side(
        do, np.split(jobs, np.flatnonzero(np.isin(jobs[:, 0], (0, FIRST)))[1:])
    ):
        found += more
        fresh.execution.report("fresh paths", len(found), len(jobs))
    return jax.tree.map(lambda *rows: np.stack(rows), *found)


def walk_and_probe(fresh: Pass, is_wanted: Bool[Array, ""] | np.bool_) -> Tally:
    """The pass, and then further rounds of probes for as long as their noise is most of the bar."""
    if not fresh.plan.probes:
        return walk_pass(fresh)

    def again(state: tuple) -> tuple:
        turn, total, goes_on = state
        found = walk_pass(fresh, Wanted(is_wanted & (turn == 0), is_wanted), turn)
        more = flow.cond(turn == 0, lambda: found, lambda: with_probes(total, found))
        total = flow.select(goes_on, more, total)
        return (
            turn + 1,
            total,
            goes_on & is_wanted & wants_probes(total, fresh.course.needs.is_rough),
        )

    def unfinished(state: tuple) -> Array:
        return in_any_lane(state[2]) & (state[0] < MOST_ROUNDS)

    problem, times = fresh.course.problem, fresh.course.grid.times
    nothing = no_tally(len(times) - 1, times.dtype)
    mended = nothing.start if is_mended(problem) else None
    nothing = nothing._replace(
        next_term=next_term(problem, len(times) - 1), mended=mended, overlap=overlap(problem)
    )
    if shape := value_shape(problem):
        wide = jax.tree.map(lambda a: xp.broadcast_to(a[..., None], a.shape + shape), nothing)
        nothing = wide._replace(status=nothing.status)
    start = xp.int32(0), nothing, xp.array(True)
    return flow.while_loop(unfinished, again, start)[1]
