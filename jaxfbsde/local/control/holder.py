"""The control that a fresh path holds over one leg, and the control variates of that leg.

The probes divide a step's noise by Δt, so a variate of second order would leave them too much.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ...equation.control.hamiltonian import Hamiltonian, coefficient, spread_curvature
from ...equation.control.optimum import Vector
from ...equation.dynamics import Noise, State
from ...equation.forward import apply
from ..model.chart import likelihood
from ..model.lookup import Arriving
from ..scaling import finite, inverse, size
from ..sweep.targets import NODES, SPACING
from ..verify.departure import Departure
from ..verify.walker import Detour, Node, Sum
from .policy import choose, hamiltonian


class Holder(NamedTuple):
    """A control, and the model and its H where that was chosen."""

    a: Vector
    u: Arriving
    H: Hamiltonian
    turns: Bool[Array, ""]  # the lane is a probe's, and takes another control than the policy's

    def across(self, dt: Scalar, dw: Noise, z: Noise) -> Scalar:
        """The noise that the model's Hessian adds to the step, across z. Its mean is zero."""
        control, t, x, _, hessian, _ = self.H
        assert hessian is not None
        sigma, way = coefficient(control.sigma, t, x, self.a), _unit(z)
        across, along = (apply(sigma, noise) for noise in (dw - (way @ dw) * way, way))
        mean = dt * (spread_curvature(sigma, hessian) - along @ hessian @ along)
        return finite(across @ hessian @ across - mean) / 2

    def completed(self, step: Sum, departure: Departure, node: Node, gradient: State) -> Sum:
        """What the leg adds to the sums. A probe's is net of what the model promised for it."""
        promised = lax.stop_gradient(departure.leg.dt * self.H.control.sign * self.H(self.a))
        step = step._replace(control=step.control + self._along(departure, node, gradient))
        return step.plus(jnp.where(self.turns, -promised, 0.0))

    def _along(self, departure: Departure, node: Node, gradient: State) -> Scalar:
        """What the next slice will add to the sum, less its mean over a lattice of noises along z.

        The lattice goes through the leg's own noise. That makes it a conditional mean, so what is
        left has mean zero, also at a kink or a wall.
        """
        leg, lure, way = departure.leg, departure.drift, _unit(node.z)
        events, root = self.u.problem.events, jnp.sqrt(leg.dt)
        assert leg.ahead is not None
        is_event = None if events is None else events.fall_on(leg.t + leg.dt)
        ahead = self.u._replace(fitted=leg.ahead.unpack(), is_event=is_event)
        own = way @ departure.dw * inverse(root)

        def outcome(xi: Scalar) -> Scalar:
            other = departure.shifted(root * (xi - own) * way)
            end, shock, toll = other.arrival()
            after = ahead(end) if toll is None else toll.worth(ahead(end))
            hedge = other.gain(node.z, gradient, shock) - node.y * lure @ other.dw
            return likelihood(lure, leg.dt, other.dw) * after - node.y - hedge

        nodes = own % SPACING + SPACING * NODES.astype(own.dtype)
        is_own = (jnp.abs(nodes - own) < SPACING / 2).astype(own.dtype)
        weights = is_own - jnp.sum(is_own) * jax.nn.softmax(-(nodes**2) / 2)
        return finite(weights @ jax.vmap(outcome)(nodes))


def holder_at(u: Arriving, t: Scalar, x: State, detour: Detour, turns: Bool[Array, ""]) -> Holder:
    """The policy's control, unless the lane `turns` off here."""
    leash = u.fitted.leash
    assert leash is not None
    H = hamiltonian(u, t, x)
    a = choose(H._replace(tilt=jnp.where(turns, detour.tilt, 0.0)), leash).a
    return Holder(jnp.where(turns, H.control.box.clip(a + detour.nudge), a), u, H, turns)


def _unit(z: Noise) -> Noise:
    way = z * inverse(size(z))
    return finite(way * inverse(jnp.linalg.norm(way)))
