"""How hard f acts on u near T, and how far the drift ∂f/∂z may carry the paths."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..ablate import off
from ..dynamics.diffusion import Noise, State
from ..equation.linearised import linearise
from ..equation.problem import Problem
from ..equation.slopes import with_gradient
from ..equation.system import Slopes, Values, components, payoffs, slopes_of
from ..equation.traits import is_convective, is_steered
from ..noise import SEED
from ..scaling import finite, inverse, unit
from .routes import hidden_routes

_STRONG = 30.0  # T·E|∂f/∂z|², above which the first sweep must search
_OUT_OF_SIGHT = 9.0  # so it must if a value of g can carry itself to x0 from three deviations away
_VALUES, _STEPS = 128, 8  # of the characteristics
_FAR = 4.0, 400.0  # widths of the cloud
_BEYOND = 0.05  # of the span of g
_FLAT = 1e-3  # of a slope: enough to keep its direction, which is all that |z| reads


class Steering(NamedTuple):
    """What the pilot saw of it."""

    stiffness: Scalar  # the fastest rate at which f changes u
    usual: Scalar  # E|∂f/∂z|², if u were g
    strength: Scalar  # T times the same, of the part that u adds
    peak: Scalar  # the most that a value of u alone could make it, if u carries itself; or else 0
    span: Float[Array, "2 m"]  # of g
    overturns: Bool[Array, ""]  # without noise, several values of g would carry themselves to x0
    routes: Float[Array, "starts q"] | None  # as from `hidden_routes`

    def hides_modes(self) -> Bool[Array, ""]:
        """Whether there are routes to take."""
        return jnp.array(False) if self.routes is None else jnp.any(self.routes != 0)

    def is_strong(self) -> Bool[Array, ""]:
        """Whether the particles must search for where the drift leads."""
        return (self.strength > _STRONG) | (self.peak > _OUT_OF_SIGHT) | self.hides_modes()


def steering_of(
    problem: Problem, N: Scalar, x: Array, values: Array, gradients: Array, wider: Array
) -> Steering:
    """From g and its gradient at the paths' ends x, and from g on a wider cloud."""
    T, wider, never = problem.T, jnp.where(jnp.isfinite(wider), wider, values), jnp.array(False)
    span = jnp.stack([jnp.min(wider, axis=0), jnp.max(wider, axis=0)])
    z = jax.vmap(functools.partial(slopes_of, problem, T))(x, gradients)
    at = jax.vmap(functools.partial(linearise, problem, T))
    f = at(x, values, z)
    stiffness = jnp.max(jnp.abs(f.f_y))
    usual = finite(jnp.mean(jnp.sum(f.theta**2, axis=1)))
    if not is_steered(problem):
        return Steering(stiffness, usual, 0 * T, 0 * T, span, never, None)
    turns = jax.vmap(functools.partial(_turning, problem, jnp.sqrt(T / N)))(x, z, f.theta)
    stiffness, given = jnp.maximum(stiffness, jnp.max(turns)), at(x, 0 * values, 0 * z).theta

    def squares(theta: Array) -> Float[Array, " paths"]:
        """f may be written so that the two parts cancel, as a price and an inventory's slope do."""
        return T * jnp.minimum(jnp.sum((theta - given) ** 2, axis=1), jnp.sum(theta**2, axis=1))

    strength = jnp.mean(squares(f.theta))
    if not is_convective(problem):
        routes = (
            hidden_routes(problem, SEED, stiffness)
            if components(problem) == 1 and not off("routes")
            else None
        )
        return Steering(stiffness, usual, strength, 0 * T, span, never, routes)
    speeds, (far, arriving) = squares(at(x, wider, _FLAT * z).theta), _from_afar(problem, x)
    span = jnp.stack([jnp.fmin(span[0], jnp.nanmin(far, 0)), jnp.fmax(span[1], jnp.nanmax(far, 0))])
    strength, peak = jnp.maximum(strength, jnp.mean(speeds)), jnp.max(jnp.maximum(speeds, arriving))
    overturns = _overturns(problem, span) if components(problem) == 1 else never
    return Steering(
        stiffness, jnp.maximum(usual, strength / T), strength, peak, span, overturns, None
    )


def _turning(problem: Problem, extent: Scalar, x: State, z: Slopes, theta: Noise) -> Scalar:
    """The rate at which the drift changes, over a step uphill."""
    T = problem.T
    x = problem.advance(T, x, 0 * T, extent * unit(jnp.sum(z, axis=0)))
    y, gradients = with_gradient(functools.partial(payoffs, problem), x)
    there = linearise(problem, T, x, y, slopes_of(problem, T, x, finite(gradients)))
    return finite(jnp.linalg.norm(there.theta - theta) / extent)


def _from_afar(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Values of g far outside the cloud, each with its T·|∂f/∂z|²; or NaN and 0 if too slow.

    Where g is flat about the cloud, nothing nearer would tell of a wave that is on its way.
    """
    T, centre = problem.T, jnp.mean(x, axis=0)
    flat = jnp.zeros((components(problem), problem.q), x.dtype)

    def wave(offset: State) -> tuple[Values, State, Scalar]:
        y = payoffs(problem, centre + offset)
        theta = linearise(problem, T / 2, centre, y, flat).theta
        return y, T * problem.diffuse(T / 2, centre, theta), T * jnp.sum(theta**2)

    def arriving(offset: State) -> tuple[Values, Scalar]:
        way = wave(offset)[1]
        offset = way * jnp.clip((offset @ way) * inverse(way @ way), 0, 1)
        y, way, speed = wave(offset)
        arrives = (way @ offset >= offset @ offset) & jnp.any(offset != 0)
        arrives &= jnp.isfinite(jnp.sum(y) + speed)
        return jnp.where(arrives, y, jnp.nan), jnp.where(arrives, speed, 0.0)

    widths = np.geomspace(*_FAR, len(x)).astype(x.dtype)
    return jax.vmap(arriving)(widths[:, None] * (x - centre[None]))


def _overturns(problem: Problem, span: Float[Array, "2 1"]) -> Bool[Array, ""]:
    """Follow the characteristic of each value from x0, and count those that end on g."""
    dt, flat = problem.T / _STEPS, jnp.zeros((1, problem.q), span.dtype)

    def step(k: Array, now: tuple[State, Values]) -> tuple[State, Values]:
        (x, y), t = now, dt * k.astype(dt.dtype)
        f = linearise(problem, t, x, y, flat)
        return problem.advance(t, x, dt, dt * f.theta), y - dt * f.f

    def is_under(y: Values) -> Bool[Array, " 1"]:
        x, y = lax.fori_loop(jnp.int32(0), jnp.int32(_STEPS), step, (problem.x0, y))
        return y < payoffs(problem, x)

    shares = jnp.linspace(-_BEYOND, 1 + _BEYOND, _VALUES, dtype=span.dtype)
    under = jax.vmap(is_under)(span[0] + shares[:, None] * jnp.ptp(span))
    return jnp.sum(under[1:] != under[:-1]) > 1
