"""`solve_to`: a loop around the fit and the fresh pass, until the bar meets the tolerance.

More fresh paths cost no compiling, and shrink the sampling error and the noise of the other two
estimates. A larger fit is made only for an error that more paths cannot remove, or when it promises
to be quicker than they are. Every fit is made twice, independently, and the paths go through both.
"""

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from ..correction.estimate import Tally, proven_biases
from ..debugging import undebugged
from ..equation.lowering import AnyProblem, solvable
from ..equation.problem import Problem
from ..inputs import is_traced, positive
from ..memory import MEMORY_LIMIT, RunTooLarge
from ..pipeline import pilot_of
from ..plan.pilot import Pilot
from ..request import Request, checked_problem, execution_of, prepare
from ..results.advice import steps_wanted
from ..results.solution import Settings, Solution
from ..runtime import progress as bar
from ..runtime.workers import SERIAL_BLAS
from ..schemes.local import MOST_ANCHORS, LocalRegression
from ..solver import reported
from ..status import Status
from .effort import Effort, first_effort, leap_effort, pass_paths, plain_effort
from .refinement import Fits, fit_twice, refine
from .shortcuts import by_lattices, by_leaps

_FULL = 0.9  # a fit that uses this share of its ridges could use more
_BIAS_SHARE = 0.7  # of the tolerance; with more bias than this, too little is left for sampling
_REFIT_SHARE = 0.7  # of the time left, beyond which a fit would leave too little for its paths
_WORTHWHILE = 0.7  # unless a fit cuts the time of sampling to this share, none is made for speed
_LEEWAY = 3  # standard errors by which the grids must show a low order in time, to call for a fit
_LEAST_TOLERANCE = 1e-30
_RETRIES = 2  # on finer grids, after a failure that more steps may cure
_CURABLE = (
    Status.NEWTON_DIVERGED,
    Status.BLOW_UP,
    Status.NONFINITE_PATHS,
    Status.STEP_TOO_LONG,
    Status.UNRESOLVED,
)


def solve_to(
    problem: AnyProblem,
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

    A system meets that in every component.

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

    with undebugged():
        stated = _stated(checked_problem(problem))

    def prepared(effort: Effort) -> Request:
        sized = scheme or LocalRegression()
        anchors = sized.anchors or effort.anchors
        sized = dataclasses.replace(sized, fit_particles=effort.particles, anchors=anchors)
        paths = pass_paths(stated, effort.N)
        ready = prepare(stated, key, paths, effort.N, sized, None, spread, execution, memory_limit)
        if is_traced(ready):
            raise TypeError("solve_to is a Python loop. Under jit, vmap or grad, use solve.")
        return ready

    def fits_for(effort: Effort, *rest: Any) -> tuple[Settings, Fits]:
        return (ready := prepared(effort)).settings, fit_twice(ready, memory_limit, *rest)

    def tolerance(solution: Solution) -> np.ndarray:
        return np.maximum(
            atol + rtol * np.abs(np.ravel(solution.y0), dtype=float), _LEAST_TOLERANCE
        )

    def attempts() -> Iterator[Solution]:
        pilot, deadline = pilot_of(plain.problem, np.int32(plain.settings.N)), began + max_seconds
        first = first_effort(stated, rtol, max_seconds, scheme, pilot)
        seen = plain.problem, pilot, deadline
        return _first_that_serves(
            by_lattices(lambda N: prepared(first._replace(N=N)), *seen),
            by_leaps(lambda: prepared(leap_effort(stated, scheme)), *seen)
            if spread is None
            else iter(()),
            _attempts(fits_for, first, tolerance, deadline, pilot),
        )

    def show(best: Solution) -> None:
        if progress:
            worst = np.argmax(_excess(best, tolerance))
            label = f"error {np.ravel(best.error)[worst]:.2g}, wanted {tolerance(best)[worst]:.2g}"
            bar.draw(label, time.monotonic() - began, max_seconds)

    with undebugged():
        plain = prepared(plain_effort(stated, rtol, max_seconds, scheme))
        with bar.shown(progress), SERIAL_BLAS, jax.transfer_guard("allow"):
            best = _best(attempts(), tolerance, show)
    return reported(problem, best, throw)


def _stated(problem: AnyProblem) -> Problem:
    """As one equation, from which the effort can be told."""
    if isinstance(problem, Problem) and problem.equations is None:
        return problem
    return solvable(problem)


def _best(attempts: Iterator[Solution], tolerance: Callable, show: Callable) -> Solution:
    """The first solution that meets the tolerance, or else the best, which says why it does not."""
    best: Solution | None = None
    ending = Status.OUT_OF_TIME
    try:
        for solution in attempts:
            excess = _excess(solution, tolerance).max()
            if best is None or not best.ok or excess <= _excess(best, tolerance).max():
                best = solution
            if solution.ok and excess <= 1:
                return solution
            show(best)
    except KeyboardInterrupt:
        if best is None:
            raise
        ending = Status.INTERRUPTED
    assert best is not None
    return best.replace(_code=jnp.asarray(ending, np.int32)) if best.ok else best


def _excess(solution: Solution, tolerance: Callable) -> np.ndarray:
    """The error of each component, in tolerances. That of a failure is NaN."""
    return np.ravel(solution.error) / tolerance(solution)


def _first_that_serves(*routes: Iterator[Solution]) -> Iterator[Solution]:
    """The solutions of the first route that has any."""
    for route in routes:
        if (first := next(route, None)) is not None:
            yield first
            yield from route
            return


def _attempts(
    fits_for: Callable, effort: Effort, tolerance: Callable, deadline: float, pilot: Pilot
) -> Iterator[Solution]:
    """Ever better solutions, until the deadline or a failure."""
    (settings, fits), failures = fits_for(effort, pilot, 0, None, deadline), 0
    before = math.inf  # the seconds of sampling that the last fit would have needed
    for stage in itertools.count():
        began = warm = time.monotonic()
        sampling, can_grow = 0.0, True
        for rounds, (tally, solution) in enumerate(refine(settings, stage, fits), 1):
            yield solution
            now = time.monotonic()
            if solution.ok:
                if now + (now - began) / rounds >= deadline:
                    return
                wanted = tolerance(solution)
                if rounds == 1:  # which includes compiling
                    warm = now
                else:
                    spent = (now - warm) * rounds / (rounds - 1)
                    sampling = spent * _excess(solution, tolerance).max() ** 2
                saving = sampling if sampling < _WORTHWHILE * before else 0.0
                better = _next_effort(effort, solution, tally, wanted, fits, saving)
                affordable = _seconds(better, effort, fits) <= _REFIT_SHARE * (deadline - now)
                if better == effort or not (affordable and can_grow):
                    continue
            else:
                failures += solution.status != Status.UNRESOLVED
                if solution.status not in _CURABLE or failures > _RETRIES or now >= deadline:
                    return
                N = steps_wanted(solution)
                better = effort.finer(N) if N else effort._replace(N=4 * effort.N)
                if (
                    solution.status == Status.UNRESOLVED
                    and _seconds(better, effort, fits) > deadline - now
                ):
                    return
            try:
                settings, fits = fits_for(
                    better, pilot, stage + 1, fits if solution.ok else None, deadline
                )
                effort, before = better, sampling or before
                break
            except RunTooLarge:
                if not solution.ok:
                    return
                can_grow = False


def _seconds(new: Effort, old: Effort, fits: Fits) -> float:
    """About how long a new fit takes. It starts out well guided, so one sweep should do."""
    return fits.compile_seconds + fits.sweep_seconds * new.work() / old.work()


def _next_effort(
    effort: Effort,
    solution: Solution,
    tally: Tally,
    tolerance: np.ndarray,
    fits: Fits,
    saving: float,
) -> Effort:
    """The fit to use from here on, if a better one could save this many seconds of sampling."""
    particles, anchors, N = effort
    if np.median(solution.stats["anchors_used"]) >= _FULL * anchors:
        richer = Effort(2 * particles, min(2 * anchors, MOST_ANCHORS), N)
    else:
        richer = Effort(4 * particles, anchors, N)
    # A finer and richer model leaves less noise on each path, and a narrower gap.
    both = Effort(2 * particles, richer.anchors, 2 * N)
    parts = np.reshape(proven_biases(tally, fits.plan.pilot.is_rough, _LEEWAY), (3, -1)) / tolerance
    in_time, in_fit, gap = parts[:, np.argmax(parts.sum(axis=0))]
    if not in_time + in_fit + gap <= _BIAS_SHARE:
        if not in_time <= max(in_fit, gap):
            return effort._replace(N=2 * N)
        return richer if in_fit > gap else both
    return both if saving > 3 * _seconds(both, effort, fits) else effort
