"""The driver of a system, linearised around a point.

∂f/∂z is no longer one drift. The paths follow θ, the mean of each component's slope in its own z.
The rest acts through a weight: it is the mean of (∂f/∂z − θ)·ΔW times the next value.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ...equation.dynamics import Noise, State
from ...equation.problem import Problem, driver_reads
from ...equation.system import drivers
from ..linearised import implicit_share
from ..scaling import finite

Values = Float[Array, " m"]
Matrix = Float[Array, "m m"]


class Coupling(NamedTuple):
    """f and its partial derivatives at one point."""

    f: Values
    f_y: Matrix
    f_z: Float[Array, "m m q"] | None  # None if f does not read z
    theta: Noise

    def twist(self, drift: Noise, dw: Noise) -> Matrix:
        """The weight of a step whose paths follow this drift."""
        if self.f_z is None:
            return jnp.zeros_like(self.f_y)
        return jnp.sum(self.f_z * dw[None, None], axis=-1) - (drift @ dw) * identity(self.f)

    def stiffest(self) -> Scalar:
        """The fastest rate at which a component decays."""
        return jnp.min(jnp.diag(self.f_y))

    def implicit_share(self, dt: Scalar) -> Scalar:
        """As for one equation. All components have the same, so that what f conserves stays so."""
        return implicit_share(dt * self.stiffest())


def couple(problem: Problem, t: Scalar, x: State, y: Values, z: Float[Array, "m q"]) -> Coupling:
    """Where a derivative does not exist, zero stands in for it."""
    f = functools.partial(drivers, problem, t, x)
    if not driver_reads(problem)["z"]:
        return Coupling(f(y, z), finite(jax.jacrev(f)(y, z)), None, jnp.zeros_like(z[0]))
    f_y, f_z = map(finite, jax.jacrev(f, (0, 1))(y, z))
    return Coupling(f(y, z), f_y, f_z, jnp.trace(f_z) / len(y))


def in_domain(
    problem: Problem, y_range: Float[Array, "m 2"], t: Scalar, x: State, y: Values, z: Array
) -> Values:
    """y, or the nearest values of the particles if the model has left f's domain."""
    inside = jnp.all(jnp.isfinite(drivers(problem, t, x, y, z)))
    return jnp.where(inside, y, jnp.clip(y, y_range[:, 0], y_range[:, 1]))


def identity(like: Values) -> Matrix:
    """That of a system with these values."""
    return jnp.eye(len(like), dtype=like.dtype)
