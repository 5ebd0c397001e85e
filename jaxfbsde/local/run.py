"""A whole run of the default scheme, from the problem to the `Solution`."""

import dataclasses

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Scalar

from ..core.noise import seed_of
from ..core.status import Status, first_failure, unless
from ..equation.control.holding import holding
from ..equation.events import SAME_DATE
from ..equation.problem import Problem, undriven
from ..equation.schedules import depends_on_time
from ..equation.system import component_numbers
from ..equation.traits import has_controlled_noise, has_layer, incidents
from ..results.advice import FEWEST_EXIT_STEPS
from ..results.solution import ErrorParts, Settings, Solution, solution_of
from ..runtime import flow
from ..runtime.arrays import xp
from ..runtime.execution import Execution
from ..runtime.kernels import brief, each
from .control.policy import choices_of
from .control.valleys import missed_gain
from .derivatives.rules import differentiable
from .derivatives.sensitivity import Sensitivity
from .fields import field_kind
from .lattice.table import tabled
from .linearised import is_linear, is_steered
from .model.features import Basis
from .model.fingerprint import fingerprint
from .model.slice import Model, Slice, evaluate, z_at
from .scaling import finite
from .scheme import Fitted, LocalRegression, fit_lean, fit_model, may_be_lean, unfitted
from .stopping import reflected, stopping_rules
from .systems.components import over_components
from .tolls import passed_date
from .verify.estimate import Estimate, Tally, estimate, is_diverging
from .verify.fresh import prepare_pass, walk_and_probe

_RUNAWAY = 10.0  # a correction, or its sampling error, this many times all that û and g reach
_LIFETIMES = 5.0  # mean times to an absorbing wall, after which no path is left
_SMALL_PART = 0.05
_FEW_PATHS = 6  # that may be paid what only a far wider cloud shows, if the sampling error agrees
_MOST_LOST = 0.3  # of the particles, for which the model may have no optimum


def run(
    problem: Problem,
    scheme: LocalRegression,
    key: Array,
    settings: Settings,
    times: Array | None,
    spread: Array | None,
    execution: Execution,
) -> Solution:
    """Fit, correct on fresh paths, and give y0 its derivatives."""
    frozen, scheme, times, spread = lax.stop_gradient((problem, scheme, times, spread))
    seed, M = seed_of(key), settings.M
    empty = tabled(unfitted(frozen, scheme, M, settings.N, times), spread)
    if may_be_lean(empty, scheme, M, spread):
        empty = fit_lean(empty, scheme, seed, M, execution)
    fitted = fit_model(empty, scheme, seed, M, spread, execution)
    line = fitted.model.basis.line
    wanted = np.True_ if line is None else ~line.is_used()
    tally = walk_and_probe(prepare_pass(frozen, fitted, seed, M, execution), wanted)
    solution = conclude(fitted, tally, key, settings, spread)
    finished = Sensitivity(fitted, scheme, seed, spread, M, execution)

    def with_slopes(y0: Scalar, number: Array | None = None) -> Scalar:
        run = dataclasses.replace(finished, component=number)
        return differentiable(jax.tree.leaves(problem), y0, run)

    if problem.system is None:
        return solution.replace(y0=with_slopes(solution.y0))
    return solution.replace(y0=jax.vmap(with_slopes)(solution.y0, component_numbers(problem)))


def conclude(
    fitted: Fitted, tally: Tally | None, key: Array, settings: Settings, spread: Array | None
) -> Solution:
    """The solution that a fit and the tally of its fresh passes amount to. A table has none."""
    model, swept, found = fitted.model, fitted.swept, _estimate(fitted, tally)
    problem, line = model.basis.problem, model.basis.line
    # With a spread, an obstacle or coupled components, the paths say too little of the levels.
    is_plain = problem.system is None and not stopping_rules(problem)
    if tally is not None and spread is None and is_plain:
        model = model.raised(xp.interp(model.times, fitted.grid.times, tally.offsets))
    value, gradient = over_components(_at_start, model)
    gradient = gradient if line is None else xp.where(line.is_used(), line.grad0, gradient)
    correction = found.y0 - value if spread is None else xp.zeros_like(value)
    stats = swept.records.unpack()._asdict() | {"t": model.times[:-1], "sweeps": swept.sweeps}
    stats["unplaced"] = doubt = fitted.doubt()
    if (lost := fitted.lost()) is not None:
        stats["lost"], doubt = lost, doubt + lost
    if (missed := missed_gain(model)) is not None:
        stats["missed_gain"], doubt = missed, doubt + missed
    code, exit_steps = swept.status, _exit_steps(fitted)
    stats |= {} if problem.boundary is None else {"exit_steps": exit_steps}
    if tally is not None:
        code = _of_control(fitted, _status(fitted, tally, found))
        code = first_failure(code, _support(fitted, tally, found, exit_steps, stats["unplaced"]))
    if spread is None:
        basis = dataclasses.replace(model.basis, thin=fitted.pilot.thin)
        model = dataclasses.replace(model, basis=basis)
    stats["on_lattice"] = xp.array(False) if line is None else line.is_used()
    return solution_of(
        problem,
        key,
        settings,
        code=code,
        y0=found.y0,
        z0=_first_z(model, gradient),
        grad0=gradient,
        stderr=found.stderr,
        errors=ErrorParts(found.sampling, found.time, found.regression + doubt),
        bounds=(found.lower - doubt, found.upper + doubt),
        stats=stats,
        field=field_kind(problem)(model, correction, fingerprint(problem)),
    )


def _at_start(model: Model) -> tuple[Scalar, Array]:
    """The model's u and ∇u at (0, x0)."""
    problem, first = model.basis.problem, model.slice(0)
    x0, now = problem.x0[None], first.moment(model.exercise[0])
    if problem.events is None:
        values, gradients, _ = evaluate(model.basis, first, x0)
    else:
        values, gradients = each(_before_start, (model.basis, first), x0)
    return values[0], reflected(problem, now, x0, values, gradients)[1][0]


def _first_z(model: Model, gradient: Array) -> Array:
    problem = model.basis.problem
    t, x0 = 0 * problem.T, problem.x0[None]
    if has_controlled_noise(problem):
        problem = holding(problem, choices_of(model.basis, model.slice(0), t, x0).a[0])
    z = z_at(problem, t, x0, gradient.reshape(-1, problem.d))
    return z[:, : problem.audible.sum()].reshape(*gradient.shape[:-1], -1)


def _of_control(fitted: Fitted, code: Int[Array, ""]) -> Int[Array, ""]:
    """Under a control, f is not finite where the search for the best one fails."""
    if fitted.model.basis.problem.control is None:
        return code
    if (leash := fitted.model.slices.unpack().leash) is not None:
        code = first_failure(unless(~(xp.mean(leash.lost) > _MOST_LOST), Status.NO_OPTIMUM), code)
    return xp.where(code == Status.NONFINITE_F, int(Status.NO_OPTIMUM), code).astype(np.int32)


def _before_start(basis: Basis, first: Slice, x: Array) -> tuple[Scalar, Array]:
    """û and its gradient, ahead of a date at 0."""
    problem, now = basis.problem, 0 * first.frame.t
    assert problem.events is not None
    passed = passed_date(problem, now, x)
    return passed.before(*evaluate(basis, first, passed.x)[:2])


def _status(fitted: Fitted, tally: Tally, found: Estimate) -> Int[Array, ""]:
    """A path that the model's drift carries off has blown up, though it may stay finite."""
    values = finite(fitted.model.slices.unpack().y_range)
    span = xp.max(xp.abs(values)) + xp.max(fitted.pilot.unseen)
    reach = xp.maximum(found.sampling, xp.abs(tally.correction.mean))
    is_wild = (span > 0) & (found.sampling > 0) & (reach > _RUNAWAY * span)  # a table has no paths
    ran_off = is_steered(fitted.model.basis.problem) & is_wild
    found_so = first_failure(fitted.swept.status, tally.status, unless(~ran_off, Status.BLOW_UP))
    if not incidents(problem := fitted.model.basis.problem):
        return found_so
    return first_failure(
        unless(_is_valid(undriven(problem), fitted.grid.times), Status.INVALID_INPUT), found_so
    )


def _support(
    fitted: Fitted, tally: Tally, found: Estimate, exit_steps: Scalar, unplaced: Scalar
) -> Int[Array, ""]:
    """`UNRESOLVED`, if the steps are too long for the problem or the bar tells nothing new.

    It does not if it is wider than the span of what a path can be paid, and no small part of the
    answer. Under a linear f a large answer is believed, since a rare event may have paid it. An
    unplaced front may carry values to x0 that none of the pilot's paths is paid.
    """
    problem, span = fitted.model.basis.problem, xp.maximum(fitted.pilot.span, unplaced)
    error = ErrorParts(found.sampling, found.time, found.regression).total()
    paid = span + _FEW_PATHS * xp.minimum(fitted.pilot.unseen / tally.correction.n, found.sampling)
    allowed = xp.maximum(paid, xp.abs(found.y0) * (1 if is_linear(problem) else _SMALL_PART))
    fails = xp.isfinite(error) & (span > 0) & (error > allowed)
    # A path that reads a strong pulse suffers it for a whole step, and its effect saturates.
    if depends_on_time(problem):
        fails = fails | is_diverging(tally, xp.abs(found.y0))
    return unless(~(fails | (exit_steps < FEWEST_EXIT_STEPS)), Status.UNRESOLVED)


def _exit_steps(fitted: Fitted) -> Scalar:
    """The mean time to a wall, in the longest steps that paths live to take."""
    problem, times, survey = fitted.model.basis.problem, fitted.grid.times, fitted.pilot.survey
    if survey is None:
        return xp.full_like(problem.T, xp.inf)
    is_lived = (times[:-1] * survey.exit_rate < _LIFETIMES) | (not has_layer(problem))
    return 1 / (survey.exit_rate * xp.max(xp.where(is_lived, xp.diff(times), 0.0)))


@brief
def _is_valid(problem: Problem, times: Array) -> Array:
    """What could not be checked before the run, if x0 or the dates were traced."""
    valid = xp.array(True) if problem.boundary is None else problem.boundary.holds(problem.x0)
    if problem.events is None:
        return valid
    dates = problem.events.times
    gaps = xp.min(xp.abs(dates[:, None] - times[None]), axis=1)
    return valid & xp.all(xp.diff(dates) > 0) & xp.all(gaps <= SAME_DATE * dates)


def _estimate(fitted: Fitted, tally: Tally | None) -> Estimate:
    """That of the table if it is in use, and otherwise that of the paths."""
    line, pilot = fitted.model.basis.line, fitted.pilot
    of_paths = None if tally is None else estimate(tally, pilot.unseen, pilot.needs.is_rough)
    if line is None:
        assert of_paths is not None
        return of_paths
    y0, error, zero = line.y0, line.error, xp.zeros_like(line.y0)
    of_table = Estimate(y0, zero, zero, error, zero, y0 - error, y0 + error)
    return flow.select(line.is_used(), of_table, of_paths or of_table)
