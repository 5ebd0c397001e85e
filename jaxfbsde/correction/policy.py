"""The control that a fresh path holds over one leg, and the control variates of that leg.

The probes divide a step's noise by Δt, so a variate of second order would leave them too much.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ..backward.targets import NODES, SPACING
from ..dynamics.diffusion import Noise, State
from ..equation.control.hamiltonian import Hamiltonian, coefficient, spread_curvature
from ..equation.control.optimum import Vector
from ..equation.system import Gradients
from ..equation.transition import Increments, Transition
from ..markets.forward import apply
from ..model.importance import likelihood
from ..model.policy import choose, hamiltonian, region_of
from ..model.value import Value
from ..scaling import finite, inverse, unit
from .lanes import Lanes, Leg, Node, Sums


class Policy(NamedTuple):
    """A control, and the model and its H where that was chosen."""

    a: Vector
    mirror: Scalar  # the factor on the noise
    u: Value
    H: Hamiltonian
    turns: Bool[Array, ""]  # the lane is a probe's, and takes another control than the best

    def completed(
        self,
        gained: Sums,
        transition: Transition,
        leg: Leg,
        noise: Increments,
        node: Node,
        gradient: Gradients,
        drift: Noise,
    ) -> Sums:
        """What the leg adds to the sums. A probe's is net of what the model promised for it."""
        promised = lax.stop_gradient(noise.dt * self.H.control.sign * self.H(self.a))
        variate = self._along(transition, leg, noise, node, gradient, drift)
        gained = gained._replace(curvature=gained.curvature + variate)
        return gained.plus(jnp.where(self.turns, -promised, 0.0))

    def across(self, noise: Increments, node: Node) -> Scalar:
        """The noise that the model's Hessian adds to the step, across z. Its mean is zero."""
        (control, t, x, _, hessian, _), dw, way = self.H, noise.dw, unit(node.z[0])
        assert hessian is not None
        sigma = coefficient(control.sigma, t, x, self.a)
        across, along = (apply(sigma, v) for v in (dw - (way @ dw) * way, way))
        mean = noise.dt * (spread_curvature(sigma, hessian) - along @ hessian @ along)
        return finite(across @ hessian @ across - mean) / 2

    def _along(
        self,
        transition: Transition,
        leg: Leg,
        noise: Increments,
        node: Node,
        gradient: Gradients,
        drift: Noise,
    ) -> Scalar:
        """What the next slice will add to the sum, less its mean over a lattice of noises along z.

        The lattice goes through the leg's own noise. That makes it a conditional mean, so what is
        left has mean zero, also at a kink or a wall.
        """
        assert leg.ahead is not None
        events, root, way = self.u.problem.events, jnp.sqrt(noise.dt), unit(node.z[0])
        is_event = None if events is None else events.fall_on(leg.t + noise.dt)
        ahead = self.u._replace(fitted=leg.ahead, is_event=is_event)
        own = way @ noise.dw * inverse(root)

        def residual(xi: Scalar) -> Scalar:
            other = noise.plus(root * (xi - own) * way)
            end, shock, outcome = transition.diffuse(other, leg.t, node.x, drift)
            martingale = gradient[0] @ shock - node.y[0] * (drift @ other.dw)
            return (
                likelihood(drift, noise.dt, other.dw) * outcome.worth(ahead(end))[0]
                - node.y[0]
                - martingale
            )

        nodes = own % SPACING + SPACING * NODES.astype(own.dtype)
        is_own = (jnp.abs(nodes - own) < SPACING / 2).astype(own.dtype)
        weights = is_own - jnp.sum(is_own) * jax.nn.softmax(-(nodes**2) / 2)
        return finite(weights @ jax.vmap(residual)(nodes))


def policy_at(u: Value, leg: Leg, lane: Lanes, x: State) -> Policy:
    """The best control for the model, unless the lane takes a detour from here."""
    H, region = hamiltonian(u, leg.t, x), region_of(u)
    if lane.branch is None or lane.branch.detour is None:
        return Policy(choose(H, region).a, jnp.ones_like(leg.t), u, H, jnp.array(False))
    nudge, tilt, mirror, until = lane.branch.detour
    turns = (leg.j == lane.branch.node) & (until < jnp.inf)
    a = choose(H._replace(tilt=jnp.where(turns, tilt, 0.0)), region).a
    return Policy(
        jnp.where(turns, H.control.box.clip(a + nudge), a),
        jnp.where(turns, mirror, 1.0),
        u,
        H,
        turns,
    )
