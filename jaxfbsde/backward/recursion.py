"""One step of the backward sweep: the two ends that `backward_step` calls.

The next slice predicts u and ∇u at the particles. What it got wrong on a particle's own path is
then added back, so the targets span several steps, and what one fit misses is still there for the
next to find. A first step of length zero fits the ridges to g itself.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from ..core.paths import Step, clipped
from ..core.step import Expectation
from ..dynamics.diffusion import State
from ..equation.control.hamiltonian import coefficient
from ..equation.control.holding import holding
from ..equation.control.optimum import Vector
from ..equation.linearised import identity, linearise, plausible
from ..equation.problem import Problem, obstacle
from ..equation.slopes import with_gradient
from ..equation.system import Values, payoffs, slopes_of
from ..equation.traits import (
    driver_reads,
    has_controlled_noise,
    has_rough_paths,
    is_steered,
    jump_sources,
)
from ..equation.transition import Transition, is_jumper
from ..markets.forward import row_squares
from ..model.features import Basis
from ..model.importance import importance_for
from ..model.policy import Choice, choice_at, region_for
from ..model.slice import Slice, over_components
from ..model.value import Value, stops
from ..noise import Seed, Stream, noises, strata_for
from ..plan.controls import START
from ..plan.grid import Grid
from ..plan.pilot import Pilot
from ..regression.fit import Fit, Sample, fit_point, fit_slice
from ..regression.seeds import feature_ridges, local_slopes
from ..regression.terminal_feature import Misfit
from ..runtime.forms import STATIC, record
from ..runtime.loops import select
from ..scaling import finite, inverse, standardise, times
from ..status import Status, first_failure, gravest, unless
from .emphasis import emphasis_for, particle_weights
from .proposal import is_guided, is_plain, mean_square
from .targets import Pair, Particle, Prediction

# The share of a path's error that is carried one step further. The pair sees the next slice at
# other points than the path does, so a fit's wiggles would add up as noise if it were all carried.
_MEMORY = 0.6
_LEAST_DIVISOR = 0.1  # of the implicit half of a step, for the gradient
_MOST_FAILURES = 0.02  # of the searches for a control: these few are put down to a stray model
_BLUR = 3**0.5  # deviations of a step, as in the rule of three points


class Carry(NamedTuple):
    """The sweep's state at one time: the slices, and what is known along each particle's path."""

    slice: Slice
    theta: Float[Array, "M q"]  # ∂f/∂z
    gradients: Float[Array, "M m d"]
    missed_values: Float[Array, "M m"]
    missed_gradients: Float[Array, "M m d"]
    steepness: Scalar  # of ∂f/∂z in W
    largest: Scalar  # |g|
    misfit: Misfit  # of each component: that at T, plus its mean over the times since


class Progress(NamedTuple):
    """What a step adds to the statistics of `backward_step`."""

    anchors_used: Scalar
    held_out: Scalar
    fit_steps: Scalar
    misguided: (
        Scalar  # its share of E∫|∂f/∂z − proposal|²dt, twice their Kullback–Leibler divergence
    )
    drift_squared: Scalar
    steepness: Scalar  # about x0


@record
class Regression:
    """The `Recursion` of the default scheme."""

    basis: Basis
    pilot: Pilot
    grid: Grid
    seed: Seed
    particles: Int[Array, " M"]
    prefers_g: Bool[Array, " m"]
    from_a_point: bool = dataclasses.field(metadata=STATIC)
    # Of the parts into which a step may be cut, whether this one ends it, and whether it begins it.
    is_latest: ArrayLike = True
    is_earliest: ArrayLike = True

    def begin(self, x: Float[Array, "M d"], start: Slice, directions: int) -> Carry:
        """The state at T. If `start` has no ridges, the first few follow local slopes of g."""
        basis, problem, (M, d) = self.basis, self.basis.problem, x.shape
        values = jax.vmap(functools.partial(payoffs, problem))(x)
        coordinates, first = basis.transform.coordinates(x)[0], feature_ridges(len(basis.names()))
        scaling = standardise(coordinates)
        count = min(directions, start.ridges.weights.shape[1] - first)

        def seeded(basis: Basis, start: Slice, values: Array) -> Slice:
            slopes = local_slopes(scaling(coordinates), basis.transform.height(values)[0], count)
            if "switch" in basis.names():  # which is the better start for a hinge
                slopes = jnp.where(self.pilot.is_hinged, 0.0, slopes)
            weights = start.ridges.weights.at[first : first + count, :d].set(slopes)
            weights, frame = select(
                jnp.all(start.ridges.weights == 0),
                (weights, start.frame._replace(scaling=scaling)),
                (start.ridges.weights, start.frame),
            )
            return start._replace(frame=frame, ridges=start.ridges._replace(weights=weights))

        flat, zero = jnp.zeros((M, values.shape[1], d), x.dtype), jnp.zeros_like(problem.T)
        return Carry(
            over_components(seeded, basis, start, values.T),
            jnp.zeros((M, problem.q), x.dtype),
            flat,
            flat[..., 0],
            flat,
            zero,
            jnp.max(jnp.abs(finite(values))),
            Misfit(*[jnp.zeros_like(values[0])] * 2),
        )

    def expect(self, problem: Problem, state: Carry, step: Step) -> Expectation:
        """Each particle takes the control that is best for the next slice, if σ reads one.

        That control is optimal, so its change with x adds nothing to the gradient.
        """
        pair, dtype = self._pair(problem, state, step), step.x.dtype
        dw = jnp.sqrt(step.dt) * noises(
            self.seed, Stream.PAIRS, self.particles, step.k, problem.driving, dtype
        )
        choices = jax.vmap(functools.partial(choice_at, pair.later, step.t))(step.x)

        def predict(particle: Particle, a: Vector | None) -> Prediction:
            held = holding(problem, a)
            return pair._replace(transition=pair.transition.of(held)).predict(particle)

        def of_g(particle: Particle, a: Vector | None) -> Prediction:
            y, gradient = with_gradient(functools.partial(payoffs, problem), particle.x)
            z = slopes_of(holding(problem, a), step.t, particle.x, finite(gradient))
            flaws = jnp.zeros(5, dtype).at[1].set(jnp.any(~jnp.isfinite(y)).astype(dtype))
            return Prediction(
                y, finite(gradient), z, zero := 0 * step.dt, y, 0 * identity(y), zero, zero, flaws
            )

        particles = Particle(
            self.particles, step.x, dw, state.theta, state.gradients, state.missed_gradients
        )
        controls = choices and choices.a
        found = lax.cond(
            step.k < self.grid.N, jax.vmap(predict), jax.vmap(of_g), particles, controls
        )
        status = self._status(problem, pair, step, found.flaws)
        if choices is not None:
            failures = jnp.mean((~choices.is_found).astype(dtype))
            status = first_failure(
                status, unless((failures <= _MOST_FAILURES) | (step.dt == 0), Status.NO_OPTIMUM)
            )
        return Expectation(
            step.x,
            found.mean,
            found.z,
            found.weight,
            found.guess,
            status,
            (found, choices),
            controls,
        )

    def update(
        self, problem: Problem, state: Carry, step: Step, expectation: Expectation, y: Array
    ) -> tuple[Carry, Progress]:
        """Complete the targets, fit the slices, and note what they leave."""
        (found, choices), x, basis = expectation.extra, step.x, self.basis

        def complete(
            found: Prediction, x: State, y: Values, missed: Values, a: Vector | None
        ) -> tuple:
            f = linearise(holding(problem, a), step.t, x, y, found.z)
            growth = found.weight * jnp.max(jnp.diag(f.f_y))
            gain = f.resolvent(
                found.weight * (1 - _LEAST_DIVISOR) / jnp.maximum(growth, 1 - _LEAST_DIVISOR)
            )
            values = y + times(gain, times(found.carried, missed))
            return values, times(gain, found.gradient + found.weight * f.f_x), f.theta

        values, gradients, theta = jax.vmap(complete)(
            found, x, y, state.missed_values, expectation.control
        )
        drift_squared, is_terminal = mean_square(theta), step.k == self.grid.N
        is_typical = is_guided(self.particles) | ~self._is_led()
        is_typical &= ~is_jumper(self.particles) | (not jump_sources(problem))
        emphasis = emphasis_for(basis, self.pilot, len(x), *self._shape(state, step))
        weights = particle_weights(basis, step.t, x)

        def refit(row: tuple) -> Fit:
            number, later, values, gradients, z = row
            rises = jnp.sqrt(self.length(step.k)) * jnp.linalg.norm(z, axis=1)
            targets = basis.transform.sample(x, values, gradients, rises)
            sample = Sample(step.t, x, *targets, weights, is_typical, is_terminal)
            given = basis.of(number), later, sample
            in_cloud = functools.partial(fit_slice, *given, emphasis, self.prefers_g[number])
            if not self.from_a_point:
                return in_cloud()
            is_point = (step.k == 0) & self.is_earliest
            return lax.cond(is_point, lambda: fit_point(*given), in_cloud)

        rows = jax.tree.map(lambda a: a.swapaxes(0, 1), (values, gradients, found.z))
        fits: Fit = lax.map(refit, (jnp.arange(y.shape[1], dtype=jnp.int32), state.slice, *rows))
        y_range = jnp.maximum(
            jnp.stack([jnp.min(y, axis=0), jnp.max(y, axis=0)], axis=1), self.pilot.floor
        )
        now = fits.slice._replace(y_range=jnp.where(is_terminal, state.slice.y_range, y_range))
        now = now if choices is None else self._with_policy(now, choices, step)

        missed = jax.tree.map(
            lambda a: a.swapaxes(0, 1), (fits.missed_values, fits.missed_gradients)
        )
        forgets = (
            is_terminal
            | basis.transform.bends()
            | self._ends(problem, now, step, values - missed[0])
        )
        kept = jnp.where(forgets[:, None], 0.0, jnp.where(fits.steps > 0, _MEMORY, 1.0)).astype(
            x.dtype
        )
        missed = kept * missed[0], jnp.where(emphasis.at_jump(), 0.0, kept[..., None] * missed[1])
        share = jnp.where(is_terminal, 1.0, step.dt / problem.T)
        misfit = jax.tree.map(lambda total, own: total + share * own, state.misfit, fits.misfit)
        steepness = _steepness(found.turn, found.stride)
        carry = Carry(now, theta, gradients, *missed, steepness, state.largest, misfit)
        misguided = self._misguided(problem, state, step, expectation, y, theta)
        nearby = _steepness(jnp.where(is_plain(self.particles), found.turn, 0.0), found.stride)
        used, held_out, steps = map(jnp.max, (fits.anchors_used, fits.held_out, fits.steps))
        return carry, Progress(used, held_out, steps, misguided, drift_squared, nearby)

    def length(self, k: Array) -> Scalar:
        """That of step k; or of the last, for the one of length zero at T."""
        return jnp.diff(self.grid.times)[jnp.minimum(k, self.grid.N - 1)]

    def _is_led(self) -> Bool[Array, ""]:
        problem = self.basis.problem
        return self.basis.transform.bends_values() | (
            driver_reads(problem)["z"] or has_controlled_noise(problem)
        )

    def _pair(self, problem: Problem, state: Carry, step: Step) -> Pair:
        is_date = clipped(self.grid.exercise, step.k + 1) & self.is_latest
        is_event, breaks = self._event(step)
        breaks |= self.pilot.jumps & (state.slice.is_terminal[0] > 0)
        resolution = self.pilot.resolution.for_step(step.dt / problem.T)
        strata, slopes = strata_for(len(step.x)), self.basis.transform.slopes()
        return Pair(
            Value(problem, self.basis, state.slice, is_date, is_event),
            Transition(problem, resolution, self.seed, Stream.PAIRS, strata, slopes),
            *step[:3],
            plausible(mean_square(state.theta), step.dt),
            jnp.mean(state.gradients, axis=0),
            breaks | has_rough_paths(problem),
        )

    def _event(self, step: Step) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether the step ends on a date, and whether that makes u jump in x."""
        events, survey = self.basis.problem.events, self.pilot.survey
        if events is None or survey is None or survey.breaks is None:
            return jnp.array(False), jnp.array(False)
        is_event = (
            events.fall_on(clipped(self.grid.times, step.k + 1)) & (step.dt > 0) & self.is_latest
        )
        return is_event, is_event & survey.breaks

    def _shape(self, state: Carry, step: Step) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether the shape of u is new, as at T or before a date; and whether u jumps ahead."""
        events, survey = self.basis.problem.events, self.pilot.survey
        is_new, jumps = state.slice.is_terminal[0] > 0, self.pilot.jumps | self.pilot.is_sheer
        if events is None or survey is None or survey.breaks is None:
            return is_new, jumps
        is_event, breaks = self._event(step)
        return is_new | jnp.where(jumps, breaks, is_event), jumps | (
            survey.breaks & (step.t < events.times[-1])
        )

    def _ends(self, problem: Problem, now: Slice, step: Step, modelled: Array) -> Bool[Array, " M"]:
        """Which paths stop or meet a date here, and so have no error from here on."""
        ends = jnp.full(
            len(modelled), problem.events is not None and problem.events.fall_on(step.t)
        )
        if problem.obstacle is None:
            return ends
        paid = jax.vmap(functools.partial(obstacle, problem, step.t))(step.x)
        rule = jax.vmap(stops, (0, None, None, 0))
        return ends | rule(paid, self.grid.exercise[step.k], now.y_range[:, 0], modelled)

    def _status(self, problem: Problem, pair: Pair, step: Step, flaws: Array) -> Int[Array, ""]:
        """A particle that the model has led astray says nothing against μ, σ or g."""
        in_ends, in_model, in_f, is_huge = (flaws[:, :4] > 0).T
        is_payoff = (pair.later.fitted.is_terminal[0] > 0) | pair.later.may_exercise
        is_led = (is_steered(problem) or has_controlled_noise(problem)) & ~is_plain(self.particles)
        codes = first_failure(
            jnp.where(is_led, 0, flaws[:, 4].astype(jnp.int32)),
            jnp.where(
                jnp.all(jnp.isfinite(step.x), axis=1) | is_led, 0, int(Status.NONFINITE_PATHS)
            ),
            jnp.where(in_model & ~in_ends & is_payoff & ~is_led, int(Status.NONFINITE_G), 0),
            jnp.where(in_ends | in_model | (in_f & is_huge), int(Status.BLOW_UP), 0),
            jnp.where(in_f, int(Status.NONFINITE_F), 0),
        )
        return gravest(codes)

    def _misguided(
        self, problem: Problem, state: Carry, step: Step, known: Expectation, y: Array, theta: Array
    ) -> Scalar:
        if step.theta is None:
            return jnp.zeros_like(step.t)
        taken, guided = step.theta[:, : problem.q], is_guided(self.particles)
        if (importance := importance_for(problem, self.basis.transform, state.largest)) is not None:
            theta += jax.vmap(functools.partial(importance.drift, problem))(y, known.z)
        found = step.dt * mean_square(theta - taken, guided)
        if known.control is None:
            return found
        # How far the cloud would differ under these controls, in its drift and in its variance.
        control = problem.control
        assert control is not None

        def moments(x: State, a: Vector) -> tuple[State, State]:
            slopes = self.basis.transform.coordinates(x)[1] * inverse(self.pilot.widths)
            variances = row_squares(coefficient(control.sigma, step.t, x, a), x)
            return problem.T * control.drift(step.t, x, a) * slopes, variances * slopes**2

        wanted, held = (
            jax.vmap(moments)(step.x, a) for a in (known.control, step.theta[:, problem.q :])
        )
        mean = functools.partial(jnp.mean, axis=0, where=guided[:, None])
        drift = mean(finite(wanted[0] - held[0]) ** 2)
        a, b = (mean(finite(v[1])) for v in (wanted, held))
        return found + step.dt / problem.T * (
            jnp.max(drift) + 8 * jnp.max(((a - b) * inverse(a + b)) ** 2)
        )

    def _with_policy(self, now: Slice, choices: Choice, step: Step) -> Slice:
        """The slice, with a trust region about the particles' controls."""
        problem, transform, length = self.basis.problem, self.basis.transform, self.length(step.k)
        assert problem.control is not None
        found = region_for(problem.control.box, choices, is_guided(self.particles))
        # The cloud has grown as √t from its start, and a step spreads over this share of it.
        blur = _BLUR * jnp.sqrt(length / (step.t + length + START**2 / 3 * problem.T))
        region = select(step.dt > 0, found, now.region)._replace(blur=blur[None])
        # A transform cuts u off soon after its range, and the probes would read that as an error.
        heights = transform.height(now.y_range)[0]
        wider = transform.value(heights + (heights - heights[:, ::-1]) / 2)[0]
        y_range = jnp.where(
            transform.bends_values() & jnp.isfinite(now.y_range), wider, now.y_range
        )
        return now._replace(region=region, y_range=y_range)


def _steepness(turns: Float[Array, " M"], strides: Float[Array, " M"]) -> Scalar:
    """How fast ∂f/∂z changes with W, where it changes most."""
    shares = turns * inverse(jnp.sum(turns))
    return finite(jnp.sqrt(jnp.sum(shares * turns) * inverse(jnp.sum(shares * strides))))
