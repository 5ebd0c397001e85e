"""`solve_to`: a Python loop around the compiled fit and the compiled fresh pass.

More fresh paths through one model cost no compiling, and shrink the sampling error and the noise of
the other two estimates. A new fit, with more steps or particles, is made only for an error that
more paths cannot remove, or when it promises to be quicker than they are.
"""

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from .core.status import SolveError, Status
from .equation.problem import Problem
from .inputs import is_traced, known, positive
from .local.scheme import LocalRegression
from .local.verify.estimate import Tally, proven_biases
from .memory import RunTooLarge
from .refinement import check_fit, refine
from .request import MEMORY_LIMIT, Request, execution_of, prepare
from .results.solution import Solution
from .runtime import progress as bar

# Work is particles × steps × (d + _OVERHEAD). These amounts take a few seconds, and about one.
_FIT_WORK, _PASS_WORK = 1.6e7, 1.6e7
_OVERHEAD = 16  # what a particle costs apart from its coordinates, in coordinates
_FINE_RTOL = 3e-3  # a tolerance below this starts on twice the steps, to save compiling twice
_BIAS_SHARE = 0.7  # of the tolerance; with more bias than this, too little is left for sampling
_REFIT_COST = 3.0  # times the last fit's, compiling included
_RETRIES = 2  # on finer grids, after a failure that more steps may cure
_CURABLE = Status.NEWTON_DIVERGED, Status.BLOW_UP, Status.NONFINITE_PATHS


class Effort(NamedTuple):
    """The size of one fit."""

    particles: int
    N: int


def solve_to(
    problem: Problem,
    key: Array,
    *,
    rtol: float = 1e-3,
    atol: float = 0.0,
    max_seconds: float = 300.0,
    scheme: LocalRegression | None = None,
    throw: bool = True,
    spread: Any = None,
    mesh: Mesh | None = None,
    memory_limit: float = MEMORY_LIMIT,
    progress: bool = False,
) -> Solution:
    """Choose M and N, and solve until `error ≤ atol + rtol·abs(y0)`.

    If time runs out, or on Ctrl-C, the best result so far comes back with `ok` false. The clock
    includes compiling. It is read between passes, so the first result is always waited for. Where
    u may be near zero, give an `atol`. The other arguments are those of `solve`.
    """
    rtol, atol = positive("rtol", rtol, or_zero=True), positive("atol", atol, or_zero=True)
    if rtol == atol == 0:
        raise ValueError("rtol and atol are both zero, which no run can meet. Raise one of them.")
    max_seconds = positive("max_seconds", max_seconds)
    if not isinstance(scheme, LocalRegression | None):
        raise TypeError("solve_to needs scheme=LocalRegression(...), the one with an error bar.")
    began, execution = time.monotonic(), execution_of(mesh, None, None, False)

    def request(effort: Effort) -> Request:
        sized = dataclasses.replace(scheme or LocalRegression(), fit_particles=effort.particles)
        paths = _power_of_two(_PASS_WORK / _width(problem) / effort.N, 128, 2**15)
        ready = prepare(problem, key, paths, effort.N, sized, None, spread, execution, memory_limit)
        if is_traced(ready):
            raise TypeError("solve_to is a Python loop. Under jit, vmap or grad, use solve.")
        check_fit(ready, memory_limit)
        return ready

    def tolerance(solution: Solution) -> float:
        return atol + rtol * abs(float(solution.y0))

    best: Solution | None = None
    ending = Status.OUT_OF_TIME
    try:
        first = _first_effort(problem, rtol, scheme)
        for solution in _attempts(request, first, tolerance, began + max_seconds):
            if best is None or not best.ok or (solution.ok and solution.error <= best.error):
                best = solution
            if solution.ok and solution.error <= tolerance(solution):
                return solution
            if progress:
                label = f"error {float(best.error):.2g}, wanted {tolerance(best):.2g}"
                bar.draw(label, time.monotonic() - began, max_seconds)
    except KeyboardInterrupt:
        if best is None:
            raise
        ending = Status.INTERRUPTED
    finally:
        if progress:
            bar.draw("", 1, 1)
    assert best is not None
    if best.ok:
        return best.replace(_code=jnp.int32(ending))
    if throw:
        raise SolveError(best.status)
    return best


def _attempts(
    request: Callable, effort: Effort, tolerance: Callable, deadline: float
) -> Iterator[Solution]:
    """Ever better solutions, until the deadline or a failure."""
    ready, failures = request(effort), 0
    for stage in itertools.count():
        began = time.monotonic()
        for passes, (tally, solution) in enumerate(refine(ready, stage)):
            yield solution
            now = time.monotonic()
            if passes == 0:
                first_done, refit_seconds = now, _REFIT_COST * (now - began)
            if solution.ok:
                # The first pass's time is mostly compiling, and says nothing of the next one's.
                sampled = now - first_done
                if now + sampled / max(passes, 1) >= deadline:
                    return
                spent = sampled / refit_seconds
                better = _next_effort(effort, solution, tally, tolerance(solution), spent)
                if better == effort or now + refit_seconds > deadline:
                    continue
            else:
                failures += 1
                if solution.status not in _CURABLE or failures > _RETRIES or now >= deadline:
                    return
                better = effort._replace(N=4 * effort.N)
            try:
                ready, effort = request(better), better
                break
            except RunTooLarge:
                if not solution.ok:
                    return
                refit_seconds = math.inf


def _next_effort(
    effort: Effort, solution: Solution, tally: Tally, tolerance: float, spent: float
) -> Effort:
    """The fit to use from here on. `spent` is the time sampled so far, over that of a new fit."""
    in_time, in_fit, gap = (float(part) for part in proven_biases(tally))
    if not in_time + in_fit + gap <= _BIAS_SHARE * tolerance:
        if not in_time <= max(in_fit, gap):
            return effort._replace(N=2 * effort.N)
        if in_fit > gap:
            return effort._replace(particles=4 * effort.particles)
    elif spent * (float(solution.error) / max(tolerance, 1e-300)) ** 2 <= 3:
        return effort
    # A finer and richer model leaves less noise on each path, and a narrower gap.
    return Effort(2 * effort.particles, 2 * effort.N)


def _first_effort(problem: Any, rtol: float, scheme: LocalRegression | None) -> Effort:
    N = 64 if rtol < _FINE_RTOL and _width(problem) < 5000 else 32
    dates = getattr(problem, "exercise_times", None)
    if dates is not None and known(dates) is not None:
        N = 4 * len(dates) * max(round(N / (4 * len(dates))), 1)
    particles = _power_of_two(_FIT_WORK / _width(problem) / N, 256, 8192)
    return Effort((scheme and scheme.fit_particles) or particles, N)


def _width(problem: Any) -> int:
    return _OVERHEAD + (max(problem.d, problem.q) if isinstance(problem, Problem) else 0)


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return min(max(2 ** round(math.log2(wanted)), least), most)
