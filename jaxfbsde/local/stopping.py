"""Rules that end a path before T. The sweep and the fresh pass treat them all alike."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from ..equation.dynamics import State
from ..equation.problem import Problem, obstacle
from ..runtime.arrays import xp
from ..runtime.kernels import each
from .scaling import finite
from .slopes import with_gradient


class Moment(NamedTuple):
    """What a rule may know of one time."""

    t: Scalar
    is_date: Bool[Array, ""]
    floor: Scalar  # the least value of any particle, under which the model is not believed


class StoppingRule(Protocol):
    """When a path ends, and what it is then paid."""

    def payoff(self, t: Scalar, x: State) -> Scalar:
        """What a path that stops at (t, x) is paid."""
        ...

    def stops(self, now: Moment, payoff: Scalar, holding: Scalar) -> Bool[Array, ""]:
        """Whether it stops, given the model's value of going on."""
        ...

    def may_stop(self, now: Moment) -> Bool[Array, ""]:
        """Whether a holder with hindsight could choose to stop now."""
        ...


class EarlyExercise(NamedTuple):
    """The holder takes the obstacle on an exercise date, if it is worth more than holding on."""

    problem: Problem

    def payoff(self, t: Scalar, x: State) -> Scalar:
        return obstacle(self.problem, t, x)

    def stops(self, now: Moment, payoff: Scalar, holding: Scalar) -> Bool[Array, ""]:
        # Where both are zero, as for an option far out of the money, a wiggle must not stop it.
        return now.is_date & ~(payoff <= jnp.maximum(holding, now.floor))

    def may_stop(self, now: Moment) -> Bool[Array, ""]:
        return now.is_date


def stopping_rules(problem: Problem) -> tuple[StoppingRule, ...]:
    """The rules of a problem. Where two would stop a path, the later one pays."""
    return () if problem.obstacle is None else (EarlyExercise(problem),)


def reflect(
    problem: Problem, now: Moment, x: State, value: Scalar, gradient: State
) -> tuple[Scalar, State, Bool[Array, ""]]:
    """From the value of going on and its gradient: u, ∇u, and whether the path stops."""
    stopped = jnp.zeros((), bool)
    for rule in stopping_rules(problem):
        payoff, slope = with_gradient(lambda x, rule=rule: rule.payoff(now.t, x), x)
        stop = rule.stops(now, payoff, value)
        value = jnp.where(stop, payoff, jnp.maximum(value, now.floor))
        gradient, stopped = jnp.where(stop, finite(slope), gradient), stopped | stop
    return value, gradient, stopped


def reflected(problem: Problem, now: Moment, x: Array, values: Array, gradients: Array) -> tuple:
    """The same for each of some points."""
    if not stopping_rules(problem):
        return values, gradients, xp.zeros(len(x), bool)
    return each(reflect, (problem, now), x, values, gradients)
