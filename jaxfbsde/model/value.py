"""u at a node, from the slice there. That holds the value after any date, if the path goes on."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from ..dynamics.diffusion import State
from ..dynamics.outcome import Outcome, pulled_back
from ..equation.problem import Problem, obstacle
from ..equation.slopes import with_gradient
from ..equation.system import Gradients, Values
from ..equation.traits import has_jump_term
from ..equation.transition import date_of
from ..scaling import finite
from .features import Basis
from .slice import Evaluation, Slice, evaluate

_ROOM = 0.25  # of the span of the particles' values


class Continuation(NamedTuple):
    """The slices of one time as a function of x. It is a pytree, so a loop can take it."""

    basis: Basis
    fitted: Slice

    def __call__(self, x: State) -> Values:
        """The model may grow outside its cloud, and a tilted rate would chase it. So it is held."""
        value, (low, high) = evaluate(self.basis, self.fitted, x).value, self.fitted.y_range.T
        if not has_jump_term(self.basis.problem):
            return value
        room = jnp.where(self.fitted.frame.t > 0, _ROOM * (high - low), jnp.inf)
        return jnp.clip(value, low - room, high + room)


class Value(NamedTuple):
    """u for a path that is only just reaching the slice's time."""

    problem: Problem
    basis: Basis
    fitted: Slice
    may_exercise: Bool[Array, ""]
    is_event: Bool[Array, ""] | None  # None if x is already past it

    def __call__(self, x: State) -> Values:
        return self.at(x).value

    def at(self, x: State, lift: Values | float = 0.0) -> Evaluation:
        """With the gradient. `lift` is added to the slices."""
        problem, basis, fitted, may_exercise, is_event = self
        t, floor = fitted.frame.t[0], fitted.y_range[:, 0]
        date = None if is_event is None or problem.events is None else date_of(problem, t, is_event)
        after = x if date is None else date(x)[0]
        value, gradient, arguments = evaluate(basis, fitted, after)
        value += lift
        if date is not None:
            value, gradient = pulled_back(date, x, after, value, gradient)
            floor = floor_before(date(x)[1], floor)
        value, gradient, _ = exercised(problem, t, may_exercise, floor, x, value, gradient)
        return Evaluation(value, gradient, arguments)


def floor_before(date: Outcome, floor: Values) -> Values:
    """The least value of going on, ahead of a date."""
    return jnp.where(date.survival > 0, date.worth(floor), date.gain)


def stops(payoff: Scalar, may_exercise: Array, floor: Values, value: Values) -> Bool[Array, ""]:
    """The stopping rule. Under the least value of any particle, the model is not believed.

    Where both are zero, as for an option far out of the money, a wiggle must not stop a path.
    """
    return may_exercise & ~(payoff <= jnp.maximum(value, floor)[0])


def exercised(
    problem: Problem,
    t: Scalar,
    may_exercise: Array,
    floor: Values,
    x: State,
    value: Values,
    gradient: Gradients,
) -> tuple[Values, Gradients, Bool[Array, ""]]:
    """From the value of going on and its gradient: u, ∇u, and whether the path stops."""
    if problem.obstacle is None:
        return value, gradient, jnp.array(False)
    payoff, slope = with_gradient(functools.partial(obstacle, problem, t), x)
    stop = stops(payoff, may_exercise, floor, value)
    return (
        jnp.where(stop, payoff, jnp.maximum(value, floor)),
        jnp.where(stop, finite(slope), gradient),
        stop,
    )
