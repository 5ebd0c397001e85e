"""The backward sweep, which fits the model from T down to 0.

At each step the next slice predicts u and ∇u at the particles. What it got wrong on a particle's
own path is then added back, so the targets span several steps, and what one fit misses is still
there for the next to find. A first step of length zero fits the ridges to g itself.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import Seed, Stream, normals
from ...core.paths import Step, clipped
from ...core.status import Status, first_failure, unless
from ...core.step import Expectation
from ...equation.dynamics import State
from ...equation.problem import Problem, driver, heard, terminal
from ...equation.traits import driver_may_jump, driver_reads, has_controlled_noise, has_layer
from ...runtime import flow
from ...runtime.arrays import xp
from ...runtime.forms import STATIC, by_form, record
from ...runtime.kernels import each
from ..linearised import Linearised, is_steered, linearise
from ..model.features import Basis
from ..model.slice import Slice, evaluate_in_chart, tilted
from ..mover import is_scout
from ..packing import Packed, pack
from ..plan.pilot import Pilot
from ..scaling import finite, inverse, size, standardise
from ..slopes import JUMP_WIDTH, has_gradient, unseen_slope
from ..softened import jumps_in_y
from ..stopping import reflected, stopping_rules
from .fit import Fit, Targets, enough_loss, fit_slice
from .guide import Guide, follows_guide, is_plain, mean_square
from .lead import Trial, decided, may_try, opened
from .loss import Shape
from .parts import WHOLE, Part, steepness
from .resize import with_room
from .seeds import feature_ridges, local_slopes
from .targets import Pair, Prediction, predict
from .weights import particle_weights

# Once another sweep is certain, the rest of this one only scouts, and may keep this much loss.
_ROUGH_GUIDE = 0.05
# The share of a path's error that is carried one step further. The pair sees the next slice at
# other points than the path does, so a fit's wiggles would add up as noise if it were all carried.
_MEMORY = 0.6
_MOST_SLACK = 10
_POOR = 6.0  # times the loss that is enough


class Carry(NamedTuple):
    """The sweep's state at one time: the slice, and its errors along each particle's path."""

    slice: Packed
    missed_value: Float[Array, " M"]
    missed_gradient: Float[Array, "M d"]
    theta: Float[Array, "M q"]
    gradient: State  # the mean of ∇u
    steepest: Float[Array, "M q"] | None  # the direction of z, if u may span many scales
    boldest: Scalar  # lure
    is_poor: Bool[Array, ""]  # the slice is far from its goal
    lag: Scalar  # E∫|∂f/∂z − guide|²dt from here to T
    steepness: Scalar
    trial: Trial | None


class Solved(NamedTuple):
    """The particles after the implicit step."""

    y: Float[Array, " M"]
    values: Float[Array, " M"]  # y, with what the later fits missed
    gradients: Float[Array, "M d"]
    implicit_gain: Float[Array, " M"]  # by which the gradients are yet to be multiplied
    theta: Float[Array, "M q"]


@record
class Sweep:
    """The `Recursion` of the default scheme."""

    basis: Basis
    seed: Seed
    times: Float[Array, " n+1"]
    exercise: Bool[Array, " n+1"]
    particles: Int[Array, " M"]
    pilot: Pilot
    scouts_from: Scalar  # the lag beyond which another sweep is sure to follow
    directions: int = dataclasses.field(metadata=STATIC)
    allowed: int = dataclasses.field(metadata=STATIC)  # particles, which set the goal of a fit
    from_a_point: bool = dataclasses.field(metadata=STATIC)
    part: Part = WHOLE  # of the step that is being taken

    def steers(self) -> Bool[Array, ""]:
        """Whether f, a lure or a control leads the particles."""
        is_led = driver_reads(problem := self.basis.problem)["z"] or has_controlled_noise(problem)
        return self.basis.chart.bends_values() | is_led

    def guide(self, *last: Any) -> Guide:
        """What leads the particles, given the slices and the drifts of the last sweep."""
        return Guide(self.basis, self.pilot, self.seed, self.times, self.particles, *last)

    def begin(self, x: Float[Array, "M d"], start: Slice) -> Carry:
        """The state at T. The first plane ridges that `start` lacks follow the slopes of g."""
        problem, (M, d) = self.basis.problem, x.shape
        x = self.basis.chart.charted(x)[0]
        values = self.basis.g_at(x)[0]
        scaling, first = standardise(x), feature_ridges(len(self.basis.names()))
        count = min(self.directions, len(start.ridges.weights) - first)
        slopes = local_slopes(scaling(x), values, count)
        if self.basis.switch_count:  # which is the better start for a hinge
            slopes = xp.where(self.pilot.is_hinged, 0.0, slopes)
        weights = xp.placed(start.ridges.weights, np.s_[first : first + count, :d], slopes)
        seeded = start._replace(
            frame=start.frame._replace(scaling=scaling),
            ridges=start.ridges._replace(weights=weights),
        )
        packed = flow.select(xp.all(start.ridges.weights == 0), pack(seeded), pack(start))
        zeros, zero = xp.zeros((M, problem.q), x.dtype), xp.zeros((), x.dtype)
        return Carry(
            packed,
            0 * x[:, 0],
            0 * x,
            zeros,
            0 * x[0],
            self._directions(zeros),
            zero,
            zero != 0,
            zero,
            zero,
            Trial(zero, zero != 0) if may_try(self.basis, self.allowed) else None,
        )

    def expect(self, problem: Problem, state: Carry, step: Step) -> Expectation:
        pair = self.pair(problem, state, step)
        rows = self.particles, step.x, state.missed_gradient, state.theta, state.steepest
        return self.checked(problem, pair, step, predict(pair, rows))

    def pair(self, problem: Problem, state: Carry, step: Step) -> Pair:
        """The step, as every particle sees it."""
        later, n = with_room(state.slice.unpack()), len(self.times) - 1
        is_date = self.exercise[xp.minimum(step.k + 1, n)] & (step.k < n) & self.part.is_latest
        length = xp.where(step.k < n, step.dt, self.times[-1] - self.times[-2])
        sizes = step.dt, length, mean_square(state.theta), state.gradient
        mover = self.pilot.needs.mover(problem, self.seed, Stream.PAIRS).coarser(length / problem.T)
        return Pair(
            problem, self.basis, mover, later, is_date, step.k, step.t, *sizes, *self._event(step)
        )

    def checked(self, problem: Problem, pair: Pair, step: Step, found: Prediction) -> Expectation:
        """The predictions, with their status."""
        checks, payoff_known = found.finite, xp.any(pair.later.is_terminal > 0) | pair.is_date
        # A particle that the model has led astray says nothing against μ, σ or g.
        is_led = (is_steered(problem) or has_controlled_noise(problem)) & ~is_plain(self.particles)
        status = first_failure(
            unless(xp.isfinite(step.x) | is_led[:, None], Status.NONFINITE_PATHS),
            unless(checks[:, 1] | ~checks[:, 0] | ~payoff_known | is_led, Status.NONFINITE_G),
            unless(checks[:, :2], Status.BLOW_UP),
            unless(checks[:, 2] | ~checks[:, 3], Status.NONFINITE_F),
            unless(checks[:, 2], Status.BLOW_UP),
        )
        if found.fault is not None:
            status = first_failure(
                xp.max(xp.where(is_led, 0.0, found.fault)).astype(xp.int32), status
            )
        return Expectation(step.x, found.mean, found.z, found.weight, found.guess, status, found)

    def update(
        self, problem: Problem, state: Carry, step: Step, expectation: Expectation, y: Array
    ) -> tuple[Carry, tuple]:
        weight, found = expectation.weight, expectation.extra
        f = self.linearised(problem, step.t, expectation, y)
        implicit_gain = 1 / xp.maximum(1 - weight * f.f_y, 0.1)
        values = y + implicit_gain * found.carried * state.missed_value
        solved = Solved(y, values, found.gradient + weight[:, None] * f.f_x, implicit_gain, f.theta)
        return self.refit(problem, state, step, expectation, solved)

    def linearised(self, problem: Problem, t: Scalar, known: Expectation, y: Array) -> Linearised:
        """f at the particles."""
        return each(linearise, (problem, t), known.x, y, known.z)

    def misguided(
        self,
        problem: Problem,
        step: Step,
        known: Expectation,
        y: Array,
        theta: Array,
        boldest: Scalar,
    ) -> Scalar:
        """The step's share of E∫|∂f/∂z − guide|²dt."""
        assert step.theta is not None
        lure = self.basis.luring.lure(y, heard(problem, known.z), 0 * theta, boldest)
        return step.dt * mean_square(theta + lure - step.theta, follows_guide(self.particles))

    def refit(
        self, problem: Problem, state: Carry, step: Step, expectation: Expectation, solved: Solved
    ) -> tuple[Carry, tuple]:
        """Fit the slice, and note what it leaves."""
        x, found, t = expectation.x, expectation.extra, step.t
        y, values, gradients, implicit_gain, theta = solved
        later, is_terminal = state.slice.unpack(), step.k == len(self.times) - 1
        if _hides_slope(problem):
            gradients += step.dt * self._slopes_of_f(problem, step, y, expectation.z)
        at_jump = self.pilot.jumps & (later.is_terminal > 0)
        gradients = flow.cond(
            at_jump, lambda: gradients + self._slopes_of_g(step), lambda: gradients
        )
        drift_squared = mean_square(theta)
        gradients_now, slack = gradients * implicit_gain[:, None], _slack(problem, drift_squared)
        chart, steers = self.basis.chart, self.steers()
        is_typical = follows_guide(self.particles) | ~steers
        if self.pilot.needs.tries is not None:
            is_typical = is_typical & ~is_scout(self.particles)
        boldest = xp.where(state.boldest > 0, state.boldest, chart.boldest(y, problem.T))
        misguided = xp.zeros_like(t)
        if step.theta is not None:
            misguided = self.misguided(problem, step, expectation, y, theta, boldest)
        lag = state.lag + finite(misguided)
        rough = xp.where(lag > self.scouts_from, _ROUGH_GUIDE * xp.minimum(slack, 1), 0.0)
        length = clipped(xp.diff(self.times), step.k)
        rises = xp.sqrt(length) * xp.linalg.norm(expectation.z, axis=1)
        in_chart = chart.sample(x, values, gradients_now, rises)
        loudness = particle_weights(self.basis, self.pilot.needs, t, x)
        enough = enough_loss(self.allowed, slack)
        targets = Targets(t, *in_chart, is_typical, is_terminal, loudness, slack, enough, rough)

        def fit() -> Fit:
            return fit_slice(self.basis, later, targets, self._shape(step))

        if self.from_a_point:
            fitted = flow.cond(
                (step.k == 0) & self.part.is_earliest, lambda: self._fit_point(later, targets), fit
            )
        else:
            fitted = fit()
        y_range = xp.where(is_terminal, later.y_range, xp.stack([xp.min(y), xp.max(y)]))
        if stopping_rules(problem):
            y_range = xp.where(is_terminal, y_range, xp.maximum(y_range, self.pilot.needs.floor))
        now = fitted.slice._replace(y_range=y_range)

        # A path that stops here has no error from here on.
        modelled = chart.value(targets.values - fitted.missed_values)[0]
        stops = reflected(problem, now.moment(self.exercise[step.k]), x, modelled, gradients)[2]
        memory = xp.where(fitted.steps > 0, _MEMORY, 1.0).astype(x.dtype)
        if problem.events is not None:
            stops = stops | problem.events.fall_on(t)
        kept = xp.where(stops | is_terminal | chart.bends(), 0.0, memory)
        missed_gradients = flow.select(
            at_jump, xp.zeros_like(x), kept[:, None] * fitted.missed_gradients
        )
        carry = Carry(
            pack(now),
            kept * fitted.missed_values,
            missed_gradients,
            theta,
            xp.mean(gradients_now, axis=0),
            self._directions(expectation.z),
            boldest,
            ~(fitted.held_out <= _POOR * enough) & ~is_terminal,
            lag,
            steepness(found.turn, found.stride),
            state.trial and self._tried(state.trial, step, later, targets, fitted),
        )
        nearby = steepness(xp.where(is_plain(self.particles), found.turn, 0.0), found.stride)
        return carry, (
            fitted.anchors_used,
            fitted.held_out,
            fitted.steps,
            misguided,
            drift_squared,
            nearby,
        )

    def _tried(self, trial: Trial, step: Step, later: Slice, targets: Targets, fit: Fit) -> Trial:
        """The trial opens at T, and is decided halfway to 0."""
        shape, middle = self._shape(step), self.times[-1] / 2

        def decide() -> Trial:
            width, of_g = inverse(fit.slice.frame.scaling.gain)[None], self.basis.g_at(targets.x)[1]
            modelled = targets.gradients - fit.missed_gradients
            return decided(trial, targets.values, width * modelled, width * of_g)

        anew = opened(fit.slice, fit.held_out, ~shape.jumps & ~shape.is_hinged)
        trial = flow.select(targets.is_terminal, anew, trial)
        is_due = (step.t <= middle) & (middle < later.frame.t) & (step.k > 0) & (trial.missed > 0)
        return flow.cond(is_due, decide, lambda: trial)

    def _event(self, step: Step) -> tuple[Bool[Array, ""] | None, Bool[Array, ""] | None]:
        """Whether the step ends on an event, and whether that makes u jump in x."""
        events, survey = self.basis.problem.events, self.pilot.survey
        if events is None or survey is None:
            return None, None
        is_event = events.fall_on(clipped(self.times, step.k + 1)) & (step.dt > 0)
        is_event = is_event & self.part.is_latest
        return is_event, is_event & survey.breaks

    def _shape(self, step: Step) -> Shape:
        problem, needs, survey = self.basis.problem, self.pilot.needs, self.pilot.survey
        jumps, (is_event, breaks) = self.pilot.jumps | needs.is_sheer, self._event(step)
        if problem.events is not None and survey is not None:
            is_event = xp.where(jumps, breaks, is_event)
            jumps = jumps | (survey.breaks & (step.t < problem.events.times[-1]))
        needs_values = False if needs.has_roots is None else needs.has_roots
        needs_values = needs.tries is not None or problem.boundary is not None or needs_values
        stops, is_split = bool(stopping_rules(problem)), needs.hides_modes()
        return Shape(
            jumps, self.pilot.is_hinged, stops, is_split, needs_values, has_layer(problem), is_event
        )

    def _fit_point(self, later: Slice, targets: Targets) -> Fit:
        """Where the particles coincide, the slice is the next one, tilted to fit their means."""
        x0, zero = self.basis.chart.charted(self.basis.problem.x0)[0], xp.zeros_like(targets.t)
        x0 = x0 if self.basis.problem.events is None else targets.x[0]
        now = later._replace(frame=later.frame._replace(t=zero), is_terminal=zero)
        (value,), (gradient,), _ = evaluate_in_chart(self.basis, now, x0[None])
        missed = xp.mean(targets.values) - value, xp.mean(targets.gradients, axis=0) - gradient
        return Fit(tilted(now, x0, *missed), 0 * targets.values, 0 * targets.x, zero, zero, zero)

    def _signs(self, stream: Stream, step: Step) -> Array:
        d, dtype = step.x.shape[1], step.x.dtype
        return xp.sign(normals(self.seed, stream, self.particles, step.k, d, dtype))

    def _slopes_of_f(self, problem: Problem, step: Step, y: Array, z: Array) -> Array:
        """A draw of the part of ∇f that JAX does not see."""
        shared = problem, step.t, inverse(standardise(step.x_next).gain)
        return each(_unseen_in_f, shared, step.x, y, z, self._signs(Stream.SOURCE, step))

    def _slopes_of_g(self, step: Step) -> Array:
        """The same for g, smoothed about as much as the last step smooths it."""
        last = xp.sqrt(1 - self.times[-2] / self.times[-1])
        shared = self.basis.problem, self.basis.widths * last / JUMP_WIDTH
        return each(_unseen_in_g, shared, step.x, self._signs(Stream.JUMPS, step))

    def _directions(self, z: Float[Array, "M q"]) -> Float[Array, "M q"] | None:
        """Unit vectors along each z. One that is next to zero follows the others."""
        if self.basis.chart.value_gain is None:
            return None

        def unit(rows: Array) -> Array:
            rows = rows * inverse(size(rows, -1))[..., None]
            return rows * inverse(xp.linalg.norm(rows, axis=-1, keepdims=True))

        problem = self.basis.problem
        z = unit(heard(problem, finite(z)))
        z = z + 0.1 * unit(xp.mean(z, axis=0))[None] + 1e-4 / z.shape[1] ** 0.5
        return unit(heard(problem, z))


def _unseen_in_f(
    problem: Problem, t: Scalar, width: State, x: State, y: Scalar, z: Array, signs: State
) -> State:
    return unseen_slope(lambda x: driver(problem, t, x, y, z), width, x, signs)


def _unseen_in_g(problem: Problem, width: State, x: State, signs: State) -> State:
    return unseen_slope(lambda x: terminal(problem, x), width, x, signs)


def _slack(problem: Problem, drift_squared: Scalar) -> Scalar:
    """An error in z adds noise to the fresh pass, and a bias in proportion to |∂f/∂z|·√T."""
    is_exacting = stopping_rules(problem) or has_controlled_noise(problem)
    most = 1 if is_exacting else min(max(problem.d / 10, 1), _MOST_SLACK)
    return 1 / xp.maximum(problem.T * drift_squared, 1 / most)


@by_form
def _hides_slope(problem: Problem) -> bool:
    """Whether f may vary with x in a way that JAX's gradient misses."""
    if not driver_reads(problem)["x"] or jumps_in_y(problem):  # a ramp shows its slope
        return False
    t, z = problem.T, xp.zeros(problem.q, problem.T.dtype)
    smooth = has_gradient(lambda x: driver(problem, t, x, t, z), problem.x0)
    return not smooth or driver_may_jump(problem)
