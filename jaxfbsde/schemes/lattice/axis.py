"""The equation along one direction, and whether that is all there is to it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from ...dynamics.diffusion import State
from ...equation.problem import Problem, driver, driving_part, terminal
from ...equation.slopes import with_gradient
from ...model.features import switches_of
from ...scaling import finite, inverse, size

_PLANE = 1e-4  # of a coefficient's size, by which it may vary within a plane


class Axis(NamedTuple):
    """The equation for a u that depends only on the distance s from x0 along a unit vector."""

    problem: Problem
    normal: State

    def point(self, s: Scalar) -> State:
        """Where that distance leads."""
        return self.problem.x0 + s * self.normal

    def viscosity(self, t: Scalar, x: State) -> Scalar:
        """Half the variance of s in unit time."""
        return jnp.sum(driving_part(self.problem, self.problem.z(t, x, self.normal)) ** 2) / 2

    def rate(self, t: Scalar, x: State, y: Scalar, slope: Scalar, bend: Scalar) -> Scalar:
        """−∂u/∂t, from u and its two derivatives in s."""
        problem = self.problem
        source = driver(problem, t, x, y, slope * problem.z(t, x, self.normal))
        drift = jnp.sum(problem.drift(t, x) * self.normal)
        return self.viscosity(t, x) * bend + drift * slope + source

    def speed(self, t: Scalar, x: State, y: Scalar, slope: Scalar) -> Scalar:
        """That at which such a u is carried."""
        return jnp.abs(finite(jax.grad(self.rate, 3)(t, x, y, slope, 0 * y)))

    def is_whole(self, t: Array, x: Array, y: Array, slope: Array) -> Bool[Array, ""]:
        """Whether the equation at all these points is that at their feet on the axis."""

        def coefficients(t: Scalar, x: State, y: Scalar, slope: Scalar) -> Array:
            rate = self.rate(t, x, y, slope, 0 * y)
            return finite(jnp.stack([terminal(self.problem, x), self.viscosity(t, x), rate]))

        feet = jax.vmap(self.point)((x - self.problem.x0[None]) @ self.normal)
        here, there = (jax.vmap(coefficients)(t, points, y, slope) for points in (x, feet))
        return jnp.all(size(here - there, 0) <= _PLANE * size(here, 0))


def axis_of(problem: Problem, x: Float[Array, "points d"]) -> Axis:
    """Along the steepest slope of g at these points, or else across its jump."""

    def steepest(fn: Callable) -> State:
        slopes = finite(jax.vmap(lambda x: with_gradient(fn, x)[1])(x))
        slope = slopes[jnp.argmax(size(slopes, 1))]
        return slope * inverse(size(slope))

    if problem.d == 1:
        return Axis(problem, jnp.ones_like(problem.x0))
    normal = steepest(lambda x: terminal(problem, x))
    for switch in switches_of(problem):
        normal = jnp.where(jnp.any(normal != 0), normal, steepest(switch))
    return Axis(problem, normal * inverse(jnp.linalg.norm(normal)))
