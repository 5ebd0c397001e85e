"""The three grids of a fresh pass, and the tally of the paths that walked them.

Every path is walked three times with the same noise: on the grid, on every second node and on every
fourth. The first two give an extrapolation in Δt, and the third tells how far to trust it.
"""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...equation.problem import Problem, dynamics_of
from ...equation.traits import has_controlled_noise, jump_sources
from ...runtime import flow
from ...runtime.arrays import xp
from ..linearised import is_linear
from ..plan.grid import Grid
from ..scaling import finite, inverse, size
from ..softened import jumps_in_y
from .batches import LEVELS
from .controls import controlled
from .estimate import Moments, Tally, moments
from .mixture import reweighted, with_shifted
from .strata import grouped_moments
from .walker import Sum

_AT_WALLS = 1.0  # times the last change over √N: the least that is allowed for the next term


def level_nodes(problem: Problem, grid: Grid) -> Bool[Array, "levels N+1"]:
    """Every node, every second and every fourth. Each level keeps the ends and the given dates."""
    k = xp.arange(len(grid.times), dtype=xp.int32)
    kept = (k == 0) | (k == k[-1])
    if problem.exercise_times is not None:
        kept = kept | grid.exercise
    if problem.events is not None:
        kept = kept | problem.events.fall_on(grid.times)
    since = k - xp.cummax(xp.where(kept, k, 0))
    return xp.stack([kept | (since % 2**level == 0) for level in range(LEVELS)])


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


def next_term(problem: Problem, N: int) -> Scalar | None:
    """At a wall it is of order 3/2, and the coarsest grid is often too coarse to show it."""
    return None if problem.boundary is None else xp.asarray(_AT_WALLS / N**0.5, problem.x0.dtype)


def overlap(problem: Problem) -> Scalar | None:
    """The best control to hold for a step is O(Δt) from the policy, so the probes find a gap cΔt².

    That is an error in time, and the grids find it too: it adds 6cΔt² to `time_error`.
    """
    return xp.asarray(1 / 6, problem.x0.dtype) if has_controlled_noise(problem) else None


def unpadded(count: int, batches: Float[Array, "batches B"]) -> Bool[Array, "batches B"]:
    """Marks all but the last batch's padding. Flattening would gather the devices' lanes."""
    rows, B = batches.shape
    return B * xp.arange(rows)[:, None] + xp.arange(B)[None] < count


def weighted_sums(
    sums: Sum,
    weights: Float[Array, "batches B"],
    status: Int[Array, "batches levels B"],
    plain: int,
) -> tuple[Sum, Array]:
    """The sums as plain paths would have them, and the statuses that count.

    A shifted path may go where a function is not defined, and is then left out.
    """
    is_plain = unpadded(plain, weights)
    is_sound = xp.all((status == 0) & xp.isfinite(sums.plain + sums.control + sums.hedge), axis=1)
    counts = is_plain | (is_sound & unpadded(with_shifted(plain), weights))
    weights = xp.where(counts, weights, 0.0)[:, None]
    control, hedge = (xp.where(weights > 0, weights * rows, 0.0) for rows in sums[1:3])
    total, mended = jax.tree.map(lambda rows: reweighted(rows, weights, (0, 2)), sums[::3])
    return Sum(total, control, hedge, mended), xp.where(is_plain[:, None], status, 0)


def tally_levels(
    problem: Problem,
    nodes: Bool[Array, "levels N+1"],
    paths: int,
    is_shifted: Bool[Array, "batches B"],
    start: Scalar,
    biases: tuple[Moments, Moments],
    gap: Moments,
    lower: Sum,
    status: Int[Array, "batches levels B"],
    trails: Float[Array, "batches levels N+1 3"],
) -> Tally:
    """Extrapolate each path in Δt, and take the moments."""
    used = unpadded(paths, status[:, 0])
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
    tail = xp.where(is_shifted & (not is_linear(problem)), fine - xp.mean(fine, where=used), 0.0)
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
        tail=moments(tail, used),
        bias=biases[0],
        exact_bias=biases[1],
        weight=xp.where(possible[1], weights[0], 0.0),
        offsets=_offsets(xp.sum(trails[:, 0], axis=0), share),
        disagreement=xp.zeros_like(start),
        status=code,
        next_term=next_term(problem, nodes.shape[1] - 1),
        mended=None if lower.mended is None else xp.mean(lower.mended[:, 0], where=used),
        overlap=overlap(problem),
    )
