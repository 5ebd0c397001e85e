"""The control that a fresh path holds over one leg."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ...equation.control.hamiltonian import Hamiltonian, coefficient, spread_curvature
from ...equation.control.optimum import Vector
from ...equation.dynamics import Noise, State
from ...equation.forward import apply
from ..model.chart import likelihood
from ..model.lookup import Arriving
from ..scaling import finite, inverse, size
from ..verify.walker import Detour
from .policy import choose, hamiltonian

_SPACING, _NODES = 1.5, np.arange(-3, 3)  # in deviations of a step


class Holder(NamedTuple):
    """A control, and the model's H where it was chosen."""

    a: Vector
    H: Hamiltonian

    def noise(
        self, ahead: Arriving, dt: Scalar, dw: Noise, y: Scalar, z: Noise, lure: Noise
    ) -> Scalar:
        """What Z·ΔW leaves of the step's noise, as far as the model can tell. Its mean is zero.

        The probes divide that noise by Δt, so a second order is not enough. Along z, the next
        slice is averaged over a lattice through the step's own noise. Across z, the Hessian serves.
        """
        control, t, x, _, hessian, _ = self.H
        assert hessian is not None
        sigma, root = coefficient(control.sigma, t, x, self.a), jnp.sqrt(dt)
        way = z * inverse(size(z))
        way = finite(way * inverse(jnp.linalg.norm(way)))
        along, centre = way @ dw, x + dt * control.drift(t, x, self.a)
        across, xi = dw - along * way, along * inverse(root)

        def reached(node: Scalar) -> Scalar:
            noise = across + root * node * way
            return likelihood(lure, dt, noise) * ahead(centre + apply(sigma, noise + dt * lure))

        def bend(noise: Noise) -> Scalar:
            return apply(sigma, noise) @ hessian @ apply(sigma, noise)

        nodes = xi % _SPACING + _SPACING * _NODES.astype(x.dtype)
        weights = (jnp.abs(nodes - xi) < _SPACING / 2).astype(x.dtype)
        weights -= jnp.sum(weights) * jax.nn.softmax(-(nodes**2) / 2)
        first = weights @ (jax.vmap(reached)(nodes) - y) - (z - y * lure) @ way * along
        second = bend(across) - dt * (spread_curvature(sigma, hessian) - bend(way))
        return finite(first) + finite(second) / 2

    def promised(self, dt: Scalar) -> Scalar:
        """What the model says the control earns over the step."""
        return lax.stop_gradient(dt * self.H.control.sign * self.H(self.a))


def holder_at(u: Arriving, t: Scalar, x: State, detour: Detour, turns: Bool[Array, ""]) -> Holder:
    """The policy's control, unless the lane `turns` off here."""
    assert (leash := u.fitted.leash) is not None
    H = hamiltonian(u, t, x)
    a = choose(H._replace(tilt=jnp.where(turns, detour.tilt, 0.0)), leash).a
    return Holder(jnp.where(turns, H.control.box.clip(a + detour.nudge), a), H)
