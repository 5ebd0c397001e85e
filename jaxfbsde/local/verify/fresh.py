"""The fresh pass: stream batches of new paths through the model, and tally what they find.

Every path is walked three times with the same noise: on the grid, on every second node and on every
fourth. The first two give an extrapolation in Δt, and the third tells how far to trust it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import Seed
from ...equation.problem import Problem, driver_reads, dynamics_of
from ...runtime.execution import Execution
from ..model.slice import Model
from ..plan.grid import Grid
from ..scaling import finite, inverse, size
from .curvature import has_curvature, traces_of
from .estimate import Moments, Tally, moments
from .probe import HessianProduct, choose_probes, probe_lanes, read_probes
from .walk import Course, Lanes, Sum, walk

PATHS_PER_PROBE = 16  # a probe walks four lanes, so the probes add a quarter of a pass
_FEWEST_PROBES = 32
_MOST_REPEATS = 16
_BATCH_NUMBERS = 2**16  # lanes × dimensions: a batch's arrays then stay in the CPU's cache
_BATCH_LANES = 16, 4096
_LEVELS = 3
_FIRST, _SECOND = _LEVELS, _LEVELS + 1  # the jobs that are a probe's continuations


class Plan(NamedTuple):
    """How a pass is cut into batches."""

    lanes: int  # in each batch: a multiple of twice the repeats
    probes: int
    repeats: int  # of each continuation of a probe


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
    return Plan(2 * repeats * -(-paths // (2 * repeats * batches)), pairs // repeats, repeats)


def is_linear(problem: Problem) -> bool:
    """Whether f is visibly linear in y and z, so that the fresh pass leaves no bias to probe."""
    return not any(driver_reads(problem, slope)[name] for slope in "yz" for name in "yz")


def level_nodes(problem: Problem, grid: Grid) -> Bool[Array, "levels N+1"]:
    """Every node, every second and every fourth. Each level keeps the ends and the given dates."""
    k = jnp.arange(len(grid.times), dtype=jnp.int32)
    kept = (k == 0) | (k == k[-1])
    if problem.exercise_times is not None:
        kept |= grid.exercise
    since = k - lax.cummax(jnp.where(kept, k, 0))
    return jnp.stack([kept | (since % 2**level == 0) for level in range(_LEVELS)])


def time_order(problem: Problem) -> int:
    """That of the forward step, or 1 if a path that may stop at any time stops only at nodes."""
    american = problem.obstacle is not None and problem.exercise_times is None
    return 1 if american else dynamics_of(problem).order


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


def fresh_pass(
    problem: Problem,
    model: Model,
    grid: Grid,
    seed: Seed,
    paths: int,
    execution: Execution,
    paths_per_probe: int = PATHS_PER_PROBE,
) -> Tally:
    """Walk the paths and the probes. One compiled loop does every kind of job."""
    B, probe_count, repeats = plan_pass(problem, paths, execution, paths_per_probe)
    dtype, P = problem.x0.dtype, B // (2 * repeats)
    probe_count *= not is_linear(problem)
    path_jobs = [(kind, first) for first in range(0, paths, B) for kind in range(_LEVELS)]
    probe_jobs = [(k, first) for first in range(0, probe_count, P) for k in (_FIRST, _SECOND)]
    jobs = np.array(path_jobs + probe_jobs, np.int32)
    nodes = level_nodes(problem, grid)
    course = Course(
        problem, model, grid, seed, traces_of(model) if has_curvature(problem, model) else None
    )

    def run(product: HessianProduct, job: tuple) -> tuple[HessianProduct, tuple]:
        index, (kind, first) = job
        lanes = plain_lanes(problem, first + execution.particles(B))
        probes = choose_probes(problem, grid, seed, first + execution.particles(P))
        if probe_count:
            branching = probe_lanes(probes, kind == _SECOND, product, repeats)
            lanes = jax.tree.map(lambda a, b: jnp.where(kind < _LEVELS, a, b), lanes, branching)
        lanes = jax.tree.map(execution.shard, lanes)
        walked = walk(course, lanes, nodes[jnp.where(kind < _LEVELS, kind, 0)])
        bias = jnp.zeros(P, dtype)
        if probe_count:
            product, bias = read_probes(problem, probes, product, walked)
        execution.report("fresh paths", index + 1, len(jobs))
        return product, (walked.start, walked.lower, walked.upper, walked.status, bias)

    zero = jnp.zeros(P, dtype)
    nothing = HessianProduct(zero, zero, jnp.zeros((P, problem.q), dtype))
    _, (start, lower, upper, status, bias) = lax.scan(run, nothing, (np.arange(len(jobs)), jobs))

    walks, probes = slice(len(path_jobs)), slice(len(path_jobs) + 1, None, 2)
    levels = jax.tree.map(lambda a: a[walks].reshape(-1, _LEVELS, B), (lower, upper, status))
    biases = (
        moments(bias[probes], _first(probe_count, bias[probes])) if probe_count else moments(zero)
    )
    return _tally(problem, nodes, paths, start[0, 0], biases, *levels)


def _first(count: int, batches: Float[Array, "batches B"]) -> Bool[Array, "batches B"]:
    """Marks all but the last batch's padding. Flattening would gather the devices' lanes."""
    rows, B = batches.shape
    return B * jnp.arange(rows)[:, None] + jnp.arange(B)[None] < count


def _tally(
    problem: Problem,
    nodes: Bool[Array, "levels N+1"],
    paths: int,
    start: Scalar,
    bias: Moments,
    lower: Sum,
    upper: Float[Array, "batches levels B"],
    status: Int[Array, "batches levels B"],
) -> Tally:
    """Extrapolate each path in Δt, and take the moments."""
    used = _first(paths, upper[:, 0])
    share = _control_share(lower.plain[:, 0], lower.control[:, 0], used)
    fine, half, quarter = jnp.unstack(lower.plain - share * lower.control, axis=1)
    gap = (upper - lower.plain + lower.control)[:, 0]
    weights, possible = extrapolation(problem, nodes, time_order(problem))
    # A coarse walk that fails leaves the time error unknown, and the fine answer standing.
    usable = possible[0] & jnp.all(jnp.isfinite(half), where=used)
    best = jnp.where(usable, fine + weights[0] * (fine - half), fine)
    rougher = half + weights[1] * (half - quarter)
    time_error = jnp.where(possible[1], best - rougher, 2 * (fine - half))
    failed = used & (status[:, 0] != 0)
    failure = jnp.min(status[:, 0], where=failed, initial=jnp.iinfo(jnp.int32).max)
    samples = jnp.stack([best, jnp.where(usable, time_error, jnp.inf), fine, gap])
    found = jax.vmap(moments, (0, None))(samples, used)
    a, b, c, d = (Moments(*row) for row in zip(*found, strict=True))
    code = jnp.where(jnp.any(failed), failure, 0)
    return Tally(
        start,
        correction=a,
        time_error=b,
        stopped=c,
        gap=d,
        bias=bias,
        disagreement=jnp.zeros_like(start),
        status=code,
    )
