"""The two bounds on an optimal stopping problem.

Stopping where the model says gives a lower bound. The best stop with hindsight, net of the model's
martingale, gives an upper one. Hindsight would collect the noise of each step, so that bound is
taken by nested simulation: neighbouring lanes start again from one place on each date, and share
their mean.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from ..equation.system import Values
from ..runtime.loops import select
from .lanes import Sums, Walker


class Exercise(NamedTuple):
    """What one lane knows of its stops so far."""

    lower: Sums  # where the model's rule stopped
    has_stopped: Bool[Array, ""]
    upper: Values  # the best stop so far
    excess: Values  # what the rule gains over going on, at the last node

    def at_node(
        self,
        walker: Walker,
        y: Values,
        payoff: Scalar,
        stop: Array,
        may_stop: Array,
        decides: Array,
    ) -> "Exercise":
        """With the choice between this payoff and going on."""
        gain = walker.discount[0] * (payoff - y)
        reward, now = walker.sums.plus(gain), decides & stop & ~self.has_stopped
        upper = jnp.where(decides & may_stop, jnp.maximum(self.upper, reward.net()), self.upper)
        return Exercise(
            select(now, reward, self.lower),
            self.has_stopped | now,
            upper,
            jnp.where(stop, gain, 0.0),
        )


def regrouped(walkers: Walker, size: int) -> Walker:
    """Each group of so many lanes at its first lane's place, with the mean of what they gained."""

    def shared(pick: Callable, lanes: Array) -> Array:
        return jnp.repeat(pick(lanes.reshape(-1, size, *lanes.shape[1:])), size, axis=0)

    excess = walkers.exercise.excess
    gained = shared(lambda a: jnp.mean(a, 1), walkers.sums.net() + excess) - excess
    walkers = walkers._replace(sums=Sums(gained, *[0 * gained] * 3))
    return jax.tree.map(functools.partial(shared, lambda a: a[:, 0]), walkers)
