"""The driver, linearised around a point, and the quadrature in time that goes with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..equation.dynamics import State
from ..equation.problem import Problem, driver
from .scaling import finite
from .slopes import with_gradient


class Linearised(NamedTuple):
    """f and its partial derivatives at one point."""

    f: Scalar
    f_x: State
    f_y: Scalar
    theta: Float[Array, " q"]  # ∂f/∂z


def linearise(problem: Problem, t: Scalar, x: State, y: Scalar, z: Array) -> Linearised:
    """Where a derivative does not exist, as that of |z| at 0, zero stands in for it."""
    f, (f_y, theta) = jax.value_and_grad(lambda y, z: driver(problem, t, x, y, z), (0, 1))(y, z)
    _, f_x = with_gradient(lambda x: driver(problem, t, x, y, z), x)
    return Linearised(f, finite(f_x), finite(f_y), finite(theta))


def in_domain(problem: Problem, y_range: Array, t: Scalar, x: State, y: Scalar, z: Array) -> Scalar:
    """y, or the nearest value of the particles if the model has strayed out of f's domain."""
    inside = jnp.isfinite(driver(problem, t, x, y, z))
    return jnp.where(inside, y, jnp.clip(y, y_range[0], y_range[1]))


def implicit_share(s: Array) -> Array:
    """The weight ω of f at a step's start, for s = Δt·∂f/∂y.

    It makes the step exact for y′ = −y·∂f/∂y. At small s it gives the trapezoid rule, and under a
    stiff decay the implicit Euler rule, which does not oscillate.
    """
    small = jnp.abs(s) < 0.1
    safe = jnp.where(small, 1.0, jnp.minimum(s, 50.0))
    return jnp.where(small, 0.5 - s / 12 + s**3 / 720, 1 / safe - 1 / jnp.expm1(safe))
