"""Bending a grid so that it has a node on each date."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from ..core.paths import uniform_grid
from ..dynamics.events import SAME_DATE
from ..equation.problem import Problem
from ..scaling import inverse


def repeated(dates: Float[Array, " dates"]) -> Bool[Array, " dates"]:
    """Which of these sorted dates are the one before them again."""
    return jnp.concatenate([jnp.zeros(1, bool), jnp.diff(dates) <= SAME_DATE * dates[1:]])


def through(
    marks: Float[Array, " dates"],
    N: ArrayLike,
    room: int,
    again: Array | None,
    stride: ArrayLike = 1,
) -> Float[Array, " room+1"]:
    """N nearly equal steps from 0 to 1 that pass through the marks. Some may be there `again`.

    The number of the node on a mark is a multiple of `stride`.
    """
    is_new, at_end = ~(marks <= 0), marks >= 1 - 1e-6
    is_new = is_new if again is None else is_new & ~again
    order, stride, N = (jnp.asarray(a, marks.dtype) for a in (jnp.cumsum(is_new), stride, N))
    later, n = jnp.sum(is_new & ~at_end).astype(marks.dtype) + 1 - order, N // stride
    # The nearest index, moved just enough that each mark has one of its own.
    index = order + lax.cummax(jnp.maximum(jnp.round(marks * n + 1e-3) - order, 0))
    index = jnp.minimum(index, n - later)
    knots = jnp.pad(jnp.where(index < n, stride * index, N), 1).at[-1].set(N)
    return interpolate(
        jnp.arange(room + 1, dtype=marks.dtype), knots, jnp.pad(marks, 1).at[-1].set(1)
    )


def interpolate(x: Array, knots: Array, values: Array) -> Array:
    """`jnp.interp`, for a few knots, without its loop."""
    right = jnp.clip(jnp.sum(knots[None] <= x[:, None], axis=1), 1, len(knots) - 1)
    share = (x - knots[right - 1]) * inverse(knots[right] - knots[right - 1])
    between = values[right - 1] + jnp.maximum(share, 0) * (values[right] - values[right - 1])
    return jnp.where(x >= knots[-1], values[-1], between)


def on_dates(times: Array, dates: Array, T: Scalar) -> tuple[Array, Bool[Array, " nodes"]]:
    """The times, with the nearest moved onto each date; and which those are. T stays."""
    nearest = jnp.argmin(jnp.abs(times[None] - dates[:, None]), axis=1)
    moved = jnp.where(times < T, times.at[nearest].set(jnp.minimum(dates, T)), T)
    return moved, jnp.zeros(len(times), bool).at[nearest].set(True)


def plain_grid(problem: Problem, N: int) -> Array:
    """N equal steps, or as many more as there are events, through their dates."""
    if problem.events is None:
        return uniform_grid(problem.T, N)
    dates, T = problem.events.times, problem.T
    return on_dates(T * through(dates / T, N + len(dates), N + len(dates), None), dates, T)[0]
