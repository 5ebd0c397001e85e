"""What the pilot learns of the walls, the dates and the jumps, from its cloud at T."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..dynamics.diffusion import State
from ..dynamics.outcome import amount
from ..dynamics.walls import Absorbing, Boundary
from ..equation.problem import Problem, driving_part, dynamics_of
from ..equation.slopes import has_gradient, with_gradient
from ..equation.system import Values, payoffs
from ..equation.traits import jump_sources
from ..noise import Seed, Stream, noises
from ..scaling import finite, inverse
from .edges import has_jumps

# The tries for a jump in each step: one for every so many jumps up to T, and nearly one more. The
# count does not depend on N. At N = 32 a try on the coarsest grid has at most an even chance.
_JUMPS_PER_TRY, _MOST_TRIES = 4.0, 256
_RATE_TIMES = 64  # at which the rate is looked at, at the least
_EXIT_PATHS, _EXIT_TIMES = 64, np.append(0, np.geomspace(1e-6, 1, 96))
_CORNER = 0.1  # of the spread of g: a smaller mismatch counts as none
_SILENT = 0.1  # of its spread: the noise of a wall that paths only drift toward


class Survey(NamedTuple):
    """None stands for what the problem does not have."""

    wall_noise: Float[Array, " m"] | None  # of each wall's entry in unit time, close to that wall
    breaks: Bool[Array, ""] | None  # u jumps in x just before a date
    has_corner: Bool[Array, ""]  # g does not meet the value of an absorbing wall
    least: Scalar  # u is never under both this and g, or −∞ if that is not known
    unseen: Array  # the most that a wall or a date pays, on a far wider cloud
    paid: Array  # about the most that they pay one path in all
    exit_rate: Scalar  # at which paths from deep inside the domain reach a wall


def survey(
    problem: Problem, seed: Seed, x: Float[Array, "paths d"], wider: Float[Array, "paths d"]
) -> Survey:
    """x holds the ends of some paths, and `wider` a cloud that reaches past the walls."""
    boundary, events, jumps = problem.boundary, problem.events, problem.jumps
    points, zero = jnp.concatenate([x, wider]), jnp.zeros_like(problem.T)
    times = problem.T * (jnp.arange(len(points), dtype=x.dtype) * 0.618034 % 1)

    def sampled(given: object, times: Array = times) -> Array:
        return finite(jax.vmap(lambda t, x: jnp.ravel(amount(given, t, x)))(times, points))

    ends, payments, unseen, paid = [zero + jnp.inf], [zero], zero, zero
    if isinstance(boundary, Absorbing):
        ends += [jnp.min(values := sampled(boundary.value))]
        rises = finite(values - jax.vmap(functools.partial(payoffs, problem))(points))
        unseen = jnp.max(
            jnp.abs(rises), 0, where=~jax.vmap(boundary.holds)(points)[:, None], initial=0
        )
        paid = jnp.max(jnp.abs(rises[: len(x)]), axis=0)
    elif (flux := getattr(boundary, "flux", None)) is not None:
        payments += [jnp.min(values := sampled(flux))]
        paid = jnp.where(jnp.any(values != 0), jnp.inf, zero)  # no count of the hits is at hand
    if events is not None and events.ends is not None:
        ends += [zero]
    if events is not None and events.pay is not None:
        payments += [jnp.min(values := sampled(events.pay, jax.vmap(events.coming)(times)))]
        unseen = jnp.maximum(unseen, jnp.ptp(values, axis=0))
        paid += len(events.times) * jnp.max(jnp.abs(values[: len(x)]), axis=0)
    if jumps is not None and jumps.term is not None:
        payments += [jnp.min(sampled(lambda t, x: jumps.valued(t, x, 0 * payoffs(problem, x))))]
    return Survey(
        None if boundary is None else _wall_noise(problem, boundary, x),
        None if events is None else _breaks(problem, x),
        _has_corner(problem, x),
        jnp.where(jnp.min(jnp.stack(payments)) < 0, -jnp.inf, jnp.min(jnp.stack(ends))),
        unseen,
        paid,
        zero if boundary is None else _exit_rate(problem, boundary, seed, x),
    )


def try_count(problem: Problem, x: Float[Array, "paths d"]) -> Int[Array, ""] | None:
    """For the highest rate on the way from x0 to these points."""
    if not (sources := jump_sources(problem)):
        return None

    def rate(share: Scalar, end: State) -> Scalar:
        point = problem.x0 + jnp.sqrt(share) * (end - problem.x0)
        return jnp.stack([source.intensity(share * problem.T, point) for source in sources])

    count = max(len(x), _RATE_TIMES)
    shares, ends = jnp.linspace(0, 1, count, dtype=x.dtype), jnp.resize(x, (count, problem.d))
    peak = jnp.max(finite(jax.vmap(rate)(shares, ends)))
    wanted = jnp.ceil(problem.T * peak / _JUMPS_PER_TRY + 0.75)
    return jnp.clip(wanted, 1, _MOST_TRIES).astype(jnp.int32)


def _exit_rate(problem: Problem, boundary: Boundary, seed: Seed, x: Array) -> Scalar:
    """The chance of reaching a wall by T, over the mean time before that, from the deepest point.

    The steps grow with the time, so they suit a domain of any size.
    """
    points = jnp.concatenate([problem.x0[None], jnp.mean(x, axis=0, keepdims=True), x])
    depths = jax.vmap(boundary.depths)(points)
    depths = jnp.min(depths * inverse(jnp.max(finite(depths), axis=0))[None], axis=1)
    dynamics, paths = dynamics_of(problem), jnp.arange(_EXIT_PATHS, dtype=jnp.int32)
    times = problem.T * jnp.asarray(_EXIT_TIMES, x.dtype)

    def step(state: tuple, k: Array) -> tuple[tuple, Scalar]:
        (x, is_inside), dt = state, times[k + 1] - times[k]
        dw = jnp.sqrt(dt) * noises(seed, Stream.EXITS, paths, k, problem.driving, x.dtype)
        x = jax.vmap(dynamics.substep, (None, 0, None, 0))(times[k], x, dt, dw)
        goes_on = is_inside & jax.vmap(boundary.holds)(x)
        return (x, goes_on), dt * jnp.mean(is_inside.astype(dt.dtype))

    deepest = points[jnp.argmax(jnp.where(jnp.isnan(depths), -jnp.inf, depths))]
    start = jnp.broadcast_to(deepest, (_EXIT_PATHS, problem.d)), jnp.ones(_EXIT_PATHS, bool)
    (_, is_inside), lived = lax.scan(step, start, jnp.arange(len(times) - 1, dtype=jnp.int32))
    rate = jnp.mean((~is_inside).astype(x.dtype)) / jnp.sum(lived)
    return rate if boundary.has_layer else rate / 2  # a mirror bears steps that are twice as long


def _wall_noise(problem: Problem, boundary: Boundary, x: Array) -> Float[Array, " m"]:
    depths = jax.vmap(boundary.depths)(x)

    def noise(wall: Array, nearest: State) -> Scalar:
        normal = jax.grad(lambda x: boundary.depths(x)[wall])(nearest)
        return jnp.linalg.norm(driving_part(problem, problem.z(problem.T / 2, nearest, normal)))

    found = jax.vmap(noise)(jnp.arange(depths.shape[1]), x[jnp.argmin(depths, axis=0)])
    spread = jnp.maximum(jnp.std(depths, axis=0), jnp.abs(boundary.depths(problem.x0) - depths[0]))
    return jnp.where(finite(found) > 0, found, _SILENT * spread / jnp.sqrt(problem.T))


def _has_corner(problem: Problem, x: Float[Array, "paths d"]) -> Bool[Array, ""]:
    """Step from each point to its nearest wall, and compare the two there."""
    if not isinstance(boundary := problem.boundary, Absorbing):
        return jnp.array(False)

    def mismatch(x: State) -> Values:
        depths, normals = boundary.depths(x), boundary.normals(x)
        squares = jnp.sum(normals**2, axis=1)
        wall = jnp.argmin(jnp.where(squares > 0, depths**2 / squares, jnp.inf))
        foot = x - depths[wall] * normals[wall] / squares[wall]
        is_close = jnp.abs(boundary.depths(foot)[wall]) < _CORNER * depths[wall]
        found = jnp.abs(amount(boundary.value, problem.T, foot) - payoffs(problem, foot))
        return jnp.where(is_close, found, jnp.nan)

    spread = jnp.std(jax.vmap(functools.partial(payoffs, problem))(x), axis=0)
    return jnp.any(jnp.nanmean(lax.map(mismatch, x, batch_size=16), axis=0) > _CORNER * spread)


def _breaks(problem: Problem, x: Array) -> Bool[Array, ""]:
    """g stands in for u after the middle date."""
    events = problem.events
    assert events is not None

    def before(x: State) -> Values:
        moved, outcome = events.passed(problem.boundary, events.times[len(events.times) // 2], x)
        return outcome.worth(payoffs(problem, moved))

    if events.ends is not None or not has_gradient(before, problem.x0):
        return jnp.array(True)
    values, gradients = jax.vmap(lambda x: with_gradient(before, x))(x)
    return has_jumps(before, x, values, finite(gradients))
