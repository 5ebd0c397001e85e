"""Where a fit starts: from the next slice, seen in the frame of the new particles."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..equation.problem import Problem
from ..equation.traits import has_controlled_noise
from ..model.features import Basis, Frame
from ..model.profiles import COORDINATE_TERMS, RIDGE_TERMS, WIDE, substituted
from ..model.slice import Ridges, Slice, Trend, TrustRegion
from ..scaling import Scaling, inverse
from .seeds import feature_ridges
from .trend import has_full_form

# A profile follows its argument, once that has a smaller standard deviation than this, or a mean of
# more deviations than this.
_LEAST_WIDTH, _FARTHEST = 0.25, 2.0
_NO_WIDTH = 1e-6
# And once it widens by this factor in one step. A feature that grows fast would overflow it.
_MOST_GROWTH = 4.0
_REGION = 100  # times the scale of a control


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
        ridges=Ridges(zeros((K, d + p + 1)), zeros((RIDGE_TERMS, K)), zeros((2, d))),
        argument_scaling=Scaling(zeros(K), zeros(K)),
        trend=Trend(zeros((COORDINATE_TERMS, d)), form, zeros(d), zeros(())),
        y_range=zeros(2) + np.array([-np.inf, np.inf], problem.x0.dtype),
        is_terminal=zeros(()) + 1,
        region=_first_region(problem),
    )


def _first_region(problem: Problem) -> TrustRegion | None:
    if problem.control is None or not has_controlled_noise(problem):
        return None
    low, high, centre, scale = map(jnp.asarray, problem.control.box)
    low = jnp.maximum(centre - _REGION * scale, low)
    high = jnp.minimum(centre + _REGION * scale, high)
    return TrustRegion(low, high, centre, *jnp.zeros(3, centre.dtype))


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
    growth = width * later.argument_scaling.gain
    zoom = jnp.where(growth > _MOST_GROWTH, inverse(growth), 1)
    zoom = jnp.where(width > _NO_WIDTH, jnp.maximum(_LEAST_WIDTH * inverse(width), zoom), 1)
    limit = _FARTHEST * jnp.maximum(zoom * width, _LEAST_WIDTH)
    kept = jnp.clip(zoom * centre, -limit, limit)
    profiles = substituted(profiles, 1 / zoom, centre - kept / zoom)
    weights = jnp.column_stack([zoom[:, None] * weights, kept])
    alive = (width > _NO_WIDTH)[:, None]
    return Ridges(jnp.where(alive, weights, 0.0), jnp.where(alive.T, profiles, 0.0), warp)


def resized(old: Slice, like: Slice) -> Slice:
    """A slice with room for more ridges or a full form, so that a larger fit can start from it."""

    def padded(array: Array, like: Array) -> Array:
        array = jnp.diag(array) if array.ndim < like.ndim else array
        room = [(0, b - a) for a, b in zip(array.shape, like.shape, strict=True)]
        return jnp.pad(array, room) if room else array

    return jax.tree.map(padded, old, like)
