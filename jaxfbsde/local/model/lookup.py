"""u at a node, from the slice there: before its date, and before the holder decides."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from ...equation.dynamics import State
from ...equation.problem import Problem
from ..linearised import has_jump_term
from ..stopping import reflect
from ..tolls import passed_date
from .features import Basis
from .slice import Evaluation, Slice, evaluate

_ROOM = 0.25  # of the span of the particles' values


class Lookup(NamedTuple):
    """A slice as a function of x. It is a pytree, so a loop can take it."""

    basis: Basis
    fitted: Slice

    def __call__(self, x: State) -> Scalar:
        """The model may grow outside its cloud, and a tilted rate would chase it. So it is held."""
        value, (low, high) = evaluate(self.basis, self.fitted, x).value, self.fitted.y_range
        if not has_jump_term(self.basis.problem):
            return value
        room = jnp.where(self.fitted.frame.t > 0, _ROOM * (high - low), jnp.inf)
        return jnp.clip(value, low - room, high + room)


class Arriving(NamedTuple):
    """The same for a path that is only just reaching the slice's time."""

    problem: Problem
    basis: Basis
    fitted: Slice
    may_exercise: Bool[Array, ""]
    is_event: Bool[Array, ""] | None

    def __call__(self, x: State) -> Scalar:
        return self.at(x).value

    def at(self, x: State, lift: Scalar | None = None) -> Evaluation:
        """With the gradient. `lift` is added to the slice."""
        problem, basis, fitted, may_exercise, is_event = self
        now = fitted.moment(may_exercise)
        passed = None if is_event is None else passed_date(problem, now.t, x, is_event)
        value, gradient, arguments = evaluate(basis, fitted, x if passed is None else passed.x)
        value = value if lift is None else value + lift
        if passed is not None:
            (value, gradient), now = passed.before(value, gradient), passed.moment(now)
        return Evaluation(*reflect(problem, now, x, value, gradient)[:2], arguments)
