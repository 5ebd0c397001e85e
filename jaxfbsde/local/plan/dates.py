"""Bending a grid so that it has a node on each date."""

from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from ...core.paths import uniform_grid
from ...equation.events import SAME_DATE
from ...equation.problem import Problem
from ...runtime.arrays import xp


def repeated(dates: Float[Array, " dates"]) -> Bool[Array, " dates"]:
    """Which of these sorted dates are the one before them again."""
    return xp.concatenate([xp.zeros(1, bool), xp.diff(dates) <= SAME_DATE * dates[1:]])


def through(
    marks: Float[Array, " dates"], N: int, again: Array | None, stride: ArrayLike = 1
) -> Float[Array, " N+1"]:
    """N nearly equal steps from 0 to 1 that pass through the marks. Some may be there `again`.

    The number of the node on a mark is a multiple of `stride`.
    """
    is_new, at_end = ~(marks <= 0), marks >= 1 - 1e-6
    is_new = is_new if again is None else is_new & ~again
    order, stride = xp.cumsum(is_new).astype(marks.dtype), xp.asarray(stride, marks.dtype)
    later, n = xp.sum(is_new & ~at_end).astype(marks.dtype) + 1 - order, N // stride
    # The nearest index, moved just enough that each mark has one of its own.
    index = order + xp.cummax(xp.maximum(xp.round(marks * n + 1e-3) - order, 0))
    index = xp.minimum(index, n - later)
    ends: list[Scalar] = [xp.zeros(1, marks.dtype), xp.ones(1, marks.dtype)]
    knots = xp.concatenate([ends[0], xp.where(index < n, stride * index, N), N * ends[1]])
    values = xp.concatenate([ends[0], marks, ends[1]])
    return xp.interp(xp.arange(N + 1, dtype=marks.dtype), knots, values)


def on_dates(times: Array, dates: Array, T: Scalar) -> tuple[Array, Int[Array, " dates"]]:
    """The times, with the nearest moved onto each date; and which those are."""
    nearest = xp.argmin(xp.abs(times[None] - dates[:, None]), axis=1)
    return xp.placed(xp.placed(times, nearest, xp.minimum(dates, T)), -1, T), nearest


def plain_grid(problem: Problem, N: int) -> Array:
    """N equal steps, or as many more as there are events, through their dates."""
    if problem.events is None:
        return uniform_grid(problem.T, N)
    dates, T = problem.events.times, problem.T
    return on_dates(T * through(dates / T, N + len(dates), None), dates, T)[0]
