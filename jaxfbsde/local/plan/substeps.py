"""How many substeps the dynamics need: as many as make a path insensitive to halving them.

The count does not depend on N, so raising N refines the paths too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import Seed, Stream, noises
from ...equation.problem import Problem, dynamics_of
from ...equation.tracing.analysis import may_jump
from ...equation.tracing.snapshot import Traced
from ...equation.traits import has_controlled_noise, has_exact_paths, has_rough_paths
from ..mover import FEWEST_STEPS, mover_of
from ..scaling import inverse, size

_PATHS = 128
# How far halving the steps may move the paths' ends, as a share of their spread. Where the
# coefficients are smooth most of that distance is noise, and elsewhere it is bias.
_SMOOTH, _ROUGH = 0.06, 0.015
# Times that, if a control moves σ. Holding it costs as much, and bridges add to the probes' noise.
_UNDER_CONTROL = 4
_MOST_SMOOTH, _MOST_ROUGH = 256, 32  # substeps. Rough paths may not meet the test under any.
_MOST_AT_ROOTS = 4  # there the paths stay apart, though their law is soon right
_SPREAD_OF_A_MOVE = 0.2  # a coordinate without noise counts this share of its move as its spread


class Resolution(NamedTuple):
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

    def doubled(last: Resolution) -> Resolution:
        substeps = jnp.maximum(2 * last.substeps, 1)
        return Resolution(substeps, _sensitivity(problem, seed, FEWEST_STEPS * substeps) <= allowed)

    def unfinished(last: Resolution) -> Array:
        return ~last.is_enough & (last.substeps < jnp.where(at_roots, _MOST_AT_ROOTS, most))

    found = lax.while_loop(unfinished, doubled, Resolution(jnp.int32(0), jnp.array(False)))
    # The step for roots is of first order, kinks such as that of √x⁺ included.
    jumps = any(may_jump(fn) for fn in (problem.mu, problem.sigma) if isinstance(fn, Traced))
    return found.substeps, jnp.where(at_roots, jumps, ~found.is_enough | has_rough_paths(problem))


def _sensitivity(problem: Problem, seed: Seed, steps: Int[Array, ""]) -> Scalar:
    """The distance between the ends on this many steps and on twice as many, where it is worst."""
    dt, paths = problem.T / steps.astype(problem.T.dtype), jnp.arange(2 * _PATHS, dtype=jnp.int32)
    mover = mover_of(problem, None, seed, Stream.PILOT)

    def advance(number: Array, t: Scalar, x: Array, dt: Scalar, dw: Array) -> Array:
        def one(path: Array, x: Array, dw: Array) -> Array:
            dynamics = mover.at_random_time(path, number, t, dt).dynamics
            return lax.cond(
                steps > FEWEST_STEPS,
                lambda: dynamics.substep(t, x, dt, dw),
                lambda: dynamics.advance(t, x, dt, dw),
            )

        return jax.vmap(one)(paths[:_PATHS], x, dw)

    def step(k: Array, both: tuple) -> tuple[Float[Array, "paths d"], ...]:
        (coarse, fine), t = both, dt * k.astype(dt.dtype)
        noise = noises(seed, Stream.PILOT, paths, k, problem.audible, dt.dtype)
        first, second = jnp.split(jnp.sqrt(dt / 2) * noise, 2)
        fine = advance(3 * k, t, fine, dt / 2, first)
        fine = advance(3 * k + 1, t + dt / 2, fine, dt / 2, second)
        coarse = advance(3 * k + 2, t, coarse, dt, first + second)
        if problem.boundary is None:
            return coarse, fine
        # μ and σ may be wild outside the domain, so neither path takes a step that leaves it.
        holds = jax.vmap(problem.boundary.holds)
        stay = (holds(coarse) & holds(fine))[:, None]
        return jnp.where(stay, coarse, both[0]), jnp.where(stay, fine, both[1])

    x0 = jnp.broadcast_to(problem.x0, (_PATHS, problem.d))
    coarse, fine = lax.fori_loop(jnp.zeros_like(steps), steps, step, (x0, x0))
    centre = jnp.mean(fine, axis=0)
    spread = size(fine - centre[None], 0)
    silent = spread <= 1e-3 * jnp.abs(centre - problem.x0)
    spread = jnp.where(silent, _SPREAD_OF_A_MOVE * jnp.abs(centre - problem.x0), spread)
    return jnp.max(size(fine - coarse, 0) * inverse(spread))
