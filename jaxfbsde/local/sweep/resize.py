"""A model in the shape of a larger one, so that a fit can start from the last."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..model.slice import Model, Ridges, Slice
from ..packing import pack
from .seeds import feature_ridges


def resized(old: Model, like: Model) -> Model:
    """Each of the new times takes the nearest old slice. Added ridges and features are empty."""
    gaps = jnp.abs(like.times[:, None] - old.times[None, :-1])
    rows = jnp.argmin(gaps, axis=1).at[-1].set(len(old.times) - 1)
    shape = like.slice(0)

    def padded(array: Array, like: Array) -> Array:
        array = jnp.diag(array) if array.ndim < like.ndim else array  # a form that was diagonal
        if not array.ndim:
            return array
        return jnp.pad(array, [(0, b - a) for a, b in zip(array.shape, like.shape, strict=True)])

    def one(row: Array) -> Array:
        widened = _with_room(old.slice(row), len(like.basis.names()))
        return pack(jax.tree.map(padded, widened, shape)).data

    slices = dataclasses.replace(like.slices, data=jax.vmap(one)(rows))
    return dataclasses.replace(like, slices=slices)


def _with_room(fitted: Slice, features: int) -> Slice:
    """Empty weights and ridges for the features that come after the slice's own."""
    p, (weights, profiles, warp) = len(fitted.scaling.gain), fitted.ridges
    own, first = features - p, feature_ridges(p)
    mixed = feature_ridges(features) - first - own

    def spaced(array: Array) -> Array:
        none = jnp.zeros_like(array)
        return jnp.concatenate([array[:p], none[:own], array[p:first], none[:mixed], array[first:]])

    weights = jnp.hstack([weights[:, :-1], jnp.zeros_like(weights[:, :own]), weights[:, -1:]])
    return fitted._replace(
        ridges=Ridges(spaced(weights), spaced(profiles), warp),
        argument_scaling=jax.tree.map(spaced, fitted.argument_scaling),
    )
