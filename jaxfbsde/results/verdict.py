"""From a fit and the tally of its fresh paths to a `Solution`, with its status and bar."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Scalar

from ..backward.sweep import Fitted
from ..correction.estimate import Estimate, Tally, estimate, is_diverging
from ..correction.valleys import missed_gain
from ..dynamics.diffusion import State
from ..dynamics.events import SAME_DATE
from ..equation.control.holding import holding
from ..equation.problem import Problem
from ..equation.schedules import depends_on_time
from ..equation.system import Values, as_stated, components, payoffs, slopes_of
from ..equation.traits import has_layer, is_linear, is_steered
from ..model.line import Line
from ..model.policy import choice_at
from ..model.slice import Model, evaluate
from ..model.value import Value
from ..plan.dates import interpolate
from ..plan.grid import Grid
from ..plan.pilot import Pilot
from ..runtime.loops import select
from ..scaling import finite
from ..status import Status, first_failure, unless
from .advice import FEWEST_EXIT_STEPS
from .fingerprint import fingerprint
from .local_field import LocalField
from .solution import ErrorParts, Solution, solution_of

_RUNAWAY = 10.0  # a correction, or its sampling error, this many times all that û and g reach
_LIFETIMES = 5.0  # mean times to an absorbing wall, after which no path is left
_SMALL_PART = 0.05
_FEW_PATHS = 6  # that may be paid what only a far wider cloud shows, if the sampling error agrees
_MOST_LOST = 0.3  # of the particles, for which the model may have no optimum
# T times the slope of ∂f/∂z in W. A fit may smear a front, and so show only that the wave breaks.
_SHARP, _BREAKING = 12.0, 2.5
# The Péclet numbers T·|∂f/∂z|² under which no wave breaks, and above which it leaves a sharp front.
_VISCOUS, _INVISCID = 1.0, 30.0


def solution_from(
    problem: Problem,
    key: Array,
    pilot: Pilot,
    grid: Grid,
    line: Line | None,
    fitted: Fitted,
    tally: Tally,
    from_x0: bool,
) -> Solution:
    """`from_x0` says that the particles started there, and not from a box."""
    model = fitted.model
    found = estimate(tally, _unforeseen(problem, pilot, model), pilot.is_rough)
    # With a spread, an obstacle or coupled components, the paths say too little of the levels.
    if from_x0 and components(problem) == 1 and problem.obstacle is None:
        model = model.raised(interpolate(model.times, grid.times, tally.offsets[:, 0])[:, None])
    u = Value(
        problem,
        model.basis,
        model.slice(0),
        model.exercise[0],
        jnp.array(problem.events is not None and problem.events.fall_on(0 * problem.T)),
    )
    value, gradient, _ = u._replace(may_exercise=jnp.array(False)).at(problem.x0)
    gradient = gradient if problem.obstacle is None else u.at(problem.x0).gradient
    stats = {"unplaced": _unplaced(problem, pilot, fitted), "on_lattice": jnp.array(False)}
    stats |= _of_policy(model) | (
        {} if problem.boundary is None else {"exit_steps": _exit_steps(problem, pilot, grid)}
    )
    code = first_failure(
        _status(problem, pilot, fitted, tally, found),
        _support(problem, pilot, tally, found, stats),
    )
    if line is not None:
        zero = jnp.zeros_like(value)
        y0, error = line.y0 + 0 * tally.start, line.error + 0 * tally.start
        of_table = (
            Estimate(y0, zero, zero, error, zero, y0 - error, y0 + error),
            line(0 * problem.T, problem.x0)[0],
            line.grad0,
            0,
            0.0,
        )
        found, value, gradient, code, stats["unplaced"] = select(
            line.is_used(), of_table, (found, value, gradient, code, stats["unplaced"])
        )
        stats["on_lattice"] = line.is_used()
    doubt = sum(stats.get(name, 0.0) for name in ("unplaced", "lost", "missed_gain"))
    choice = choice_at(u._replace(is_event=jnp.array(False)), 0 * problem.T, problem.x0)
    z = slopes_of(holding(problem, choice and choice.a), 0 * problem.T, problem.x0, gradient)
    correction = found.y0 - value if from_x0 else jnp.zeros_like(value)
    field = LocalField(
        model, correction, fingerprint(problem), line, pilot.thin if from_x0 else None
    )
    found, z, gradient = as_stated(problem, (found, z[:, : problem.driving.sum()], gradient))
    return solution_of(
        problem,
        key,
        None,
        code=first_failure(unless(_is_valid(problem, grid), Status.INVALID_INPUT), code),
        y0=found.y0,
        z0=z,
        grad0=gradient,
        stderr=found.stderr,
        errors=ErrorParts(found.sampling, found.time, found.regression + doubt),
        bounds=(found.lower - doubt, found.upper + doubt),
        stats=fitted.stats | stats | {"t": model.times[:-1], "sweeps": fitted.sweeps},
        field=field,
    )


def _unforeseen(problem: Problem, pilot: Pilot, model: Model) -> Values:
    """What a path far outside the cloud may be paid, beyond what the model expects of it."""

    def missed(x: State) -> Values:
        return payoffs(problem, x) - evaluate(model.basis, model.slice(-1), x).value

    found = jnp.minimum(jnp.max(jnp.abs(finite(jax.vmap(missed)(pilot.wider))), 0), pilot.unseen)
    return found if pilot.survey is None else jnp.maximum(found, pilot.survey.unseen)


def _unplaced(problem: Problem, pilot: Pilot, fitted: Fitted) -> Scalar:
    """The span of g, if u carries itself into a sharp front near x0, and otherwise 0.

    The fit may misplace such a front, and paths on either side of it would never know. It may even
    lose one, so the pilot is asked too.
    """
    steering, steepness = pilot.steering, problem.T * jnp.max(fitted.stats["steepness"])
    is_sharp = steepness > jnp.where(steering.peak > _INVISCID, _BREAKING, _SHARP)
    is_sharp |= steering.overturns & (steering.peak > _INVISCID / 2)
    return jnp.where(
        is_sharp & (steering.peak > _VISCOUS), jnp.max(jnp.ptp(steering.span, axis=0)), 0.0
    )


def _of_policy(model: Model) -> dict[str, Scalar]:
    """What it may lose where the model has no optimum, and where its search misses a valley."""
    found = {} if (missed := missed_gain(model)) is None else {"missed_gain": missed}
    if (region := model.slices.region) is not None:  # all that it gains elsewhere
        found["lost"] = jnp.sum(jnp.diff(model.times) * (region.lost * region.stake)[:-1, 0])
    return found


def _status(
    problem: Problem, pilot: Pilot, fitted: Fitted, tally: Tally, found: Estimate
) -> Int[Array, ""]:
    """A path that the model's drift carries off has blown up, though it may stay finite."""
    model = fitted.model
    span = jnp.max(jnp.abs(finite(model.slices.y_range))) + jnp.max(pilot.unseen)
    reach = jnp.maximum(found.sampling, jnp.abs(tally.correction.mean))
    ran_off = is_steered(problem) & (span > 0) & (reach > _RUNAWAY * span)
    code = first_failure(
        fitted.status,
        tally.status,
        unless(~ran_off, Status.BLOW_UP),
    )
    if (region := model.slices.region) is not None:
        lost = jnp.mean(region.lost[:, 0], where=model.times < problem.T)
        code = first_failure(unless(~(lost > _MOST_LOST), Status.NO_OPTIMUM), code)
    if problem.control is None:
        return code
    # Under a control, f is not finite where the search for the best one fails.
    return jnp.where(code == Status.NONFINITE_F.value, Status.NO_OPTIMUM.value, code)


def _support(
    problem: Problem, pilot: Pilot, tally: Tally, found: Estimate, stats: dict
) -> Int[Array, ""]:
    """`UNRESOLVED`, if the steps are too long for the problem or the bar tells nothing new.

    It does not if it is wider than the span of what a path can be paid, and no small part of the
    answer. Under a linear f a large answer is believed, since a rare event may have paid it. An
    unplaced front may carry values to x0 that none of the pilot's paths is paid.
    """
    span = jnp.maximum(jnp.max(pilot.span), stats["unplaced"])
    error = ErrorParts(found.sampling, found.time, found.regression).total()
    paid = span + _FEW_PATHS * jnp.minimum(pilot.unseen / tally.correction.n, found.sampling)
    allowed = jnp.maximum(paid, jnp.abs(found.y0) * (1 if is_linear(problem) else _SMALL_PART))
    fails = jnp.isfinite(error) & (span > 0) & (error > allowed)
    # A path that reads a strong pulse suffers it for a whole step, and its effect saturates.
    if depends_on_time(problem):
        fails |= is_diverging(tally, jnp.abs(found.y0))
    return unless(
        ~(fails | (stats.get("exit_steps", np.inf) < FEWEST_EXIT_STEPS)), Status.UNRESOLVED
    )


def _exit_steps(problem: Problem, pilot: Pilot, grid: Grid) -> Scalar:
    """The mean time to a wall, in the longest steps that paths live to take."""
    assert pilot.survey is not None
    rate = pilot.survey.exit_rate
    is_lived = (grid.times[:-1] * rate < _LIFETIMES) | (not has_layer(problem))
    return 1 / (rate * jnp.max(jnp.where(is_lived, jnp.diff(grid.times), 0.0)))


def _is_valid(problem: Problem, grid: Grid) -> Bool[Array, ""]:
    """What could not be checked before the run, if x0, the times or the dates were traced."""
    valid = jnp.all(
        jnp.diff(grid.times) > 0, where=jnp.arange(len(grid.times) - 1, dtype=jnp.int32) < grid.N
    )
    valid &= grid.times[0] == 0
    valid &= True if problem.boundary is None else problem.boundary.holds(problem.x0)
    if problem.events is None:
        return valid
    dates = problem.events.times
    gaps = jnp.min(jnp.abs(dates[:, None] - grid.times[None]), axis=1)
    return valid & jnp.all(jnp.diff(dates) > 0) & jnp.all(gaps <= SAME_DATE * dates)
