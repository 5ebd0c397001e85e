"""The time grid: even unless the pilot saw something fast, and through every date."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.noise import MOST_MERGED
from ...core.paths import uniform_grid
from ...equation.problem import Problem
from ...equation.traits import dates_of, driver_reads
from ...runtime.arrays import xp
from ..linearised import is_carried
from ..scaling import finite, inverse
from .dates import on_dates, repeated, through
from .pilot import Pilot, source_profile

# Fractions of T at which the pilot samples f: even in the middle, geometric toward both ends.
SAMPLES = np.concatenate(
    [
        [0],
        np.geomspace(1e-7, 0.04, 48),
        np.linspace(0.05, 0.95, 91),
        1 - np.geomspace(0.04, 1e-4, 16),
        [1],
    ]
)
_SLOW = 0.25  # a time scale longer than this fraction of T needs no extra steps
_GRADING = 0.75  # how fast the time scale may grow with the distance from a fast event
_JUMP_SCALE = 0.01  # of T: the time scale assumed just before a jump in g
_CORNER_SCALE = 0.03  # the same, if g only fails to meet a wall's value
_SHORTEST = 1e-3  # of T: float32 cannot place shorter steps just before T


class Grid(NamedTuple):
    """The times, and those of them at which the obstacle applies."""

    times: Float[Array, " N+1"]
    exercise: Bool[Array, " N+1"]


def make_grid(problem: Problem, pilot: Pilot, N: int, times: Float[Array, " N+1"] | None) -> Grid:
    """The grid of a run. `times` is the user's own."""
    times = _automatic_times(problem, pilot, N) if times is None else times
    T = problem.T
    if problem.events is not None:
        times = on_dates(times, problem.events.times, T)[0]
    if problem.exercise_times is None:
        return Grid(times, xp.full(N + 1, problem.obstacle is not None))
    times, nearest = on_dates(times, problem.exercise_times, T)
    return Grid(times, xp.placed(xp.zeros(N + 1, bool), nearest, True))


def _automatic_times(problem: Problem, pilot: Pilot, N: int) -> Float[Array, " N+1"]:
    """Through the dates, and through the switches of the coefficients if there is room.

    The coarsest of the three grids must have a node on a switch too.
    """
    T, dates, stride = problem.T, dates_of(problem), 1
    samples, effort = xp.asarray(SAMPLES, T.dtype), _effort(problem, pilot)
    if pilot.switches is not None:
        given = xp.zeros(0, T.dtype) if dates is None else dates
        room = max(min(max(N // (2 * MOST_MERGED), 2), N // MOST_MERGED - 1 - len(given)), 0)
        switches = pilot.switches.largest(room, xp.concatenate([given, xp.stack([0 * T, T])]), T)
        dates = xp.sort(xp.concatenate([given, switches]))
        stride = xp.where(xp.any(switches > 0), MOST_MERGED, 1)
    even = uniform_grid(xp.ones_like(T), N)
    if dates is not None:
        even = through(xp.interp(dates / T, samples, effort), N, repeated(dates), stride)
    times = xp.placed(T * xp.interp(even, effort, samples), -1, T)
    return times if pilot.switches is None else on_dates(times, switches, T)[0]


def _effort(problem: Problem, pilot: Pilot) -> Float[Array, " samples"]:
    """The share of the steps to spend before each sample time.

    Steps are in proportion to the local time scale. That does not depend on N, so halving the
    steps halves each of them, as extrapolation assumes.
    """
    T = problem.T
    samples = xp.asarray(SAMPLES, T.dtype)
    widths, middles = xp.diff(samples), (samples[1:] + samples[:-1]) / 2
    rates = xp.zeros_like(widths)
    used = driver_reads(problem)
    if used["t"] or used["x"]:
        source = T * source_profile(problem, pilot.level, pilot.noise, T * samples)
        changes = finite(xp.abs(xp.diff(source)))
        # Only a change that matters beside u counts.
        size = pilot.size + xp.sum(finite(xp.abs(source[1:] + source[:-1])) * widths) / 2
        changes -= 16 * xp.finfo(T.dtype).eps * finite(xp.abs(source[1:]))
        rates = xp.sqrt(xp.maximum(changes, 0) * inverse(size) / widths)
    at_end = xp.maximum(T * pilot.stiffness, xp.where(pilot.jumps, 1 / _JUMP_SCALE, 0.0))
    if pilot.survey is not None:
        at_end = xp.maximum(at_end, xp.where(pilot.survey.has_corner, 1 / _CORNER_SCALE, 0.0))
    rates = xp.placed(rates, -1, xp.maximum(rates[-1], finite(at_end)))
    if is_carried(problem):  # a front may form beside x0
        rates = xp.placed(rates, 0, xp.maximum(rates[0], finite(pilot.steering.strength)))
    rates = xp.where(middles > 0.01, xp.minimum(rates, 1 / _SHORTEST), rates)
    scales = 1 / xp.maximum(rates, 1 / _SLOW)
    scales = xp.min(scales[None] + _GRADING * xp.abs(middles[None] - middles[:, None]), axis=1)
    effort = xp.concatenate([xp.zeros(1, T.dtype), xp.cumsum(widths / scales)])
    return effort / effort[-1]
