"""The sweep if a control moves σ: dynamic programming.

Each particle takes the control that is best for the next slice, and holds it over its pair of
steps. That control is optimal, so its change with x adds nothing to the gradient.
"""

import dataclasses

import jax
from jaxtyping import Array, Float, Scalar

from ...core.paths import Step, clipped
from ...core.status import Status, first_failure, unless
from ...core.step import Expectation
from ...equation.control.hamiltonian import Control, coefficient
from ...equation.control.holding import held_z, holding
from ...equation.control.optimum import Vector
from ...equation.dynamics import Noise, State
from ...equation.forward import row_squares
from ...equation.problem import Problem, undriven
from ...runtime import flow
from ...runtime.arrays import xp
from ...runtime.forms import record
from ...runtime.kernels import Batched, each
from ..linearised import Linearised, linearise
from ..model.slice import Slice, evaluate
from ..packing import pack
from ..scaling import finite, inverse
from ..sweep.guide import Guide, follows_guide
from ..sweep.sweep import Carry, Sweep
from ..sweep.targets import Pair, Particle, Prediction, particles_of
from .plan import START, explored
from .policy import Choice, choice_at, choices_of, leash_for

_BLUR = 3**0.5  # deviations of a step, as in the rule of three points
_MOST_FAILURES = 0.02  # of the particles' searches: these few are put down to a stray model


class ControlGuide(Guide):
    """It gives each particle a control, after the drift of importance sampling."""

    def drift(self, k: Array, x: Float[Array, "M d"]) -> Float[Array, "M q+k"]:
        problem = self.basis.problem
        random = explored(problem, self.seed, self.particles)

        def follow() -> Array:
            fitted, t, chart = self.slices.unpack(k), self.times[k], self.basis.luring
            a = choices_of(self.basis, fitted, t, x).a
            y, gradients, _ = evaluate(self.basis, fitted, x)
            z = each(held_z, (undriven(problem), t), a, x, gradients)
            boldest = chart.boldest(self.slices.unpack(-2).y_range, problem.T)
            chosen = xp.concatenate([chart.lure(y, z, 0 * z, boldest), a], axis=1)
            return xp.where(follows_guide(self.particles)[:, None], chosen, random)

        return flow.cond(self.is_first, lambda: random, follow)


@record
class ControlSweep(Sweep):
    """The `theta` of its steps holds the lures and the controls that the particles took."""

    def guide(self, *parts: object) -> Guide:
        return ControlGuide(*super().guide(*parts))

    def expect(self, problem: Problem, state: Carry, step: Step) -> Expectation:
        pair = self.pair(problem, state, step)
        choices = each(choice_at, (pair.arriving, step.t), step.x)
        rows = self.particles, step.x, state.missed_gradient, state.theta, state.steepest
        found = self.checked(problem, pair, step, _predict(pair, (rows, choices.a)))
        failures = xp.mean((~choices.is_found).astype(step.dt.dtype))
        status = unless((failures <= _MOST_FAILURES) | (step.dt == 0), Status.NO_OPTIMUM)
        status = first_failure(found.status, status)
        return found._replace(status=status, extra=(found.extra, choices), control=choices.a)

    def update(
        self, problem: Problem, state: Carry, step: Step, expectation: Expectation, y: Array
    ) -> tuple[Carry, tuple]:
        assert problem.control is not None
        (found, choices), box = expectation.extra, jax.tree.map(xp.asarray, problem.control.box)
        carry, kept = super().update(problem, state, step, expectation._replace(extra=found), y)
        now: Slice = carry.slice.unpack()
        leash = leash_for(box, Choice(*choices), follows_guide(self.particles))
        # The cloud has grown as √t from its start, and a step spreads over this share of it.
        length = clipped(xp.diff(self.times), step.k)
        blur = _BLUR * xp.sqrt(length / (step.t + length + START**2 / 3 * problem.T))
        now = now._replace(leash=flow.select(step.dt > 0, leash, now.leash)._replace(blur=blur))
        return carry._replace(slice=pack(now._replace(y_range=self._wider(now.y_range)))), kept

    def _wider(self, y_range: Float[Array, "2"]) -> Float[Array, "2"]:
        """A chart cuts u off soon after this range, and the probes would read that as an error."""
        chart = self.basis.chart
        heights = chart.height(y_range)[0]
        wider = chart.value(heights + (heights - heights[::-1]) / 2)[0]
        return xp.where(chart.bends_values() & xp.isfinite(y_range), wider, y_range)

    def linearised(self, problem: Problem, t: Scalar, known: Expectation, y: Array) -> Linearised:
        return each(_linearise, (problem, t), known.control, known.x, y, known.z)

    def misguided(self, problem: Problem, step: Step, known: Expectation, *rest: Array) -> Scalar:
        """How far the cloud would differ under these controls, in its drift and its variance."""
        lures, controls = xp.split(step.theta, [problem.q], axis=1)
        unlured = super().misguided(problem, step._replace(theta=lures), known, *rest)
        follows, shared = follows_guide(self.particles)[:, None], (problem.control, step.t)
        (wanted, loud), (taken, heard) = (
            each(_moments, shared, step.x, a) for a in (known.control, controls)
        )
        slopes = self.basis.chart.charted(step.x)[1] * inverse(self.pilot.widths)[None]
        drift = xp.mean(finite(problem.T * (wanted - taken) * slopes) ** 2, axis=0, where=follows)
        loud, heard = (xp.mean(finite(v * slopes**2), 0, where=follows) for v in (loud, heard))
        noise = 4 * ((loud - heard) * inverse(loud + heard)) ** 2
        return unlured + step.dt / problem.T * (xp.max(drift) + 2 * xp.max(noise))


@Batched
def _predict(pair: Pair, rows: tuple) -> Prediction:
    def one(a: Vector, particle: Particle, theta: Noise, steepest: Noise | None) -> Prediction:
        problem = holding(pair.problem, a)
        basis, mover = dataclasses.replace(pair.basis, problem=problem), pair.mover.holding(a)
        held = pair._replace(problem=problem, basis=basis, mover=mover)
        return held.predict(particle, theta, steepest)

    (numbers, x, missed, *rest), controls = rows
    return jax.vmap(one)(controls, particles_of(pair, numbers, x, missed), *rest)


def _linearise(problem: Problem, t: Scalar, a: Vector, x: State, y: Scalar, z: Noise) -> Linearised:
    return linearise(holding(problem, a), t, x, y, z)


def _moments(control: Control, t: Scalar, x: State, a: Vector) -> tuple[State, State]:
    return control.drift(t, x, a), row_squares(coefficient(control.sigma, t, x, a), x)
