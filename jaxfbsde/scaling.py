"""Putting samples into units of their own spread, without dividing by zero."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_NOISE = 32  # a spread of this many rounding errors is no spread


def size(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The mean absolute value, which unlike a square neither overflows nor underflows."""
    return jnp.mean(jnp.abs(values), axis)


def inverse(amount: Array) -> Array:
    """1/amount where that is positive and safely finite, and otherwise 0."""
    return jnp.where(amount > jnp.finfo(amount.dtype).tiny ** 0.85, jnp.divide(1, amount), 0.0)


def finite(values: Array) -> Array:
    """The values, with zero in place of each NaN or infinity."""
    return jnp.where(jnp.isfinite(values), values, 0.0)


class Scaling(NamedTuple):
    """(value − centre)·gain has mean 0 and variance 1. A constant column has a gain of 0."""

    centre: Array
    gain: Array

    def __call__(self, values: Array) -> Array:
        return (values - self.centre) * self.gain


def standardise(sample: Array) -> Scaling:
    """The scaling of each column. A column with a non-finite entry counts as constant."""
    centre = jnp.mean(sample, axis=0)
    spread = jnp.sqrt(jnp.mean((sample - centre[None]) ** 2, axis=0))
    alive = spread > _NOISE * jnp.finfo(sample.dtype).eps * jnp.abs(centre)
    return Scaling(finite(centre), jnp.where(alive, inverse(spread), 0.0))


def unit(vectors: Array) -> Array:
    """Each row with the length 1, or zero if it has no direction."""
    vectors = vectors * inverse(jnp.max(jnp.abs(vectors), axis=-1, keepdims=True))
    return finite(vectors * lax.rsqrt(jnp.sum(vectors**2, axis=-1, keepdims=True)))


def times(weight: Array, values: Array) -> Array:
    """weight·values, for a number or a small matrix. A batch of `matmul` would be far slower."""
    if weight.ndim == 0 or values.ndim == 0:
        return weight * values
    return jnp.sum(weight.reshape(weight.shape + (1,) * (values.ndim - 1)) * values[None], axis=1)
