"""The three grids of the fresh paths, for Richardson's extrapolation in Δt.

Every path is walked three times with the same noise: on the grid, on every second node and on every
fourth. The first two give an extrapolation in Δt, and the third tells how far to trust it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..equation.problem import Problem, dynamics_of
from ..equation.ramps import jumps_in_y
from ..equation.traits import has_controlled_noise, jump_sources
from ..plan.grid import Grid
from ..scaling import inverse

LEVELS = 3
_AT_WALLS = 1.0  # times the last change over √N: the least that is allowed for the next term


def level_nodes(problem: Problem, grid: Grid) -> Bool[Array, "levels N+1"]:
    """Every node, every second and every fourth. Each level keeps the ends and the given dates."""
    k = jnp.arange(len(grid.times), dtype=jnp.int32)
    kept = (k == 0) | (k >= grid.N)
    if problem.exercise_times is not None:
        kept |= grid.exercise
    if problem.events is not None:
        kept |= problem.events.fall_on(grid.times)
    since = k - lax.cummax(jnp.where(kept, k, 0))
    return since % (2 ** np.arange(LEVELS, dtype=np.int32))[:, None] == 0


def time_order(problem: Problem) -> int:
    """That of the forward step, or 1 with ramps in f, walls, jumps, held controls or stops."""
    american = problem.obstacle is not None and problem.exercise_times is None
    is_cut = problem.boundary is not None or bool(jump_sources(problem))
    is_cut = is_cut or has_controlled_noise(problem)
    return 1 if american or is_cut or jumps_in_y(problem) else dynamics_of(problem).order


class Extrapolation(NamedTuple):
    """y + weight·(y − coarser y) removes the leading error in Δt, at the two finer levels."""

    weights: Float[Array, "2"]
    possible: Bool[Array, "2"]


def extrapolation(problem: Problem, grid: Grid, order: int) -> Extrapolation:
    """The weights for the levels' actual step lengths, since N need not divide by four."""
    nodes = level_nodes(problem, grid)
    k = jnp.minimum(jnp.arange(nodes.shape[1], dtype=jnp.int32), grid.N).astype(problem.x0.dtype)[
        None
    ]
    lengths = jnp.diff(lax.cummax(jnp.where(nodes, k, 0), axis=1), axis=1)
    errors = jnp.sum(lengths ** (order + 1), axis=1)
    return Extrapolation(errors[:-1] * inverse(jnp.diff(errors)), jnp.diff(errors) > 0)


def next_term(problem: Problem, N: Array) -> Scalar | None:
    """At a wall it is of order 3/2, and the coarsest grid is often too coarse to show it."""
    return None if problem.boundary is None else _AT_WALLS * lax.rsqrt(N.astype(problem.x0.dtype))


def overlap(problem: Problem) -> Scalar | None:
    """The best control to hold for a step is O(Δt) from the policy, so the probes find a gap cΔt².

    That is an error in time, and the grids find it too: it adds 6cΔt² to `time_error`.
    """
    return jnp.asarray(1 / 6, problem.x0.dtype) if has_controlled_noise(problem) else None
