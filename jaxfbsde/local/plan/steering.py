"""How far the drift ∂f/∂z may carry the paths, if it depends on u."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ...equation.problem import Problem, State, terminal
from ..linearised import greedy, is_carried, is_steered, linearise
from ..scaling import inverse, size

_STRONG = 30.0  # T·E|∂f/∂z|², above which the first sweep must search
_OUT_OF_SIGHT = 9.0  # so it must if a value of g can carry itself to x0 from three deviations away
_VALUES, _STEPS = 128, 8  # of the characteristics
_FAR = 4.0, 400.0  # widths of the cloud
_BEYOND = 0.05  # of the span of g


class Steering(NamedTuple):
    """What the pilot saw of it."""

    strength: Scalar  # T·E|∂f/∂z|², of the part that u adds
    peak: Scalar  # the most that a value of u alone could make it, if u carries itself; or else 0
    stake: Scalar  # the size of g, and of what the greedy drift earns
    span: Float[Array, "2"]  # of g
    overturns: Bool[Array, ""]  # without noise, several values of g would carry themselves to x0

    def is_strong(self) -> Bool[Array, ""]:
        """Whether the particles must search for where it leads."""
        return (self.strength > _STRONG) | self.is_wave()

    def is_wave(self) -> Bool[Array, ""]:
        """Whether they must because u carries itself."""
        return self.peak > _OUT_OF_SIGHT


def steering_of(problem: Problem, x: Array, values: Array, wider: Array) -> Steering:
    """`values` holds g at the paths' ends x, and `wider` holds it on a wider cloud."""
    T, wider = problem.T, jnp.where(jnp.isfinite(wider), wider, values)
    span, never = jnp.stack([jnp.min(wider), jnp.max(wider)]), jnp.array(False)
    if not is_steered(problem):
        return Steering(0 * T, 0 * T, 0 * T, span, never)
    at = jax.vmap(functools.partial(greedy, problem, T / 2))
    _, gains, _, drifts = at(x)
    stake = T * size(gains) + size(values - jnp.mean(values)) + size(values)
    strength = T * jnp.mean(jnp.sum(drifts**2, axis=1))
    if not is_carried(problem):
        return Steering(strength, 0 * T, stake, span, never)
    squares, (far, speeds) = T * jnp.sum(at(x, wider).chosen ** 2, axis=1), _from_afar(problem, x)
    strength = jnp.maximum(strength, jnp.mean(squares))
    span = jnp.stack([jnp.fmin(span[0], jnp.nanmin(far)), jnp.fmax(span[1], jnp.nanmax(far))])
    peak = jnp.maximum(jnp.max(squares), jnp.max(speeds))
    return Steering(strength, peak, stake, span, _overturns(problem, span))


def _from_afar(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Values of g far outside the cloud, each with its T·|∂f/∂z|²; or NaN and 0 if too slow.

    Where g is flat about the cloud, nothing nearer would tell of a wave that is on its way.
    """
    T, centre, flat = problem.T, jnp.mean(x, axis=0), jnp.zeros(problem.q, x.dtype)

    def wave(offset: State) -> tuple[Scalar, State, Scalar]:
        y = terminal(problem, centre + offset)
        theta = linearise(problem, T / 2, centre, y, flat).theta
        return y, T * problem.diffuse(T / 2, centre, theta), T * jnp.sum(theta**2)

    def arriving(offset: State) -> tuple[Scalar, Scalar]:
        way = wave(offset)[1]
        offset = way * jnp.clip((offset @ way) * inverse(way @ way), 0, 1)
        y, way, speed = wave(offset)
        arrives = (way @ offset >= offset @ offset) & jnp.any(offset != 0) & jnp.isfinite(y + speed)
        return jnp.where(arrives, y, jnp.nan), jnp.where(arrives, speed, 0.0)

    widths = np.geomspace(*_FAR, len(x)).astype(x.dtype)
    return jax.vmap(arriving)(widths[:, None] * (x - centre[None]))


def _overturns(problem: Problem, span: Float[Array, "2"]) -> Bool[Array, ""]:
    """Follow the characteristic of each value from x0, and count those that end on g."""
    dt, flat = problem.T / _STEPS, jnp.zeros(problem.q, span.dtype)

    def step(k: Array, now: tuple[State, Scalar]) -> tuple[State, Scalar]:
        (x, y), t = now, dt * k.astype(dt.dtype)
        f = linearise(problem, t, x, y, flat)
        return problem.advance(t, x, dt, dt * f.theta), y - dt * f.f

    def is_under(y: Scalar) -> Bool[Array, ""]:
        x, y = lax.fori_loop(jnp.int32(0), jnp.int32(_STEPS), step, (problem.x0, y))
        return y < terminal(problem, x)

    shares = jnp.linspace(-_BEYOND, 1 + _BEYOND, _VALUES, dtype=span.dtype)
    under = jax.vmap(is_under)(span[0] + shares * jnp.ptp(span))
    return jnp.sum(under[1:] != under[:-1]) > 1
