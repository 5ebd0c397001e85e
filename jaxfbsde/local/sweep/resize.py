"""A model in the shape of a larger one, so that a fit can start from the last."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..model.slice import Model
from ..packing import pack


def resized(old: Model, like: Model) -> Model:
    """Each of the new times takes the nearest old slice. Added ridges are empty."""
    gaps = jnp.abs(like.times[:, None] - old.times[None, :-1])
    rows = jnp.argmin(gaps, axis=1).at[-1].set(len(old.times) - 1)
    shape = like.slice(0)

    def padded(array: Array, like: Array) -> Array:
        array = jnp.diag(array) if array.ndim < like.ndim else array  # a form that was diagonal
        if not array.ndim:
            return array
        return jnp.pad(array, [(0, b - a) for a, b in zip(array.shape, like.shape, strict=True)])

    def one(row: Array) -> Array:
        return pack(jax.tree.map(padded, old.slice(row), shape)).data

    slices = dataclasses.replace(like.slices, data=jax.vmap(one)(rows))
    return dataclasses.replace(like, slices=slices)
