"""The driver, linearised around a point, and the quadrature in time that goes with it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..equation.dynamics import State
from ..equation.problem import Problem, driver, functions_of, terminal
from ..equation.tracing.analysis import branches, stops_gradients
from ..equation.traits import driver_reads, has_controlled_noise, has_layer
from ..runtime.arrays import xp
from ..runtime.forms import by_form
from .scaling import finite, inverse
from .slopes import with_gradient
from .softened import jumps_in_y

_PLAUSIBLE = 4.0  # times the RMS drift of the particles
_MOST_GROWTH = 0.7  # of Δt·∂f/∂y
_HUGE = 1e9
_FLAT = 1e-3  # of a slope: enough to keep its direction, which is all that |z| reads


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
    """y, or the nearest value of the particles if the model has strayed.

    It has if y is outside f's domain, or if the excess changes the drift ∂f/∂z by more than the
    noise. The model grows outside its cloud, so such a drift could carry a path to infinity.
    """
    nearest = jnp.clip(y, y_range[0], y_range[1])
    inside = jnp.isfinite(driver(problem, t, x, y, z))
    if is_carried(problem):
        drift = jax.vmap(jax.grad(lambda y, z: driver(problem, t, x, y, z), 1), (0, None))
        found, usual = finite(drift(jnp.stack([y, nearest]), z))
        inside &= problem.T * jnp.sum((found - usual) ** 2) <= 1
    return jnp.where(inside, y, nearest)


def tamed(theta: Float[Array, "... q"], mean_square: Scalar, time: Scalar) -> Array:
    """The drift, fading where it is far above both its usual size and the noise over this time.

    Outside its cloud the model may grow where u does not. Under a steep f its drift would then
    carry a particle ever farther out. The sweep is consistent under any drift.
    """
    limit = _plausible(mean_square, time)
    return theta * xp.minimum(limit * inverse(xp.sum(theta**2, -1, keepdims=True)), 1)


def _plausible(mean_square: Scalar, time: Scalar) -> Scalar:
    """The largest squared drift that is taken at its word."""
    return _PLAUSIBLE**2 * mean_square + inverse(time)


def tamed_slope(
    f: Callable[[Array], Scalar], z: Array, last: Array, mean_square: Scalar, dt: Scalar
) -> Array:
    """A z at which a path may linearise f, on the way from its `last` one to the model's.

    It stops short where the drift would be `tamed`, and stays where it was if f is not defined.
    """
    value, theta = jax.value_and_grad(f)(lax.stop_gradient(z))
    excess = jnp.sqrt(jnp.sum(finite(theta) ** 2) * inverse(_plausible(mean_square, dt)))
    excess = lax.stop_gradient(jnp.where(dt > 0, excess, 0.0))
    nearer = jnp.where(excess > 1, last + (z - last) / jnp.maximum(excess, 1), z)
    return jnp.where(jnp.isnan(value), last, nearer)


def trust(
    problem: Problem,
    limit: Scalar,
    dt: Scalar,
    t: Scalar,
    x: State,
    y: Scalar,
    z: Array,
    usual: Array,
) -> Scalar:
    """How far to go from the `usual` z toward this one.

    Not at all outside f's domain. Only part of the way if the drift would be `tamed`, or u would
    carry itself too fast for the step. Otherwise one stray slope would feed on itself.
    """
    slopes = jax.value_and_grad(lambda y, z: driver(problem, t, x, y, z), (0, 1))
    (f, (f_y, theta)), (_, usually) = slopes(y, z), jax.tree.map(finite, slopes(y, usual))
    drift = jnp.minimum(jnp.sum(theta**2), jnp.sum((theta - usually[1]) ** 2))
    excess = jnp.sqrt(finite(drift) * inverse(_plausible(limit, dt)))
    if is_carried(problem):
        excess = jnp.maximum(excess, dt * finite(jnp.abs(f_y - usually[0])) / _MOST_GROWTH)
    return jnp.where(jnp.isfinite(f), jnp.where(dt > 0, 1 / jnp.maximum(excess, 1), 1), 0)


def is_linear(problem: Problem) -> bool:
    """Whether the equation is visibly linear, so that the fresh pass leaves no bias to probe."""
    is_plain = not has_jump_term(problem) and not has_controlled_noise(problem)
    return is_plain and has_linear_driver(problem)


def has_jump_term(problem: Problem) -> bool:
    """Whether the jumps have a `term`."""
    return problem.jumps is not None and problem.jumps.term is not None


@by_form
def has_linear_driver(problem: Problem) -> bool:
    """Whether f is visibly linear in y and z."""
    f = functions_of(problem)["f"] if problem.system is None else problem.system.f
    if jumps_in_y(problem):
        return False
    if not any(driver_reads(problem)[name] for name in "yz"):
        return True
    bends = any(driver_reads(problem, slope)[name] for slope in "yz" for name in "yz")
    return not (bends or branches(f.__call__, *f.shapes, on=(2, 3)) or stops_gradients(f))


def is_steered(problem: Problem) -> bool:
    """Whether the drift ∂f/∂z depends on u."""
    return any(driver_reads(problem, "z")[name] for name in "yz")


def is_carried(problem: Problem) -> bool:
    """Whether it depends on y, so that u carries itself, as in Burgers' equation."""
    return driver_reads(problem, "z")["y"]


class Greedy(NamedTuple):
    """f at one point, if u were what standing still until T gives."""

    payoff: Scalar
    gain: Scalar  # f − z·∂f/∂z
    given: Float[Array, " q"]  # the drift ∂f/∂z where u is zero
    chosen: Float[Array, " q"]  # what this u adds to that


def greedy(problem: Problem, t: Scalar, x: State, carried: Scalar | None = None) -> Greedy:
    """A `carried` value takes the place of y. u is then all but flat, so the drift is its speed."""
    payoff, gradient = with_gradient(lambda x: terminal(problem, x), x)
    y = payoff if carried is None else carried
    f_x = linearise(problem, t, x, y, problem.z(t, x, finite(gradient))).f_x
    z = problem.z(t, x, finite(gradient) + (problem.T - t) * f_x)
    z = z if carried is None else _FLAT * z
    f, given = linearise(problem, t, x, y, z), linearise(problem, t, x, 0 * y, 0 * z).theta
    # f may be written so that the two parts cancel, as a price and the slope in an inventory do.
    given = jnp.where(jnp.sum((f.theta - given) ** 2) <= jnp.sum(f.theta**2), given, 0.0)
    return Greedy(payoff, finite(f.f - jnp.sum(z * f.theta)), given, f.theta - given)


def is_moderate(y: Array, z: Array) -> Bool[Array, ""]:
    """Whether y and z are small enough that f itself is to blame if it is not finite there."""
    return jnp.all(jnp.abs(y) < _HUGE) & jnp.all(jnp.abs(z) < _HUGE)


def implicit_share(s: Array) -> Array:
    """The weight ω of f at a step's start, for s = Δt·∂f/∂y.

    It makes the step exact for y′ = −y·∂f/∂y. At small s it gives the trapezoid rule, and under a
    stiff decay the implicit Euler rule, which does not oscillate.
    """
    small = jnp.abs(s) < 0.1
    safe = jnp.where(small, 1.0, jnp.minimum(s, 50.0))
    return jnp.where(small, 0.5 - s / 12 + s**3 / 720, 1 / safe - 1 / jnp.expm1(safe))


def is_mended(problem: Problem) -> bool:
    """Whether the fresh pass takes off the steps' errors in the layer along a wall."""
    return has_layer(problem) and is_steered(problem) and problem.system is None
