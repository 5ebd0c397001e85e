"""The time grid: even unless the pilot saw something fast, and through every date."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..equation.problem import Problem
from ..equation.traits import dates_of
from ..noise import MOST_MERGED
from .clock import SAMPLES
from .dates import interpolate, on_dates, repeated, through
from .pilot import Pilot


class Grid(NamedTuple):
    """The times, and those at which the obstacle applies. Any after the N-th are T again."""

    times: Float[Array, " room+1"]
    exercise: Bool[Array, " room+1"]
    N: Int[Array, ""]

    def thinned(self, most: int) -> "Grid":
        """At most so many steps, on nodes of this grid."""
        if most >= len(self.times) - 1:
            return self
        n = jnp.minimum(self.N, most)
        kept = -(-jnp.minimum(jnp.arange(most + 1, dtype=jnp.int32), n) * self.N // n)
        return Grid(self.times[kept], self.exercise[kept], n)

    def row(self, k: Array, thinned: "Grid") -> Array:
        """The last of its nodes that is not after node k."""
        return k if len(thinned.times) == len(self.times) else k * thinned.N // self.N


def make_grid(problem: Problem, pilot: Pilot, N: Array, room: int, times: Array | None) -> Grid:
    """The grid of a run. `times` is the user's own."""
    times = _automatic_times(problem, pilot, N, room) if times is None else times
    if problem.events is not None:
        times = on_dates(times, problem.events.times, problem.T)[0]
    if problem.exercise_times is None:
        return Grid(times, jnp.full(room + 1, problem.obstacle is not None), N)
    return Grid(*on_dates(times, problem.exercise_times, problem.T), N)


def _automatic_times(problem: Problem, pilot: Pilot, N: Array, room: int) -> Array:
    """Through the dates, and through the switches of the coefficients if there is room.

    The coarsest of the three grids must have a node on a switch too.
    """
    T, dates, stride = problem.T, dates_of(problem), jnp.int32(1)
    samples, nodes = jnp.asarray(SAMPLES, T.dtype), jnp.arange(room + 1, dtype=jnp.int32)
    if pilot.switches is not None:
        given = jnp.zeros(0, T.dtype) if dates is None else dates
        most = jnp.minimum(
            jnp.maximum(N // (2 * MOST_MERGED), 2), N // MOST_MERGED - 1 - len(given)
        )
        taken = jnp.concatenate([given, jnp.stack([0 * T, T])])
        switches = pilot.switches.largest(jnp.maximum(most, 0), taken, T)
        dates = jnp.sort(jnp.concatenate([given, switches]))
        stride = jnp.where(jnp.any(switches > 0), MOST_MERGED, stride)
    even = nodes.astype(T.dtype) / N.astype(T.dtype)
    if dates is not None:
        even = through(
            interpolate(dates / T, samples, pilot.clock), N, room, repeated(dates), stride
        )
    times = jnp.where(nodes < N, T * interpolate(even, pilot.clock, samples), T)
    return times if pilot.switches is None else on_dates(times, switches, T)[0]
