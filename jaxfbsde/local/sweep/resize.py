"""A model in the shape of a larger one, so that a fit can start from the last."""

import dataclasses

import jax
from jaxtyping import Array

from ...runtime import flow
from ...runtime.arrays import is_numpy, xp
from ..model.slice import Model, Ridges, Slice
from ..packing import pack
from .seeds import feature_ridges

# A kernel takes ridges in multiples of the first number, or of the second for each dimension.
_RIDGES, _PER_DIMENSION = 16, 6


def with_room(fitted: Slice) -> Slice:
    """A slice or a stack of them, with empty ridges added so that few sizes reach the kernels."""
    if not is_numpy() or not fitted.trend.form.size:
        return fitted
    (K, _), (p, d) = fitted.ridges.weights.shape[-2:], fitted.mean_gradients.shape[-2:]
    anchors, unit = K - feature_ridges(p), min(_RIDGES, _PER_DIMENSION * d)
    more = max(2 * unit - anchors, -anchors % unit)

    def padded(array: Array, axis: int) -> Array:
        shape = list(array.shape)
        shape[axis] = more
        return xp.concatenate([array, xp.zeros(shape, array.dtype)], axis)

    weights, profiles, warp = fitted.ridges
    return fitted._replace(
        ridges=Ridges(padded(weights, -2), padded(profiles, -2), warp),
        argument_scaling=jax.tree.map(lambda array: padded(array, -1), fitted.argument_scaling),
    )


def resized(old: Model, like: Model) -> Model:
    """Each of the new times takes the nearest old slice. Added ridges and features are empty."""
    gaps = xp.abs(like.times[:, None] - old.times[None, :-1])
    rows = xp.placed(xp.argmin(gaps, axis=1), -1, len(old.times) - 1)
    shape = like.slice(0)

    def padded(array: Array, like: Array) -> Array:
        array = xp.diag(array) if array.ndim < like.ndim else array  # a form that was diagonal
        if not array.ndim:
            return array
        return xp.pad(array, [(0, b - a) for a, b in zip(array.shape, like.shape, strict=True)])

    def one(row: Array) -> Array:
        widened = _widened(old.slice(row), len(like.basis.names()))
        return pack(jax.tree.map(padded, widened, shape)).data

    slices = like.slices.holding(flow.over_rows(one, rows))
    return dataclasses.replace(like, slices=slices)


def _widened(fitted: Slice, features: int) -> Slice:
    """Empty weights and ridges for the features that come after the slice's own."""
    p, (weights, profiles, warp) = len(fitted.scaling.gain), fitted.ridges
    own, first = features - p, feature_ridges(p)
    mixed = feature_ridges(features) - first - own

    def spaced(array: Array) -> Array:
        none = xp.zeros_like(array)
        return xp.concatenate([array[:p], none[:own], array[p:first], none[:mixed], array[first:]])

    weights = xp.hstack([weights[:, :-1], xp.zeros_like(weights[:, :own]), weights[:, -1:]])
    return fitted._replace(
        ridges=Ridges(spaced(weights), spaced(profiles), warp),
        argument_scaling=jax.tree.map(spaced, fitted.argument_scaling),
    )
