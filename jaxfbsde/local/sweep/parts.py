"""Cutting a step of the sweep into parts, where the drift ∂f/∂z changes too fast across it.

A step that is too long for a steep front or a hard control solves another equation, and solves it
consistently, so neither the fresh pass nor its coarser grids would show the difference.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from ...core.paths import Step
from ...core.status import first_failure
from ...runtime import flow
from ...runtime.arrays import xp
from ..scaling import finite, inverse

_RESOLVED = 0.25  # steepness·Δt
_MOST_PARTS = 8


class Part(NamedTuple):
    """One part of a step. They are numbered from the latest."""

    number: ArrayLike
    is_latest: Any
    is_earliest: Any


WHOLE = Part(np.int32(0), np.True_, np.True_)


def steepness(turns: Float[Array, " M"], strides: Float[Array, " M"]) -> Scalar:
    """How fast ∂f/∂z changes with W, where it changes most.

    `turns` and `strides` are the squared differences of the two between the ends of each pair.
    """
    shares = turns * inverse(xp.sum(turns))
    return finite(xp.sqrt(xp.sum(shares * turns) * inverse(xp.sum(shares * strides))))


def in_parts(take: Callable, carry: Any, blank: Any, step: Step) -> tuple[Any, Any, Array]:
    """The carry, the record and the status after all the parts."""
    parts = xp.clip(xp.ceil(carry.steepness * step.dt / _RESOLVED), 1, _MOST_PARTS)
    count, dt = parts.astype(xp.int32), step.dt / parts

    def one(number: Array, done: tuple) -> tuple:
        carry, before, status = done
        share = 1 - (number + 1).astype(dt.dtype) / parts
        x = step.x + xp.sqrt(xp.maximum(share, 0)) * (step.x_next - step.x)
        shorter = step._replace(t=step.t + share * step.dt, dt=dt, x=x)
        carry, record, code = take(carry, shorter, Part(number, number == 0, number == count - 1))
        record = record._replace(
            fit_steps=before.fit_steps + record.fit_steps,
            misguided=before.misguided + record.misguided,
        )
        return carry, record, first_failure(status, code)

    return flow.fori_loop(xp.int32(0), count, one, (carry, blank, xp.int32(0)))
