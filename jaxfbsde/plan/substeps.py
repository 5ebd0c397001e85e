"""How many substeps the dynamics need: as many as make a path insensitive to halving them.

The count does not depend on N, so raising N refines the paths too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..dynamics.diffusion import Noise, State
from ..equation.problem import Problem, dynamics_of
from ..equation.schedules import windowed
from ..equation.traits import has_controlled_noise, has_exact_paths, has_rough_paths
from ..equation.transition import FEWEST_STEPS, Resolution, Transition
from ..noise import Seed, Stream, noises
from ..scaling import inverse, size
from ..tracing.analysis import may_jump
from ..tracing.snapshot import Traced

_PATHS = 128
# How far halving the steps may move the paths' ends, as a share of their spread. Where the
# coefficients are smooth most of that distance is noise, and elsewhere it is bias.
_SMOOTH, _ROUGH = 0.06, 0.015
# Times that, if a control moves σ. Holding it costs as much, and bridges add to the probes' noise.
_UNDER_CONTROL = 4
_MOST_SMOOTH, _MOST_ROUGH = 256, 32  # substeps. Rough paths may not meet the test under any.
_MOST_AT_ROOTS = 4  # there the paths stay apart, though their law is soon right
_SPREAD_OF_A_MOVE = 0.2  # a coordinate without noise counts this share of its move as its spread


class _Search(NamedTuple):
    """The substeps, and whether they met the test."""

    substeps: Int[Array, ""]
    is_enough: Bool[Array, ""]


def resolve(problem: Problem, seed: Seed) -> tuple[Int[Array, ""] | None, Bool[Array, ""]]:
    """The substeps, and whether the error of the paths may fall as slowly as √Δt."""
    if problem.forward is not None or has_exact_paths(problem):
        return None, jnp.array(False)
    allowed, most = (_ROUGH, _MOST_ROUGH) if has_rough_paths(problem) else (_SMOOTH, _MOST_SMOOTH)
    allowed *= _UNDER_CONTROL if has_controlled_noise(problem) else 1
    at_roots = dynamics_of(problem).has_roots()

    def doubled(last: _Search) -> _Search:
        substeps = jnp.maximum(2 * last.substeps, 1)
        return _Search(substeps, _sensitivity(problem, seed, FEWEST_STEPS * substeps) <= allowed)

    def unfinished(last: _Search) -> Array:
        return ~last.is_enough & (last.substeps < jnp.where(at_roots, _MOST_AT_ROOTS, most))

    found = lax.while_loop(unfinished, doubled, _Search(jnp.int32(0), jnp.array(False)))
    # The step for roots is of first order, kinks such as that of √x⁺ included.
    jumps = any(may_jump(fn) for fn in (problem.mu, problem.sigma) if isinstance(fn, Traced))
    return found.substeps, jnp.where(at_roots, jumps, ~found.is_enough | has_rough_paths(problem))


def _sensitivity(problem: Problem, seed: Seed, steps: Int[Array, ""]) -> Scalar:
    """The distance between the ends on this many steps and on twice as many, where it is worst."""
    dt, paths = problem.T / steps.astype(problem.T.dtype), jnp.arange(_PATHS, dtype=jnp.int32)
    transition = Transition(problem, Resolution(None, None), seed, Stream.PILOT)

    def turn(i: Array, both: Float[Array, "2 paths d"]) -> Array:
        """Of every three, two move the fine paths and one the coarse."""
        k, place = jnp.divmod(i, 3)
        which, t = place // 2, dt * (k.astype(dt.dtype) + (place == 1).astype(dt.dtype) / 2)
        halves = noises(seed, Stream.PILOT, jnp.arange(2 * _PATHS), k, problem.driving, dt.dtype)
        first, second = jnp.split(jnp.sqrt(dt / 2) * halves, 2)
        dw = jnp.where(place != 1, first, 0.0) + jnp.where(place != 0, second, 0.0)
        length = jnp.where(which == 1, dt, dt / 2)

        def one(path: Array, x: State, dw: Noise) -> State:
            dynamics, reading = dynamics_of(problem), transition.random_time(path, i, t, length)
            dynamics = dynamics if dynamics.keeps_own_time else windowed(dynamics, reading, reading)
            return dynamics.substep(t, x, length, dw)

        return both.at[which].set(jax.vmap(one)(paths, both[which], dw))

    def step(k: Array, both: Array) -> Array:
        moved = lax.fori_loop(3 * k, 3 * k + 3, turn, both)
        if problem.boundary is None:
            return moved
        # μ and σ may be wild outside the domain, so neither path takes a step that leaves it.
        stay = jnp.all(jax.vmap(jax.vmap(problem.boundary.holds))(moved), axis=0)
        return jnp.where(stay[:, None], moved, both)

    x0 = jnp.broadcast_to(problem.x0, (2, _PATHS, problem.d))
    fine, coarse = lax.fori_loop(jnp.zeros_like(steps), steps, step, x0)
    centre = jnp.mean(fine, axis=0)
    spread = size(fine - centre[None], 0)
    is_still = spread <= 1e-3 * jnp.abs(centre - problem.x0)
    spread = jnp.where(is_still, _SPREAD_OF_A_MOVE * jnp.abs(centre - problem.x0), spread)
    return jnp.max(size(fine - coarse, 0) * inverse(spread))
