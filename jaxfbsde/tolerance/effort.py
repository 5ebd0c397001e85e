"""The sizes with which `solve_to` begins. A second fit is dear, so the first should do."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..equation.problem import Problem, dynamics_of, lowered
from ..equation.traits import (
    driver_reads,
    fewest_steps,
    has_controlled_noise,
    has_exact_paths,
    value_shape,
)
from ..plan.clock import SAMPLES
from ..plan.pilot import Pilot
from ..regression.trend import has_full_form
from ..schemes.local import LocalRegression

# The work of a fit is particles × steps × (d + ridges), and that of a pass is
# paths × steps × (d + _OVERHEAD). These amounts take some seconds.
_FIT_WORK, _PASS_WORK = 8e6, 6e6
_OVERHEAD = 16  # what a path costs apart from its coordinates, in coordinates
_HESSIAN_COPIES = 3  # of a step, if a control moves σ
_FIRST_STEPS, _FIRST_ANCHORS, _LEAST_PARTICLES, _MOST_PARTICLES = 32, 48, 256, 8192
# A finer tolerance than this gets twice the work, and on a narrow problem or a graded grid twice
# the steps.
_FINE_RTOL, _NARROW = 3e-3, 34
_GRADED = 10  # the longest step over the shortest
# In so few dimensions, and under this tolerance, fast dynamics need steps far more than particles.
_FEW, _FAIR_RTOL, _FEW_PARTICLES = 4, 1e-2, 1024
# The coarse grids could not follow a strong drift, so it gets twice the steps. In more dimensions
# than this, that would leave too few particles to fit a quadratic. Without one the first fit is
# thrown away, so at any tolerance it gets the first of these counts that is enough.
_WIDEST_DRIVEN, _DRIVEN_PARTICLES = 128, (256, 512, 1024)
# A fine tolerance on a nonlinear f may need a ridge for each dimension. With this many seconds
# allowed, and if this many ridges are enough, they are there from the start.
_LEISURE, _RICH_ANCHORS = 100, 128
_LEAP_PARTICLES, _LEAP_ANCHORS, _LEAP_STEPS = 512, 16, 16


class Effort(NamedTuple):
    """The size of one fit."""

    particles: int
    anchors: int
    N: int

    def work(self) -> float:
        """In proportion to the time of a sweep."""
        return self.particles * self.N * (self.anchors + _FIRST_ANCHORS)

    def finer(self, N: int) -> "Effort":
        """A multiple of its steps that is at least N, paid for with fewer particles."""
        factor, least = math.ceil(N / self.N), min(self.particles, _FEW_PARTICLES)
        particles = _power_of_two(self.particles / factor, least, self.particles)
        return self._replace(particles=particles, N=factor * self.N)


def first_effort(
    problem: Problem, rtol: float, seconds: float, scheme: LocalRegression | None, pilot: Pilot
) -> Effort:
    """From what the pilot saw."""
    steps = np.diff(np.interp(np.linspace(0, 1, _FIRST_STEPS + 1), pilot.clock, SAMPLES))
    substeps = pilot.resolution.substeps
    d = _dimension(problem)
    is_strong = bool(pilot.steering.is_strong())
    is_stiff = substeps is not None and int(substeps) > 1 and not pilot.is_rough
    is_stiff = is_stiff and not dynamics_of(lowered(problem)).has_roots()  # a root has its own
    is_small, is_graded = rtol < _FAIR_RTOL and d <= _FEW, steps.max() > _GRADED * steps.min()
    is_fine = rtol < _FINE_RTOL and (d < _NARROW or is_graded)
    is_driven = rtol < _FAIR_RTOL and is_strong and d <= _WIDEST_DRIVEN
    N, most = _FIRST_STEPS, _MOST_PARTICLES
    if not pilot.jumps:  # or a path's variance falls only as √Δt, and paths are the better buy
        if is_small and (is_stiff or pilot.transform.bends_values()):
            N, most = 4 * N, _FEW_PARTICLES * d
        elif is_fine or is_driven or (is_small and not has_exact_paths(lowered(problem))):
            N = 2 * N
    enough = [count for count in _DRIVEN_PARTICLES if is_strong and has_full_form(count, d)]
    least = min(enough, default=_LEAST_PARTICLES)
    return plain_effort(problem, rtol, seconds, scheme, N, least, most)


def plain_effort(
    problem: Any,
    rtol: float,
    seconds: float,
    scheme: LocalRegression | None,
    N: int = _FIRST_STEPS,
    least: int = _LEAST_PARTICLES,
    most: int = _MOST_PARTICLES,
) -> Effort:
    """About N steps, and as many particles as the work allows, from `least` to `most`."""
    if isinstance(problem, Problem) and (dates := fewest_steps(problem)):
        N = 4 * dates * max(round(N / (4 * dates)), 1)
    d, fine = getattr(problem, "d", 1), rtol < _FINE_RTOL
    anchors, work = min(_FIRST_ANCHORS, 12 * d), _FIT_WORK if fine else _FIT_WORK / 2
    particles = _power_of_two(
        work / (_dimension(problem) + anchors) / N / _copies(problem), least, most
    )
    particles = (scheme and scheme.fit_particles) or particles
    if fine and seconds >= _LEISURE and anchors < (each := d + d // 4) <= _RICH_ANCHORS:
        anchors = each if driver_reads(lowered(problem), "z")["z"] else anchors
    return Effort(particles, min(anchors, particles // 16 + 1), N)


def leap_effort(problem: Problem, scheme: LocalRegression | None) -> Effort:
    """A fit that y0 does not rest on, and that is there for the gradient and the field."""
    particles = (scheme and scheme.fit_particles) or _LEAP_PARTICLES
    return Effort(particles, min(_LEAP_ANCHORS, 12 * problem.d, particles // 16 + 1), _LEAP_STEPS)


def pass_paths(problem: Any, N: int) -> int:
    """The paths of one pass."""
    return _power_of_two(
        _PASS_WORK / (_dimension(problem) + _OVERHEAD) / N / _copies(problem), 128, 2**15
    )


def _dimension(problem: Any) -> int:
    return max(problem.d, problem.q) if isinstance(problem, Problem) else 0


def _copies(problem: Any) -> float:
    """How many times more a step costs than that of one equation in this dimension."""
    if not isinstance(problem, Problem):
        return 1
    if has_controlled_noise(problem):
        return _HESSIAN_COPIES
    return math.prod(value_shape(problem))


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return min(max(2 ** round(math.log2(wanted)), least), most)
