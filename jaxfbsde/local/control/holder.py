"""The control that a fresh path holds over one leg."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ...equation.control.hamiltonian import Hamiltonian, coefficient, spread_curvature
from ...equation.control.optimum import Vector
from ...equation.dynamics import Noise, State
from ...equation.forward import apply
from ..model.lookup import Arriving
from ..scaling import finite
from ..verify.walker import Detour
from .policy import choose, hamiltonian


class Holder(NamedTuple):
    """A control, and the model's H where it was chosen."""

    a: Vector
    H: Hamiltonian

    def curvature(self, dt: Scalar, dw: Noise) -> Scalar:
        """The noise that the model's Hessian adds to the step. Its mean is zero."""
        control, t, x, _, hessian, _ = self.H
        assert hessian is not None
        sigma = coefficient(control.sigma, t, x, self.a)
        move = apply(sigma, dw)
        return finite(move @ hessian @ move - dt * spread_curvature(sigma, hessian)) / 2

    def promised(self, dt: Scalar) -> Scalar:
        """What the model says the control earns over the step."""
        return lax.stop_gradient(dt * self.H.control.sign * self.H(self.a))


def holder_at(u: Arriving, t: Scalar, x: State, detour: Detour, turns: Bool[Array, ""]) -> Holder:
    """The policy's control, unless the lane `turns` off here."""
    assert (leash := u.fitted.leash) is not None
    H = hamiltonian(u, t, x)
    a = choose(H._replace(tilt=jnp.where(turns, detour.tilt, 0.0)), leash).a
    return Holder(jnp.where(turns, H.control.box.clip(a + detour.nudge), a), H)
