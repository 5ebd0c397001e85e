"""From the sums of many paths and probes to their moments.

Z·ΔW and the variate for curvature are right for an exact model and a short step. A poor model, a
stiff drift or a difference between grids wants other amounts of them, which a regression finds.
Each half of the paths takes the amounts that the other half found, so no bias comes in.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from ..core.regression import llr_gradient
from ..equation.traits import is_linear
from ..runtime.loops import row_of
from ..scaling import finite, inverse, size, unit
from ..schemes.size import Size
from ..status import gravest
from .batch import Found, Round
from .estimate import Tally, counting, moments
from .lanes import Course
from .levels import extrapolation, next_term, overlap, time_order
from .mixture import reweighted, with_shifted
from .strata import grouped_moments

_RIDGE = 1e-3
_CHANCE = 8.0  # times what a regression on noise would explain: any less is not believed


def tally_of(course: Course, shape: Size, turn: Round, found: Found) -> Tally:
    """That of one round, whose batches are stacked. Every entry has a last axis of components."""
    problem, grid = course.problem, course.grid
    numbers, probes = (
        jnp.arange(math.prod(a.shape[:2]), dtype=jnp.int32) for a in (found.weights, found.bias)
    )
    probes = probes - turn.path_batches(shape) * shape.batch_probes
    is_plain, is_probe = numbers < turn.paths, (probes >= 0) & (probes < turn.probes)
    used = numbers < with_shifted(turn.paths)
    sums, gaps, status, weights, bias = (a.reshape(-1, *a.shape[2:]) for a in found[:5])
    # A shifted path may go where a function is not defined, and is then left out.
    is_sound = jnp.all(status == 0, axis=1) & jnp.all(jnp.isfinite(sums), axis=(1, 2, 3))
    weights = jnp.where(is_plain | (used & is_sound), weights, 0.0)
    trail = jnp.sum(found.trail, axis=0)
    factors, is_possible = extrapolation(problem, grid, time_order(problem))

    def of_component(sums: Array, gaps: Array, bias: Array, trail: Array, start: Scalar) -> Tally:
        plain = reweighted(sums.T[0], weights)
        variates = jnp.where(weights > 0, weights * sums.T[1:3], 0.0)
        share = _variate_share(plain[0], variates[0, 0], used)
        fine, half, quarter = plain - share * variates[0]
        # A coarse walk that fails leaves the time error unknown, and the fine answer standing.
        is_usable = is_possible[0] & jnp.all(jnp.isfinite(half), where=used)
        best = jnp.where(is_usable, fine + factors[0] * (fine - half), fine)
        rougher = half + factors[1] * (half - quarter)
        time_error = jnp.where(is_possible[1], best - rougher, 2 * (fine - half))
        time_error = jnp.where(is_usable, time_error, jnp.inf)
        samples = jnp.stack([best, time_error, fine - half, 2 * half - quarter - fine, fine])
        changes = variates - jnp.pad(variates[:, :-1], [(0, 0), (1, 0), (0, 0)])
        samples = controlled(samples, changes.reshape(-1, len(used)), used)
        paths = jax.vmap(grouped_moments, (0, None))(samples, used)
        tail = jnp.where(
            ~is_plain & (not is_linear(problem)), fine - jnp.mean(fine, where=used), 0.0
        )
        probed, group = jax.vmap(moments, (1, None))(bias, is_probe), 2 * shape.repeats
        return Tally(
            start,
            correction=row_of(paths, 0),
            time_error=row_of(paths, 1),
            change=row_of(paths, 2),
            slowing=row_of(paths, 3),
            stopped=row_of(paths, 4),
            gap=moments(gaps[::group], used[::group]),
            tail=moments(tail, used),
            bias=row_of(probed, 0),
            exact_bias=row_of(probed, 1),
            weight=jnp.where(is_possible[1], factors[0], 0.0),
            offsets=_offsets(trail, share, grid.N),
            disagreement=jnp.zeros_like(start),
            status=None,
            next_term=next_term(problem, grid.N),
            overlap=overlap(problem),
            layer=finite(jnp.mean(sums.T[3, 0], where=is_plain)),
        )

    tally = jax.vmap(of_component, -1, -1)(sums, gaps, bias, trail, found.start[0])
    tally = tally._replace(status=gravest(jnp.where(is_plain, status[:, 0], 0)))
    return counting(tally, turn.paths > 0, turn.probes > 0)


def _variate_share(plain: Array, variate: Array, used: Array) -> Scalar:
    """How much of the variate to subtract: all of it, unless the model's curvature is poor."""
    plain, variate = (
        jnp.where(used, a, 0.0) for a in (plain - jnp.mean(plain, where=used), variate)
    )
    scaled = variate * inverse(size(variate))
    return jnp.clip(finite(jnp.sum(plain * scaled) / jnp.sum(variate * scaled)), 0, 1)


def _offsets(trail: Float[Array, "N+1 3"], share: Scalar, N: Array) -> Float[Array, " N+1"]:
    """The mean of u − û at each node is what the paths' sums have yet to gain there."""
    plain, variate, discount = trail.T
    gained = plain - share * variate
    return finite((gained[N] - gained) * inverse(discount))


def controlled(
    samples: Float[Array, "k paths"], variates: Float[Array, "c paths"], used: Bool[Array, " paths"]
) -> Float[Array, "k paths"]:
    """The samples, less multiples of the variates. Those must have mean zero."""
    variates = jnp.where(used, variates, 0.0)
    variates = unit(
        jnp.where(jnp.all(jnp.isfinite(variates), axis=1, keepdims=True), variates, 0.0)
    )
    y = jnp.where(used, finite(samples - jnp.mean(samples, 1, where=used, keepdims=True)), 0.0)
    is_odd = np.arange(len(used)) % 2 == 1
    halves = (used & np.stack([is_odd, ~is_odd])).astype(y.dtype)

    def amounts(y: Array, half: Array) -> Float[Array, " c"]:
        ridge = _RIDGE / jnp.sum(halves)
        slope = llr_gradient(variates.T, y, half, ridge, max_iterations=2 * len(variates))[0]
        # Under heavy tails a few paths explain much by chance.
        y = unit(half * y)
        chance = _CHANCE * jnp.sum(y**2 * jnp.sum(unit(half * variates) ** 2, axis=0))
        share = jnp.sum(y * unit(half * (slope @ variates))) ** 2
        return slope * jnp.maximum(1 - (jnp.minimum(chance, 0.5) * inverse(share)) ** 2, 0)

    for_even, for_odd = jax.vmap(jax.vmap(amounts, (0, None)), (None, 0))(y, halves) @ variates
    return samples - finite(jnp.where(is_odd, for_odd, for_even))
