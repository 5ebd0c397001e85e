"""How hard f acts on u near T, and how far the drift ∂f/∂z may carry the paths."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..dynamics.diffusion import Noise, State
from ..equation.linearised import linearise
from ..equation.problem import Problem
from ..equation.slopes import with_gradient
from ..equation.system import Slopes, Values, components, payoffs, slopes_of
from ..equation.traits import driver_reads, is_convective, is_steered
from ..noise import SEED
from ..scaling import finite, inverse, size, unit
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
    level: Values  # the mean of g
    stake: Scalar  # the size of g, and of what the greedy drift earns
    overturns: Bool[Array, ""]  # without noise, several values of g would carry themselves to x0
    routes: Float[Array, "starts q"] | None  # as from `hidden_routes`

    def hides_modes(self) -> Bool[Array, ""]:
        """Whether there are routes to take."""
        return jnp.array(False) if self.routes is None else jnp.any(self.routes != 0)

    def is_strong(self) -> Bool[Array, ""]:
        """Whether the particles must search for where the drift leads."""
        return (self.strength > _STRONG) | self.is_wave() | self.hides_modes()

    def is_wave(self) -> Bool[Array, ""]:
        """Whether they must because u carries itself."""
        return self.peak > _OUT_OF_SIGHT


class Greedy(NamedTuple):
    """f at one point, if u were what standing still until T gives."""

    payoffs: Values
    gain: Values  # f − z·∂f/∂z
    given: Noise  # the drift ∂f/∂z where u is zero
    chosen: Noise  # what this u adds to that


def greedy(problem: Problem, t: Scalar, x: State, carried: Values | None = None) -> Greedy:
    """A `carried` value takes the place of y. u is then all but flat, so the drift is its speed."""
    values, gradients = with_gradient(functools.partial(payoffs, problem), x)
    y, gradients = values if carried is None else carried, finite(gradients)
    if driver_reads(problem)["x"]:
        gradients += (problem.T - t) * linearise(
            problem, t, x, y, slopes_of(problem, t, x, gradients)
        ).f_x
    z = slopes_of(problem, t, x, gradients) * (1 if carried is None else _FLAT)
    f, given = linearise(problem, t, x, y, z), linearise(problem, t, x, 0 * y, 0 * z).theta
    # f may be written so that the two parts cancel, as a price and the slope in an inventory do.
    given = jnp.where(jnp.sum((f.theta - given) ** 2) <= jnp.sum(f.theta**2), given, 0.0)
    return Greedy(values, finite(f.f - z @ f.theta), given, f.theta - given)


def steering_of(
    problem: Problem, N: Scalar, x: Array, values: Array, gradients: Array, wider: Array
) -> Steering:
    """From g and its gradient at the paths' ends x, and from g on a wider cloud."""
    T, wider = problem.T, jnp.where(jnp.isfinite(wider), wider, values)
    span, level = jnp.stack([jnp.min(wider, 0), jnp.max(wider, 0)]), jnp.mean(values, axis=0)
    z = jax.vmap(functools.partial(slopes_of, problem, T))(x, gradients)
    f = jax.vmap(functools.partial(linearise, problem, T))(x, values, z)
    stiffness, usual = jnp.max(jnp.abs(f.f_y)), finite(jnp.mean(jnp.sum(f.theta**2, axis=1)))
    found = Steering(stiffness, usual, 0 * T, 0 * T, span, level, 0 * T, jnp.array(False), None)
    if not is_steered(problem):
        return found

    turns = jax.vmap(functools.partial(_turning, problem, jnp.sqrt(T / N)))(x, z, f.theta)
    at = jax.vmap(functools.partial(greedy, problem, T / 2))
    _, gains, _, drifts = at(x)
    found = found._replace(
        stiffness=jnp.maximum(stiffness, jnp.max(turns)),
        strength=T * jnp.mean(jnp.sum(drifts**2, axis=1)),
        stake=T * size(gains) + size(values - level[None]) + size(values),
    )
    is_scalar = components(problem) == 1
    if not is_convective(problem):
        return found._replace(
            routes=hidden_routes(problem, SEED, found.stiffness) if is_scalar else None
        )

    speeds, (far, arriving) = T * jnp.sum(at(x, wider).chosen ** 2, 1), _from_afar(problem, x)
    span = jnp.stack([jnp.fmin(span[0], jnp.nanmin(far, 0)), jnp.fmax(span[1], jnp.nanmax(far, 0))])
    strength = jnp.maximum(found.strength, jnp.mean(speeds))
    return found._replace(
        usual=jnp.maximum(usual, strength / T),
        strength=strength,
        peak=jnp.max(jnp.maximum(speeds, arriving)),
        span=span,
        overturns=_overturns(problem, span) if is_scalar else found.overturns,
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
