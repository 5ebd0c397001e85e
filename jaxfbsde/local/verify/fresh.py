"""The fresh pass: stream batches of new paths through the model, and tally what they find.

Every path is walked three times with the same noise: on the grid, on every second node and on every
fourth. The first two give an extrapolation in Δt, and the third tells how far to trust it.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from ...core.noise import Seed
from ...equation.problem import Problem, driver_reads, dynamics_of, heard
from ...runtime.execution import Execution
from ...runtime.loops import in_any_lane
from ..fitted import Fitted
from ..model.slice import evaluate
from ..plan.grid import Grid
from ..scaling import finite, inverse, size
from ..softened import jumps_in_y, softened
from ..stopping import stopping_rules
from .controls import controlled
from .curvature import has_curvature, traces_of
from .estimate import Moments, Tally, counting, moments, no_tally, wants_probes, with_probes
from .probe import Bias, HessianProduct, choose_probes, probe_lanes, read_probes
from .strata import Layout, grouped_moments, layout
from .walk import Course, Flocks, Lanes, Sum, walk

PATHS_PER_PROBE = 16  # a probe walks four lanes, so the probes add a quarter of a pass
MOST_ROUNDS = 16  # of probes, while their noise is most of the bar
_FEWEST_PROBES = 32
_MOST_REPEATS = 16
_BATCH_NUMBERS = 2**16  # lanes × dimensions: a batch's arrays then stay in the CPU's cache
_BATCH_LANES = 16, 4096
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

    def tasks(self) -> list[list[tuple[int, int]]]:
        """Each job's kind and first path or probe. Only the jobs of one task need run in order."""
        paths = itertools.product(range(0, self.paths, self.lanes), range(self.walks))
        return self.probe_tasks(0) + [[(level, first)] for first, level in paths]

    def probe_tasks(self, turn: int) -> list[list[tuple[int, int]]]:
        """Those of one round of probes."""
        firsts = range(turn * self.probes, (turn + 1) * self.probes, self.batch_probes)
        return [[(_FIRST, first), (_SECOND, first)] for first in firsts]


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
    each = int(np.clip(_BATCH_NUMBERS // max(problem.d, problem.q), *_BATCH_LANES))
    fitting = execution.devices * each
    lanes = execution.batch_size or min(fitting, max(2 * pairs, min(paths, 128)))
    batches = -(-paths // lanes)
    lanes = 2 * repeats * -(-paths // (2 * repeats * batches))
    return Plan(paths, lanes, pairs // repeats, repeats, _LEVELS + bool(stopping_rules(problem)))


def is_linear(problem: Problem) -> bool:
    """Whether f is visibly linear in y and z, so that the fresh pass leaves no bias to probe."""
    bends = any(driver_reads(problem, slope)[name] for slope in "yz" for name in "yz")
    return not (bends or jumps_in_y(problem))


def level_nodes(problem: Problem, grid: Grid) -> Bool[Array, "levels N+1"]:
    """Every node, every second and every fourth. Each level keeps the ends and the given dates."""
    k = jnp.arange(len(grid.times), dtype=jnp.int32)
    kept = (k == 0) | (k == k[-1])
    if problem.exercise_times is not None:
        kept |= grid.exercise
    since = k - lax.cummax(jnp.where(kept, k, 0))
    return jnp.stack([kept | (since % 2**level == 0) for level in range(_LEVELS)])


def time_order(problem: Problem) -> int:
    """That of the forward step, or 1 if f has ramps, or a path may stop only at nodes."""
    american = problem.obstacle is not None and problem.exercise_times is None
    return 1 if american or jumps_in_y(problem) else dynamics_of(problem).order


class Extrapolation(NamedTuple):
    """y + weight·(y − coarser y) removes the leading error in Δt, at the two finer levels."""

    weights: Float[Array, "2"]
    possible: Bool[Array, "2"]


def extrapolation(problem: Problem, nodes: Bool[Array, "levels N+1"], order: int) -> Extrapolation:
    """The weights for the levels' actual step lengths, since N need not divide by four."""
    k = jnp.arange(nodes.shape[1], dtype=problem.x0.dtype)[None]
    lengths = jnp.diff(lax.cummax(jnp.where(nodes, k, 0), axis=1), axis=1)
    errors = jnp.sum(lengths ** (order + 1), axis=1)
    return Extrapolation(errors[:-1] * inverse(jnp.diff(errors)), jnp.diff(errors) > 0)


def plain_lanes(problem: Problem, paths: Int[Array, " B"]) -> Lanes:
    """Lanes that never branch."""
    still = jnp.zeros((len(paths), problem.q), problem.x0.dtype)
    return Lanes(paths, paths, jnp.full_like(paths, -1), still)


def _control_share(plain: Array, control: Array, used: Array) -> Scalar:
    """How much of the control to subtract: all of it, unless the model's curvature is poor."""
    plain, control = (
        jnp.where(used, a, 0.0) for a in (plain - jnp.mean(plain, where=used), control)
    )
    scaled = control * inverse(size(control))
    return jnp.clip(finite(jnp.sum(plain * scaled) / jnp.sum(control * scaled)), 0, 1)


def _offsets(trail: Float[Array, "N+1 3"], share: Scalar) -> Float[Array, " N+1"]:
    """The mean of u − û at each node is what the paths' sums have yet to gain there."""
    plain, control, discount = jnp.unstack(trail, axis=1)
    gained = plain - share * control
    return finite((gained[-1] - gained) * inverse(discount))


class Pass(NamedTuple):
    """A fresh pass, as jobs that one program can do in turn, or on several threads."""

    course: Course
    plan: Plan
    execution: Execution
    unprobed: HessianProduct  # what a task starts from
    layout: Layout

    def do(self, product: HessianProduct, job: Int[Array, "2"]) -> tuple[HessianProduct, Found]:
        """Walk one batch: of paths at some level, or of the continuations of probes."""
        course, plan, execution, *_ = self
        (kind, first), problem, P = job, course.problem, plan.batch_probes
        lanes = plain_lanes(problem, first + execution.particles(plan.lanes))
        strata = self.layout.strata(course.seed, lanes.before, kind < _LEVELS)
        probes = choose_probes(problem, course.grid, course.seed, first + execution.particles(P))
        if plan.probes:
            branching = probe_lanes(probes, kind == _SECOND, product, plan.repeats)
            lanes = jax.tree.map(lambda a, b: jnp.where(kind < _FIRST, a, b), lanes, branching)
        nodes = level_nodes(problem, course.grid)[jnp.where(kind < _LEVELS, kind, 0)]
        flocks = Flocks(2 * plan.repeats, kind == _FLOCKS) if plan.walks > _LEVELS else None
        walked = walk(course, jax.tree.map(execution.shard, lanes), nodes, flocks, strata)
        bias = Bias(*2 * [jnp.zeros_like(product.y)])
        if plan.probes:
            ramped = softened(problem, problem.T / (len(course.grid.times) - 1))
            product, bias = read_probes(ramped, probes, product, walked)
        ends = walked.start, walked.lower, walked.upper, walked.status
        return product, Found(*ends, walked.trail, bias)

    def skip(self, product: HessianProduct, _: Array) -> tuple[HessianProduct, Found]:
        """What stands in for a job that is not done."""
        zero, bias = jnp.zeros(self.plan.lanes, product.y.dtype), jnp.zeros_like(product.y)
        trail = jnp.zeros((len(self.course.grid.times), 3), zero.dtype)
        ends = zero, Sum(zero, zero, zero), zero, zero.astype(jnp.int32)
        return product, Found(*ends, trail, Bias(bias, bias))

    def tally(self, found: Found) -> Tally:
        """From the stacked results of all the jobs, in the plan's order."""
        problem, plan = self.course.problem, self.plan
        probe_jobs = 2 * -(-plan.probes // plan.batch_probes)
        walks = jax.tree.map(lambda a: a[probe_jobs:].reshape(-1, plan.walks, *a.shape[1:]), found)
        start, lower, _, status, trails, _ = jax.tree.map(lambda a: a[:, :_LEVELS], walks)
        gaps = (walks.upper - walks.lower.plain + walks.lower.control)[:, -1, :: 2 * plan.repeats]
        gap = moments(gaps if plan.walks > _LEVELS else jnp.zeros_like(gaps))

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
    traces = traces_of(model) if has_curvature(problem, model) else None
    zero = jnp.zeros((plan.batch_probes, problem.q), problem.x0.dtype)
    unprobed = HessianProduct(zero[:, 0], zero[:, 0], zero, zero[:, 0] != 0)
    course = Course(problem, model, fitted.grid, fitted.pilot.needs, seed, traces)
    gradient = evaluate(model.basis, model.slice(0), problem.x0).gradient
    z0 = heard(problem, problem.z(0 * problem.T, problem.x0, gradient))
    return Pass(course, plan, execution, unprobed, layout(z0, fitted.grid.times))


def walk_in_turn(fresh: Pass, wanted: Wanted | None = None, turn: ArrayLike = 0) -> Tally:
    """The pass, in one compiled loop. A half that is not wanted comes back as an empty sample."""
    jobs = np.concatenate(fresh.plan.tasks(), dtype=np.int32)

    def do(product: HessianProduct, numbered: tuple) -> tuple[HessianProduct, Found]:
        number, job = numbered
        fresh.execution.report("fresh paths", number + 1, len(jobs))
        if wanted is None:
            return fresh.do(product, job)
        job = job.at[1].add(jnp.where(job[0] < _FIRST, 0, turn * fresh.plan.probes))
        return lax.cond(jnp.where(job[0] < _FIRST, *wanted), fresh.do, fresh.skip, product, job)

    tally = fresh.tally(lax.scan(do, fresh.unprobed, (np.arange(len(jobs)), jobs))[1])
    return tally if wanted is None else counting(tally, *wanted)


def walk_and_probe(fresh: Pass, is_wanted: Bool[Array, ""] | np.bool_) -> Tally:
    """The pass, and then further rounds of probes for as long as their noise is most of the bar."""
    if not fresh.plan.probes:
        return walk_in_turn(fresh)

    def again(state: tuple) -> tuple:
        turn, total, goes_on = state
        found = walk_in_turn(fresh, Wanted(is_wanted & (turn == 0), is_wanted), turn)
        more = lax.cond(turn == 0, lambda: found, lambda: with_probes(total, found))
        total = jax.tree.map(functools.partial(jnp.where, goes_on), more, total)
        return (
            turn + 1,
            total,
            goes_on & is_wanted & wants_probes(total, fresh.course.needs.is_rough),
        )

    def unfinished(state: tuple) -> Array:
        return in_any_lane(state[2]) & (state[0] < MOST_ROUNDS)

    times = fresh.course.grid.times
    start = jnp.int32(0), no_tally(len(times) - 1, times.dtype), jnp.array(True)
    return lax.while_loop(unfinished, again, start)[1]


def _first(count: int, batches: Float[Array, "batches B"]) -> Bool[Array, "batches B"]:
    """Marks all but the last batch's padding. Flattening would gather the devices' lanes."""
    rows, B = batches.shape
    return B * jnp.arange(rows)[:, None] + jnp.arange(B)[None] < count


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
    fine, half, quarter = jnp.unstack(lower.plain - share * lower.control, axis=1)
    weights, possible = extrapolation(problem, nodes, time_order(problem))
    # A coarse walk that fails leaves the time error unknown, and the fine answer standing.
    usable = possible[0] & jnp.all(jnp.isfinite(half), where=used)
    best = jnp.where(usable, fine + weights[0] * (fine - half), fine)
    rougher = half + weights[1] * (half - quarter)
    time_error = jnp.where(possible[1], best - rougher, 2 * (fine - half))
    failed = used & (status[:, 0] != 0)
    failure = jnp.min(status[:, 0], where=failed, initial=jnp.iinfo(jnp.int32).max)
    change, slowing = fine - half, 2 * half - quarter - fine
    samples = jnp.stack([best, jnp.where(usable, time_error, jnp.inf), change, slowing, fine])
    parts = [jnp.diff(rows, axis=1, prepend=0.0) for rows in (lower.control, lower.hedge)]
    controls = jnp.moveaxis(jnp.concatenate(parts, axis=1), 1, 0)
    found = jax.vmap(grouped_moments, (0, None))(controlled(samples, controls, used), used)
    a, b, c, d, e = (Moments(*row) for row in zip(*found, strict=True))
    code = jnp.where(jnp.any(failed), failure, 0)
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
        weight=jnp.where(possible[1], weights[0], 0.0),
        offsets=_offsets(jnp.mean(trails[:, 0], axis=0), share),
        disagreement=jnp.zeros_like(start),
        status=code,
    )
