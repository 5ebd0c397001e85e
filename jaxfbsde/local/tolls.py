"""u before a date or a wall, from the model after it. All stages share this."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ..equation.dynamics import State
from ..equation.problem import Problem
from ..equation.toll import Toll, free
from .scaling import finite
from .stopping import Moment


class Passed(NamedTuple):
    """Where a point has gone, at what toll, and the way back for a gradient."""

    x: State
    toll: Toll
    pull_back: Callable

    def before(self, value: Scalar, gradient: State) -> tuple[Scalar, State]:
        """u and ∇u where it came from."""
        (gradient,) = self.pull_back((self.toll.odds * gradient, jnp.ones_like(value)))
        return self.toll.worth(value), finite(gradient)

    def moment(self, now: Moment) -> Moment:
        """The time as a stopping rule sees it there."""
        floor = jnp.where(self.toll.odds > 0, self.toll.worth(now.floor), self.toll.gain)
        return now._replace(floor=floor)


def passed(move: Callable[[State], tuple[State, Toll]], x: State) -> Passed:
    """Take a point through a move whose odds are 0 or 1."""

    def smooth_part(x: State) -> tuple:
        moved, toll = move(x)
        return (moved, toll.gain), toll

    found: Any = jax.vjp(smooth_part, x, has_aux=True)  # type: ignore[call-overload]
    (moved, _), pull_back, toll = found
    return Passed(moved, toll, pull_back)


def across_date(
    problem: Problem, t: Scalar, x: State, is_due: Bool[Array, ""] | None = None
) -> tuple[State, Toll]:
    """What the events do to a point if they are due, which by default is if t is a date."""
    events = problem.events
    assert events is not None
    is_due = events.fall_on(t) if is_due is None else is_due
    return lax.cond(is_due, lambda: events.passed(problem.boundary, t, x), lambda: (x, free(x)))


def passed_date(
    problem: Problem, t: Scalar, x: State, is_due: Bool[Array, ""] | None = None
) -> Passed:
    """The same, with the way back."""
    return passed(lambda x: across_date(problem, t, x, is_due), x)
