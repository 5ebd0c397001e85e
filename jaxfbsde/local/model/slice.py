"""The fitted u: at each time, a linear function of the features, plus bumps, plus the growth."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from ...equation.problem import Problem, State, driver, obstacle
from ..scaling import Scaling, finite
from .anchors import Anchors
from .features import Basis, Features, Frame, with_gradient
from .growth import Growth
from .packing import Packed

# A feature is cut off at this many standard deviations, beyond which it is an outlier of a heavy
# tail and not a trend.
FEATURE_LIMIT = 50.0


class Slice(NamedTuple):
    """The model at one time. With an obstacle, it is the value of not stopping now."""

    frame: Frame
    scaling: Scaling  # of the features
    limit: Scalar  # infinite at T, where the model is g itself
    anchors: Anchors
    level: Scalar
    slopes: Float[Array, " p"]
    heights: Float[Array, " A"]
    growth: Growth
    y_range: Float[Array, "2"]  # of the particles, so inside f's domain

    def standardised(self, values: Float[Array, " p"]) -> Float[Array, " p"]:
        """The features as the model uses them."""
        phi = jnp.where(self.scaling.gain > 0, self.scaling(values), 0.0)
        return jnp.where(jnp.isinf(self.limit), phi, jnp.clip(finite(phi), -self.limit, self.limit))

    def surface(self, features: Features) -> tuple[Scalar, State]:
        """The value and the gradient in x of all but the growth."""
        phi = self.standardised(features.values)

        def bent(phi: Array) -> Scalar:
            return self.heights @ self.anchors.bumps(phi)

        bend, slopes = jax.value_and_grad(bent)(jnp.clip(phi, -FEATURE_LIMIT, FEATURE_LIMIT))
        slopes = jnp.where(jnp.abs(phi) < self.limit, (self.slopes + slopes) * self.scaling.gain, 0)
        return self.level + self.slopes @ phi + bend, features.combine(self.frame, slopes)


class Model(eqx.Module):
    """One slice for each of `times`, stacked, and whether stopping is allowed at each."""

    basis: Basis
    times: Float[Array, " n+1"]
    exercise: Bool[Array, " n+1"]
    slices: Packed

    def slice(self, k: Array | int) -> Slice:
        """The model at times[k]."""
        return self.slices.unpack(k)


def evaluate(basis: Basis, piece: Slice, x: State) -> tuple[Scalar, State]:
    """The model's value and gradient."""
    value, gradient = piece.surface(basis(piece.frame, x))
    grown, grown_gradient = piece.growth(piece.frame.scaling, x)
    return value + grown, gradient + grown_gradient


def should_stop(piece: Slice, payoff: Scalar, holding: Scalar) -> Bool[Array, ""]:
    """The stopping rule, given the obstacle and the model's value of holding on."""
    # Where both are zero, as for an option far out of the money, a wiggle must not trigger a stop.
    return ~(payoff <= jnp.maximum(holding, piece.y_range[0]))


def reflect(
    problem: Problem, piece: Slice, x: State, allowed: Array, value: Scalar, gradient: State
) -> tuple[Scalar, State, Bool[Array, ""]]:
    """The larger of the value and the obstacle, its gradient, and whether it is the obstacle."""
    if problem.obstacle is None:
        return value, gradient, jnp.zeros((), bool)
    payoff, payoff_gradient = with_gradient(lambda x: obstacle(problem, piece.frame.t, x), x)
    value = jnp.maximum(value, piece.y_range[0])
    stop = allowed & should_stop(piece, payoff, value)
    return jnp.where(stop, payoff, value), jnp.where(stop, finite(payoff_gradient), gradient), stop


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


def in_domain(problem: Problem, piece: Slice, t: Scalar, x: State, y: Scalar, z: Array) -> Scalar:
    """y, or the nearest value of the particles if the model has strayed out of f's domain."""
    inside = jnp.isfinite(driver(problem, t, x, y, z))
    return jnp.where(inside, y, jnp.clip(y, piece.y_range[0], piece.y_range[1]))


def implicit_share(s: Array) -> Array:
    """The weight ω of f at a step's start, for s = Δt·∂f/∂y.

    It makes the step exact for y′ = −y·∂f/∂y. At small s it gives the trapezoid rule, and under a
    stiff decay the implicit Euler rule, which does not oscillate.
    """
    small = jnp.abs(s) < 0.1
    safe = jnp.where(small, 1.0, jnp.minimum(s, 50.0))
    return jnp.where(small, 0.5 - s / 12 + s**3 / 720, 1 / safe - 1 / jnp.expm1(safe))
