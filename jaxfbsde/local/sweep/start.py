"""Where a fit starts: from the next slice, seen in the new frame, with its idle ridges reseeded.

The ridges come in three kinds, in this order. Each feature has one to itself. Each of the first few
features has another that may mix in the other inputs. The rest are plane: they see only x.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.regression import llr_gradient
from ..model.features import Basis, Frame
from ..model.profiles import COORDINATE_TERMS, RIDGE_TERMS, WIDE, substituted
from ..model.slice import Ridges, Slice, Trend
from ..scaling import Scaling, finite, inverse
from .trend import Field, has_full_form

_MIXED = 8
_NARROW = 2.0  # the standard deviation of an argument whose profile resolves a kink
_WIDEST, _FARTHEST = 0.25, 2.0  # bounds on that deviation, and on the mean in deviations


def feature_ridges(p: int) -> int:
    """The number of ridges that belong to p features."""
    return p + min(p - 1, _MIXED)


def free_weights(K: int, d: int, p: int) -> np.ndarray:
    """Which weights of each ridge a fit may move."""
    free = np.ones((K, d + p + 1), bool)
    free[:p, :-1] = np.eye(p, d + p, d, dtype=bool)
    free[1:, d] = False  # another ridge that mixed in g would only compete with the warp
    free[feature_ridges(p) :, d:-1] = False
    return free


def blank_slice(basis: Basis, particles: int, anchors: int) -> Slice:
    """The model at T, which is g, with nothing fitted. NumPy's arrays cost no tracing."""
    problem, p = basis.problem, len(basis.names())
    d, K = problem.d, feature_ridges(p) + anchors
    zeros: Callable = functools.partial(np.zeros, dtype=problem.x0.dtype)
    form = zeros((d, d) if has_full_form(particles, d) else d)
    return Slice(
        frame=Frame(problem.T, Scaling(zeros(d), zeros(d)), zeros(())),
        scaling=Scaling(zeros(p), zeros(p)),
        mean_gradients=zeros((p, d)),
        ridges=Ridges(zeros((K, d + p + 1)), zeros((K, RIDGE_TERMS)), zeros((2, d))),
        argument_scaling=Scaling(zeros(K), zeros(K)),
        trend=Trend(zeros((d, COORDINATE_TERMS)), form, zeros(d), zeros(())),
        y_range=zeros(2) + np.array([-np.inf, np.inf], problem.x0.dtype),
        is_terminal=zeros(()) + 1,
    )


def local_slopes(s: Float[Array, "M d"], values: Float[Array, " M"], count: int) -> Array:
    """Directions from values alone: the slope over the whole cloud, and those on its flanks."""
    d = s.shape[1]
    flanks = np.random.RandomState(0).standard_normal((count, d)) / d**0.5
    flanks[0] = 0
    weights = jnp.exp(jnp.clip(flanks.astype(s.dtype) @ s.T, -3, 3))

    def slope(weights: Array) -> Array:
        return llr_gradient(s, finite(values), weights, 1e-2, max_iterations=4)[0]

    slopes = finite(jax.vmap(slope)(weights))
    return slopes * inverse(jnp.max(jnp.abs(slopes), axis=1, keepdims=True))


def _substitution(old: Scaling, new: Scaling) -> tuple[Array, Array]:
    """The scale and the offset that give the old standardised values from the new ones."""
    return old.gain * inverse(new.gain), old(new.centre)


def moved_warp(later: Slice, frame: Frame) -> Float[Array, "2 d"]:
    """The same warp, about the new centre."""
    stretch, shift = later.ridges.warp
    return jnp.stack(
        [stretch, shift + stretch * (frame.scaling.centre - later.frame.scaling.centre)]
    )


def moved_trend(later: Slice, frame: Frame) -> Trend:
    """The same trend in the new frame, up to a constant."""
    trend, old = later.trend, later.frame.scaling
    scale, offset = _substitution(old, frame.scaling)
    if trend.form.ndim == 2:
        form, tilt = trend.form * scale[:, None] * scale[None], trend.form @ offset
    else:
        form, tilt = trend.form * scale**2, trend.form * offset
    profiles = substituted(trend.profiles, scale, WIDE * offset)
    return Trend(profiles, form, trend.slope + old.gain * tilt, 0 * trend.level)


def moved_ridges(later: Slice, frame: Frame, scaling: Scaling, inputs: Array) -> Ridges:
    """The same ridges on the new inputs. A profile that the cloud has left follows it."""
    old, new = (
        Scaling(*map(jnp.concatenate, zip(*parts, strict=True)))
        for parts in [(later.frame.scaling, later.scaling), (frame.scaling, scaling)]
    )
    scale, offset = _substitution(old, new)
    weights, profiles, warp = later.ridges
    weights, centre = weights[:, :-1] * scale, weights[:, -1] + weights[:, :-1] @ offset
    width = jnp.sqrt(jnp.mean((weights @ inputs) ** 2, axis=1))
    zoom = jnp.where(width > 1e-6, jnp.maximum(_WIDEST * inverse(width), 1), 1)
    limit = _FARTHEST * jnp.maximum(width, _WIDEST)
    kept = jnp.clip(zoom * centre, -limit, limit)
    profiles = substituted(profiles, 1 / zoom, centre - kept / zoom)
    weights = jnp.column_stack([zoom[:, None] * weights, kept])
    alive = (width > 1e-6)[:, None]
    return Ridges(jnp.where(alive, weights, 0.0), jnp.where(alive, profiles, 0.0), warp)


def reseeded(
    names: list[str],
    ridges: Ridges,
    idle: Bool[Array, " K"],
    inputs: Array,
    residual: Field,
    badness: Array,
) -> Ridges:
    """Each idle ridge starts again at its anchor: the worst particle in a share of the cloud.

    A plane ridge takes the direction of the residual gradient there. Once there are two wide ones
    for each dimension, the others are narrow and centred on their anchors, to catch kinks.
    """
    (d, M), K = residual.shape, len(idle)
    p = len(inputs) - d - 1
    k, first = np.arange(K), feature_ridges(p)
    shares = max(min(K - first, M // 8), 1)
    mine = (jnp.arange(M, dtype=jnp.int32) % shares)[None] == (k % shares).astype(np.int32)[:, None]
    scores = jnp.where(mine, badness, 0.0)
    anchors = (scores == jnp.max(scores, axis=1, keepdims=True)) & mine
    anchors = anchors.astype(inputs.dtype) / jnp.sum(anchors, 1, inputs.dtype, keepdims=True)
    plane = jnp.pad(anchors @ residual.T, ((0, 0), (0, p)))
    feature = np.where(k < p, k, k - p + 1) % p
    own = (np.arange(d + p) == d + feature[:, None]).astype(inputs.dtype)
    weights = jnp.where((k < first)[:, None], own, plane)
    weights *= inverse(jnp.max(jnp.abs(weights), axis=1, keepdims=True))
    arguments = weights @ inputs[:-1]
    kinked = np.isin(names, ("switch", "payoff"))[feature]
    narrow = ((k >= p) & (k < first) & kinked) | (k >= first + 2 * d)
    zoom = np.where(narrow, _NARROW, WIDE).astype(inputs.dtype)
    zoom = zoom * inverse(jnp.sqrt(jnp.mean(arguments**2, axis=1)))
    centre = jnp.where(narrow, -jnp.sum(anchors * arguments, axis=1), 0.0)
    weights = zoom[:, None] * jnp.column_stack([weights, centre])
    return ridges._replace(
        weights=jnp.where(idle[:, None], weights, ridges.weights),
        profiles=jnp.where(idle[:, None], 0.0, ridges.profiles),
    )
