"""A lane that sets out on a leg: where its noise takes it, and the hedge for that noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ...equation.dynamics import Noise, State
from ...equation.problem import Problem
from ...equation.traits import has_layer
from ..mover import Arrival, Mover, Steps
from ..scaling import inverse
from .walker import Lanes, Leg


class Departure(NamedTuple):
    """`pieces` holds the noise step by step, if the steps are cut."""

    problem: Problem
    mover: Mover
    lane: Lanes
    leg: Leg
    x: State
    dw: Noise
    pieces: Float[Array, "steps q"] | None
    drift: Noise  # added to the noise

    def arrival(self) -> Arrival:
        """At the leg's end, ahead of its jumps."""
        _, mover, lane, leg, x, dw, pieces, drift = self
        if pieces is None or leg.lengths is None:
            return mover.step(leg.t, x, leg.dt, dw, drift)
        steps = Steps(lane.path(leg.k), leg.j, leg.k - leg.j, leg.lengths, pieces, drift)
        return mover.across(steps, leg.t, x)

    def shifted(self, change: Noise) -> "Departure":
        """With this added to its noise, evenly over the leg."""
        if self.pieces is None or self.leg.lengths is None:
            return self._replace(dw=self.dw + change)
        shares = self.leg.lengths * inverse(self.leg.dt)
        return self._replace(
            dw=self.dw + change, pieces=self.pieces + shares[:, None] * change[None]
        )

    def gain(self, z: Array, gradient: Array, shock: State) -> Scalar:
        """Z·ΔW, or its like where a step is not linear in its noise. A system has rows of both."""
        forward = self.problem.forward
        is_linear = self.pieces is None and (forward is None or forward.is_exact)
        if is_linear and not has_layer(self.problem):
            return jnp.sum(z * self.dw, axis=-1)
        return jnp.sum(gradient / self.mover.chart.charted(self.x)[1] * shock, axis=-1)
