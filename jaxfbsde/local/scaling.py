"""Putting samples into units of their own spread, without dividing by zero."""

from typing import NamedTuple

from jaxtyping import Array

from ..runtime.arrays import is_numpy, xp

_NOISE = 32  # a spread of this many rounding errors is no spread


def size(values: Array, axis: int | None = None) -> Array:
    """The mean absolute value, which unlike a square neither overflows nor underflows."""
    return xp.mean(xp.abs(values), axis)


def inverse(amount: Array) -> Array:
    """1/amount where that is positive and safely finite, and otherwise 0."""
    return xp.where(amount > xp.finfo(amount.dtype).tiny ** 0.85, xp.divide(1, amount), 0.0)


def finite(values: Array) -> Array:
    """The values, with zero in place of each NaN or infinity."""
    is_finite = xp.isfinite(values)
    return values if is_numpy() and is_finite.all() else xp.where(is_finite, values, 0.0)


class Scaling(NamedTuple):
    """(value − centre)·gain has mean 0 and variance 1. A constant column has a gain of 0."""

    centre: Array
    gain: Array

    def __call__(self, values: Array) -> Array:
        return (values - self.centre) * self.gain


def standardise(sample: Array) -> Scaling:
    """The scaling of each column. A column with a non-finite entry counts as constant."""
    centre = xp.mean(sample, axis=0)
    spread = xp.sqrt(xp.mean((sample - centre[None]) ** 2, axis=0))
    alive = spread > _NOISE * xp.finfo(sample.dtype).eps * xp.abs(centre)
    return Scaling(finite(centre), xp.where(alive, inverse(spread), 0.0))
