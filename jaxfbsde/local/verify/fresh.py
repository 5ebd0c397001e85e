"""The fresh pass: stream batches of new paths through the model, and tally what they find.

Every path is walked three times with the same noise: on the grid, on every second node and on every
fourth. The first two give an extrapolation in Δt, and the third tells how far to trust it.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from ...core.noise import Seed
from ...equation.problem import (
    Problem,
    dynamics_of,
    has_controlled_noise,
    heard,
    jump_sources,
    value_shape,
)
from ...runtime import flow
from ...runtime.arrays import is_numpy, xp
from ...runtime.execution import Execution
from ...runtime.kernels import side_by_side
from ...runtime.loops import in_any_lane
from ..control.probe import PolicyProber
from ..fitted import Fitted
from ..linearised import has_jump_term, is_linear, is_mended
from ..model.slice import Model, evaluate, z_at
from ..packing import pack
from ..plan.grid import Grid
from ..scaling import finite, inverse, size
from ..softened import jumps_in_y, softened
from ..stopping import stopping_rules
from ..sweep.resize import with_room
from ..systems.components import over_components
from ..systems.probe import SystemProber
from .controls import controlled
from .curvature import has_curvature, traces_of
from .estimate import Moments, Tally, counting, moments, no_tally, wants_probes, with_probes
from .probe import Bias, Prober, choose_probes
from .strata import Layout, grouped_moments, layout
from .walk import Course, Flocks, Walked, walk
from .walker import Detour, Lanes, Sum, no_sum

PATHS_PER_PROBE = 16  # a probe walks four lanes, so the probes add a quarter of a pass
MOST_ROUNDS = 16  # of probes, while their noise is most of the bar
_FEWEST_PROBES = 32
_MOST_REPEATS = 16
_BATCH_NUMBERS = 2**16  # lanes × dimensions: a batch's arrays then stay in the CPU's cache
_BATCH_LANES = 16, 4096
_HESSIAN_COPIES = 24
_MOST_FIXED_LANES = 1024  # if every batch is to have the same size, whatever M
_AT_WALLS = 1.0  # times the last change over √N: the least that is allowed for the next term
_LEVELS = 3
_FLOCKS = _LEVELS  # the job after the levels, which measures the gap between the bounds
_FIRST, _SECOND = _FLOCKS + 1, _FLOCKS + 2  # the jobs that are a probe's continuations


class Plan(NamedTuple):
    """How a pass is cut into batches."""

    paths: int
    lanes: int  # in each batch: a multiple of twice the repeats
    probes: int
    repeats: int  # of each continuation of a probe. A flock has twice as many lanes.
    walks: int  # of each batch of paths: the levels, and the flocks if there is an obstacle

    @property
    def batch_probes(self) -> int:
        """The probes in one batch."""
        return self.lanes // (2 * self.repeats)

    def single(self) -> "Plan":
        """The same, cut down to one batch of each kind."""
        return self._replace(paths=self.lanes, probes=min(self.probes, self.batch_probes))

    def jobs(self) -> np.ndarray:
        """Each job's kind, and its first path or probe."""
        firsts = range(0, self.probes, self.batch_probes), range(0, self.paths, self.lanes)
        pairs = map(itertools.product, firsts, [(_FIRST, _SECOND), range(self.walks)])
        return np.array([(kind, first) for first, kind in itertools.chain(*pairs)], np.int32)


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


def plan_pass(
    problem: Problem, paths: int, execution: Execution, paths_per_probe: int = PATHS_PER_PROBE
) -> Plan:
    """Once there are probes enough to sample the time, more effort goes into repeating them."""
    pairs = max(paths // paths_per_probe, _FEWEST_PROBES)
    repeats = min(1 << (pairs // _FEWEST_PROBES).bit_length() - 1, _MOST_REPEATS)
    repeats = max(repeats, prober_of(problem).fewest_repeats)
    each = int(np.clip(_BATCH_NUMBERS // _lane_numbers(problem), *_BATCH_LANES))
    fitting = execution.devices * each
    lanes = execution.batch_size or min(fitting, max(2 * pairs, min(paths, 128)))
    batches = -(-paths // lanes)
    lanes = 2 * repeats * -(-paths // (2 * repeats * batches))
    if is_numpy() and execution.batch_size is None:
        lanes = max(
            fixed_lanes(problem, min(1 << each.bit_length() - 1, _MOST_FIXED_LANES)), 2 * repeats
        )
    return Plan(paths, lanes, pairs // repeats, repeats, _LEVELS + bool(stopping_rules(problem)))


def _lane_numbers(problem: Problem) -> int:
    """About what one lane holds: its state, for each component, or in the making of a Hessian."""
    copies = _HESSIAN_COPIES if has_controlled_noise(problem) else math.prod(value_shape(problem))
    return max(problem.d, problem.q) * copies


def prober_of(problem: Problem) -> type[Prober]:
    """What measures the bias of this kind of problem."""
    if has_controlled_noise(problem):
        return PolicyProber
    return Prober if problem.system is None else SystemProber


def fixed_lanes(problem: Problem, most: int) -> int:
    """A power of two that suits the dimension."""
    fitting = max(_BATCH_NUMBERS // 2 // max(problem.d, problem.q), _BATCH_LANES[0])
    return min(1 << fitting.bit_length() - 1, most)


def level_nodes(problem: Problem, grid: Grid) -> Bool[Array, "levels N+1"]:
    """Every node, every second and every fourth. Each level keeps the ends and the given dates."""
    k = xp.arange(len(grid.times), dtype=xp.int32)
    kept = (k == 0) | (k == k[-1])
    if problem.exercise_times is not None:
        kept = kept | grid.exercise
    if problem.events is not None:
        kept = kept | problem.events.fall_on(grid.times)
    since = k - xp.cummax(xp.where(kept, k, 0))
    return xp.stack([kept | (since % 2**level == 0) for level in range(_LEVELS)])


def time_order(problem: Problem) -> int:
    """That of the forward step, or 1 with ramps in f, walls, jumps, held controls or stops."""
    american = problem.obstacle is not None and problem.exercise_times is None
    is_cut = problem.boundary is not None or bool(jump_sources(problem))
    is_cut = is_cut or has_controlled_noise(problem)
    return 1 if american or is_cut or jumps_in_y(problem) else dynamics_of(problem).order


class Extrapolation(NamedTuple):
    """y + weight·(y − coarser y) removes the leading error in Δt, at the two finer levels."""

    weights: Float[Array, "2"]
    possible: Bool[Array, "2"]


def extrapolation(problem: Problem, nodes: Bool[Array, "levels N+1"], order: int) -> Extrapolation:
    """The weights for the levels' actual step lengths, since N need not divide by four."""
    k = xp.arange(nodes.shape[1], dtype=problem.x0.dtype)[None]
    lengths = xp.diff(xp.cummax(xp.where(nodes, k, 0), axis=1), axis=1)
    errors = xp.sum(lengths ** (order + 1), axis=1)
    return Extrapolation(errors[:-1] * inverse(xp.diff(errors)), xp.diff(errors) > 0)


def plain_lanes(problem: Problem, paths: Int[Array, " B"], count: int = 0) -> Lanes:
    """Lanes that never branch. The paths under `count` are counted."""
    still = xp.zeros((len(paths), problem.q), problem.x0.dtype)
    lands = xp.zeros(len(paths), bool) if has_jump_term(problem) else None
    detour = None
    if problem.control is not None and has_controlled_noise(problem):
        none = xp.zeros((len(paths), len(problem.control.box.low)), still.dtype)
        detour = Detour(none, none, none[:, 0] + 1, none[:, 0] + xp.inf)
    return Lanes(paths, paths, xp.full_like(paths, -1), still, paths < count, None, lands, detour)


def _control_share(plain: Array, control: Array, used: Array) -> Scalar:
    """How much of the control to subtract: all of it, unless the model's curvature is poor."""
    plain, control = (xp.where(used, a, 0.0) for a in (plain - xp.mean(plain, where=used), control))
    scaled = control * inverse(size(control))
    return xp.clip(finite(xp.sum(plain * scaled) / xp.sum(control * scaled)), 0, 1)


def _offsets(trail: Float[Array, "N+1 3"], share: Scalar) -> Float[Array, " N+1"]:
    """The mean of u − û at each node is what the paths' sums have yet to gain there."""
    plain, control, discount = trail.T
    gained = plain - share * control
    return finite((gained[-1] - gained) * inverse(discount))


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
        prober, is_second = prober_of(problem), kind == _SECOND
        lanes = plain_lanes(problem, first + execution.particles(plan.lanes), plan.paths)
        strata = self.layout.strata(course.seed, lanes.before, kind < _LEVELS)
        if may_probe := plan.probes and flow.may_hold(kind >= _FIRST):
            probes = choose_probes(
                problem, course.grid, course.seed, first + execution.particles(P)
            )
            branching = prober.lanes(problem, course.seed, probes, is_second, product, plan.repeats)
            lanes = flow.select(kind < _FIRST, lanes, branching)
        nodes = level_nodes(problem, course.grid)[xp.where(kind < _LEVELS, kind, 0)]
        flocks = Flocks(2 * plan.repeats, kind == _FLOCKS) if plan.walks > _LEVELS else None
        (walked,) = walk(course, jax.tree.map(execution.shard, lanes), [nodes], flocks, strata)
        if not may_probe:
            return product, self._found(walked)
        ramped = softened(problem, problem.T / (len(course.grid.times) - 1))
        product, bias = prober.read(ramped, course.seed, probes, is_second, product, walked)
        return product, self._found(walked)._replace(bias=bias)

    def do_batch(self, jobs: np.ndarray, is_wanted: ArrayLike) -> list[Found]:
        """All the jobs of one batch, in NumPy. The levels draw their noise only once."""
        course, product, found = self.course, self.unprobed, list[Found]()
        if is_wanted and jobs[0, 0] == 0:
            paths = jobs[0, 1] + self.execution.particles(self.plan.lanes)
            lanes = plain_lanes(course.problem, paths, self.plan.paths)
            strata = self.layout.strata(course.seed, paths, xp.array(True))
            levels = list(level_nodes(course.problem, course.grid))
            found += map(self._found, walk(course, lanes, levels, None, strata))
        for job in jobs[len(found) :]:
            product, one = (self.do if is_wanted else self.skip)(product, job)
            found.append(one)
        return found

    def _found(self, walked: Walked) -> Found:
        ends = walked.start, walked.lower, walked.upper, walked.status
        return Found(*ends, walked.trail, Bias(*[self._zeros(self.plan.batch_probes)] * 2))

    def _zeros(self, *shape: int) -> Array:
        return xp.zeros(shape + value_shape(self.course.problem), self.course.problem.x0.dtype)

    def skip(self, product: Any, _: Array) -> tuple[Any, Found]:
        """What stands in for a job that is not done."""
        zero, bias = self._zeros(self.plan.lanes), self._zeros(self.plan.batch_probes)
        trail = self._zeros(len(self.course.grid.times), 3)
        ends = zero, no_sum(self.course.problem, zero), zero, xp.zeros(len(zero), xp.int32)
        return product, Found(*ends, trail, Bias(bias, bias))

    def tally(self, found: Found) -> Tally:
        """From the stacked results of all the jobs, in the plan's order.

        In a system every entry but the status has a last axis of components.
        """
        if self.course.problem.system is None:
            return self._tally_one(found)
        columns = jax.tree.map(lambda a: xp.moveaxis(a, -1, 0), found._replace(status=found.start))
        each = flow.over_rows(
            lambda one: self._tally_one(one._replace(status=found.status)), columns
        )
        return jax.tree.map(lambda a: xp.moveaxis(a, 0, -1), each)._replace(status=each.status[0])

    def _tally_one(self, found: Found) -> Tally:
        problem, plan = self.course.problem, self.plan
        probe_jobs = 2 * -(-plan.probes // plan.batch_probes)
        walks = jax.tree.map(lambda a: a[probe_jobs:].reshape(-1, plan.walks, *a.shape[1:]), found)
        start, lower, _, status, trails, _ = jax.tree.map(lambda a: a[:, :_LEVELS], walks)
        gaps = (walks.upper - walks.lower.plain + walks.lower.control)[:, -1, :: 2 * plan.repeats]
        gaps = gaps if plan.walks > _LEVELS else xp.zeros_like(gaps)
        gap = moments(gaps, _first(-(-plan.paths // (2 * plan.repeats)), gaps))

        def of_probes(bias: Float[Array, "jobs P"]) -> Moments:
            second = bias[1:probe_jobs:2]
            return moments(second, _first(plan.probes, second)) if plan.probes else moments(bias[0])

        biases = of_probes(found.bias.whole), of_probes(found.bias.exact)
        nodes = level_nodes(problem, self.course.grid)
        return _tally(
            problem, nodes, plan.paths, start[0, 0, 0], biases, gap, lower, status, trails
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
    course = Course(problem, model, fitted.grid, fitted.pilot.needs, seed, traces)
    gradients = over_components(_first_gradient, model).reshape(-1, problem.d)
    z = heard(problem, z_at(problem, 0 * problem.T, problem.x0[None], gradients))
    z0 = z[xp.argmax(size(finite(z), 1))] if len(z) > 1 else z[0]
    return Pass(course, plan, execution, unprobed, layout(z0, fitted.grid.times))


def _first_gradient(model: Model) -> Array:
    return evaluate(model.basis, model.slice(0), model.basis.problem.x0[None]).gradient


def walk_pass(fresh: Pass, wanted: Wanted | None = None, turn: ArrayLike = 0) -> Tally:
    """The pass, with this round's probes. A half that is not wanted gives an empty sample."""
    jobs = fresh.plan.jobs()
    is_probe = jobs[:, 0] >= _FIRST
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
        return flow.cond(xp.where(job[0] < _FIRST, *wanted), fresh.do, fresh.skip, product, job)

    return flow.scan(do, fresh.unprobed, (np.arange(len(jobs)), jobs))[1]


def _on_threads(fresh: Pass, jobs: Any, wanted: Wanted | None) -> Found:
    def do(batch: np.ndarray) -> list[Found]:
        return fresh.do_batch(batch, wanted is None or wanted[int(batch[0, 0] == _FIRST)])

    found: list[Found] = []
    for more in side_by_side(
        do, np.split(jobs, np.flatnonzero(np.isin(jobs[:, 0], (0, _FIRST)))[1:])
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
    nothing = nothing._replace(next_term=_next_term(problem, len(times) - 1), mended=mended)
    if shape := value_shape(problem):
        wide = jax.tree.map(lambda a: xp.broadcast_to(a[..., None], a.shape + shape), nothing)
        nothing = wide._replace(status=nothing.status)
    start = xp.int32(0), nothing, xp.array(True)
    return flow.while_loop(unfinished, again, start)[1]


def _next_term(problem: Problem, N: int) -> Scalar | None:
    """At a wall it is of order 3/2, and the coarsest grid is often too coarse to show it."""
    return None if problem.boundary is None else xp.asarray(_AT_WALLS / N**0.5, problem.x0.dtype)


def _first(count: int, batches: Float[Array, "batches B"]) -> Bool[Array, "batches B"]:
    """Marks all but the last batch's padding. Flattening would gather the devices' lanes."""
    rows, B = batches.shape
    return B * xp.arange(rows)[:, None] + xp.arange(B)[None] < count


def _tally(
    problem: Problem,
    nodes: Bool[Array, "levels N+1"],
    paths: int,
    start: Scalar,
    biases: tuple[Moments, Moments],
    gap: Moments,
    lower: Sum,
    status: Int[Array, "batches levels B"],
    trails: Float[Array, "batches levels N+1 3"],
) -> Tally:
    """Extrapolate each path in Δt, and take the moments."""
    used = _first(paths, status[:, 0])
    share = _control_share(lower.plain[:, 0], lower.control[:, 0], used)
    fine, half, quarter = xp.moveaxis(lower.plain - share * lower.control, 1, 0)
    weights, possible = extrapolation(problem, nodes, time_order(problem))
    # A coarse walk that fails leaves the time error unknown, and the fine answer standing.
    usable = possible[0] & xp.all(xp.isfinite(half), where=used)
    best = xp.where(usable, fine + weights[0] * (fine - half), fine)
    rougher = half + weights[1] * (half - quarter)
    time_error = xp.where(possible[1], best - rougher, 2 * (fine - half))
    failed = used & (status[:, 0] != 0)
    failure = xp.min(status[:, 0], where=failed, initial=xp.iinfo(xp.int32).max)
    change, slowing = fine - half, 2 * half - quarter - fine
    samples = xp.stack([best, xp.where(usable, time_error, xp.inf), change, slowing, fine])
    parts = [
        xp.diff(rows, axis=1, prepend=rows.dtype.type(0)) for rows in (lower.control, lower.hedge)
    ]
    controls = xp.moveaxis(xp.concatenate(parts, axis=1), 1, 0)
    samples = controlled(samples, controls, used)
    found = flow.over_rows(lambda sample: grouped_moments(sample, used), samples)
    a, b, c, d, e = (Moments(*row) for row in zip(*found, strict=True))
    code = xp.where(xp.any(failed), failure, 0)
    return Tally(
        start,
        correction=a,
        time_error=b,
        change=c,
        slowing=d,
        stopped=e,
        gap=gap,
        bias=biases[0],
        exact_bias=biases[1],
        weight=xp.where(possible[1], weights[0], 0.0),
        offsets=_offsets(xp.sum(trails[:, 0], axis=0), share),
        disagreement=xp.zeros_like(start),
        status=code,
        next_term=_next_term(problem, nodes.shape[1] - 1),
        mended=None if lower.mended is None else xp.mean(lower.mended[:, 0], where=used),
    )
