"""What the next slice predicts for u and ∇u at one particle.

An antithetic pair of steps is centred on the drift μ + σ·∂f/∂z. The pair cancels Z·ΔW, and
following ∂f/∂z keeps stiff transport stable. If that drift depends on the solution, the pair is
taken twice, as predictor and corrector, which makes the targets of second order in Δt.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..dynamics.diffusion import Noise, State
from ..dynamics.outcome import Outcome, free
from ..equation.linearised import (
    Linearised,
    Matrix,
    coupling,
    identity,
    is_moderate,
    linearise,
    tamed,
    toward,
    truncate,
)
from ..equation.problem import Problem, driving_part, dynamics_of
from ..equation.ramps import jumps_in_y
from ..equation.slopes import JUMP_WIDTH, both_ways, has_gradient, missed_slope, with_gradient
from ..equation.system import Gradients, Slopes, Values, components, drivers, slopes_of
from ..equation.traits import (
    driver_may_jump,
    driver_reads,
    has_layer,
    has_rough_paths,
    is_steered,
    jump_sources,
    root_coordinates,
)
from ..equation.transition import Arrival, Increments, Transition, date_of
from ..model.features import Basis
from ..model.profiles import with_slope
from ..model.slice import Slice, on_noise, over_components
from ..model.value import Value
from ..noise import Stream, normals
from ..runtime.forms import by_form
from ..runtime.loops import blank, row_of, select
from ..scaling import finite, inverse, times, unit

# A trapezoid rule for a normal mean, in standard deviations. Shifted at random, it is unbiased.
SPACING, NODES = 1.5, np.arange(-3, 3)
# A row of pairs takes the positive half of Gauss and Hermite's rule.
_RADII, _WEIGHTS = np.array(np.polynomial.hermite_e.hermegauss(8))[:, 4:]
_DIFFERENCE = 0.6  # of the deviation of a step
_BESIDE_ROOTS = 0.05  # of the width of the cloud


class Particle(NamedTuple):
    """Where a pair starts, its noise, and what the step after it found on the particle's path."""

    number: Int[Array, ""]
    x: State
    dw: Noise
    theta: Noise  # ∂f/∂z
    gradient: Gradients
    missed: Gradients  # by the next slice


class Prediction(NamedTuple):
    """The explicit part of a step. The implicit part is y = mean + weight·f(t, x, y, z)."""

    mean: Values
    gradient: Gradients
    z: Slopes
    weight: Scalar
    guess: Values
    carried: Matrix  # the factor on whatever the next slice got wrong
    turn: Scalar  # the squared difference of ∂f/∂z between the ends
    stride: Scalar  # and that of W
    flaws: Float[Array, "5"]  # whether the ends, the model or f are not finite, or huge; a `fault`


class _End(NamedTuple):
    """The next slice at one end of a pair, or at both."""

    y: Values
    gradient: Gradients
    z: Slopes
    f: Linearised
    arguments: Float[Array, "m K"]  # of the ridges
    fault: Scalar


class Pair(NamedTuple):
    """One step of the sweep, as every particle sees it."""

    later: Value
    transition: Transition
    k: Int[Array, ""]
    t: Scalar
    dt: Scalar
    limit: Scalar  # of |∂f/∂z|²
    usual: Gradients  # the mean of ∇u over the later particles
    hides_slope: Bool[Array, ""]  # JAX's derivative of the step misses a jump

    @property
    def problem(self) -> Problem:
        return self.transition.problem

    def predict(self, particle: Particle) -> Prediction:
        """Where JAX misses a slope, a central difference along random signs adds it."""
        problem, x, frame = self.problem, particle.x, row_of(self.later.fitted.frame, 0)
        seed, number = self.transition.seed, particle.number[None]
        signs = jnp.sign(normals(seed, Stream.NUDGES, number, self.k, len(x), x.dtype)[0])
        width = signs * inverse(frame.scaling.gain) / self.later.basis.transform.coordinates(x)[1]
        share = (
            _BESIDE_ROOTS if has_rough_paths(problem) else _DIFFERENCE * jnp.sqrt(self.dt / frame.t)
        )
        found = self._with_difference(particle, share * width)
        if not _source_jumps(problem):
            return found

        def source(x: State) -> tuple[Values, Gradients]:
            return with_gradient(lambda x: drivers(problem, self.t, x, found.guess, found.z), x)

        # A difference of the whole prediction has already seen the explicit half of f.
        time, step = jnp.where(self.hides_slope, found.weight, self.dt), JUMP_WIDTH * width
        missed = missed_slope(*jax.vmap(source)(x[None] + both_ways(step)), step)
        return found._replace(gradient=found.gradient + time * missed)

    def _with_difference(self, particle: Particle, step: State) -> Prediction:
        """The prediction, which is repeated about x if the step hides a slope."""
        x, from_row = particle.x, jax.jit(self._from_row)
        # Both sides must lie where the particle could be.
        is_positive = root_coordinates(self.problem) & (x >= 0)
        centre = jnp.where(is_positive, jnp.maximum(x, jnp.abs(step)), x)
        starts = jnp.stack([x, centre + step, centre - step, centre])

        def take(i: Array, state: tuple) -> tuple:
            missed = jnp.where(i == 0, particle.missed, 0.0)  # which no difference of values holds
            found = from_row(particle._replace(x=starts[i], missed=missed))
            values, gradients = state[1].at[i].set(found.mean), state[2].at[i].set(found.gradient)
            return select(i == 0, found, state[0]), values, gradients

        none = blank(from_row, particle)
        start = none, jnp.stack([none.mean] * 4), jnp.stack([none.gradient] * 4)
        found, values, gradients = lax.fori_loop(0, jnp.where(self.hides_slope, 4, 1), take, start)
        # By Simpson's rule. The error of the trapezoid rule would undo a part of the diffusion.
        seen = (gradients[1:3] + 2 * gradients[3:]) / 3
        return found._replace(gradient=found.gradient + missed_slope(values[1:3], seen, step))

    def _from_row(self, particle: Particle) -> Prediction:
        """From one pair; or under importance sampling from a row of them, along z.

        Far out in a tail of u, most of the mean comes from steps that one pair would seldom take.
        """
        problem, gain = self.problem, self.later.basis.transform.value_gain
        if gain is None:
            return self._from_pair(particle)
        z = slopes_of(problem, self.t, particle.x, jnp.concatenate([particle.gradient, self.usual]))
        z = unit(driving_part(problem, z))
        way = unit(driving_part(problem, z[0] + 0.1 * z[1] + 1e-4 / problem.q**0.5))
        radii, weights = jnp.asarray(np.stack([_RADII, _WEIGHTS / _WEIGHTS.sum()]), way.dtype)
        across, from_pair = particle.dw - jnp.sum(particle.dw * way) * way, jax.jit(self._from_pair)

        def add(i: Array, total: Prediction) -> Prediction:
            dw = (1 - 2 * (i % 2)).astype(way.dtype) * across + jnp.sqrt(self.dt) * radii[i] * way
            dw, weight = select(gain > 0, (dw, weights[i]), (particle.dw, 1.0))
            found = from_pair(particle._replace(dw=dw))
            sums = jax.tree.map(lambda a, b: a + weight * b, total, found)
            return sums._replace(flaws=jnp.maximum(total.flaws, found.flaws))

        return lax.fori_loop(0, jnp.where(gain > 0, len(radii), 1), add, blank(from_pair, particle))

    def _from_pair(self, particle: Particle) -> Prediction:
        drifts = jnp.stack([particle.theta] * 3)
        if not any(driver_reads(self.problem, "z").values()):
            return self._step(particle, drifts)[1]
        step = jax.jit(lambda drifts: self._step(particle, tamed(drifts, self.limit)))
        return lax.fori_loop(
            0,
            2,
            lambda _, last: step(last[0]),
            (drifts, blank(step, drifts)[1]),
        )[1]

    def _step(self, particle: Particle, drifts: Float[Array, "3 q"]) -> tuple[Array, Prediction]:
        """`drifts` holds ∂f/∂z at the start and at both ends. Better ones come back."""
        problem, t, dt, x = self.problem, self.t, self.dt, particle.x
        if has_layer(problem):  # its skew needs one drift for both ends
            drifts = jnp.stack([(drifts[0] + jnp.mean(drifts[1:], axis=0)) / 2] * 3)
        noise = Increments.single(particle.number, self.k, dt, particle.dw)

        def move(x: State) -> Arrival:
            def one(sign: Scalar, drift: Noise) -> Arrival:
                return self.transition.diffuse(noise.times(sign), t, x, drift)

            return jax.vmap(one)(jnp.array([1, -1], x.dtype), (drifts[:1] + drifts[1:]) / 2)

        arrivals, pull = jax.vjp(move, x)
        paths = 2 * particle.number + np.arange(2, dtype=np.int32)
        ends: _End = jax.vmap(lambda path, x: self._arrive(noise._replace(path=path), x))(
            paths, arrivals.x
        )
        f = jax.tree.map(lambda both: jnp.mean(both, axis=0), ends.f)
        implicit = f.implicit_share(dt) * dt
        explicit = dt - implicit
        quadratic = self._curvature_noise(x, jnp.mean(ends.arguments, 0), particle.dw)
        carried = identity(f.f) + explicit * f.f_y
        transport = jnp.sum(ends.z * drifts[1:, None], axis=-1)
        values = ends.y + explicit * ends.f.f - dt / 2 * transport
        slopes = ends.gradient - quadratic[1] + particle.missed
        slopes = jax.vmap(times, (None, 0))(carried, slopes) + explicit * ends.f.f_x

        hedge = finite(self.later.at(x)[1])

        def expected(moved: Arrival) -> Values:
            """To first order in where the pair lands."""
            outcome = moved.outcome
            there = values + jnp.sum(slopes * (moved.x - arrivals.x)[:, None], -1)
            worth = jax.vmap(Outcome.worth)(outcome, there)
            if has_layer(problem):  # a path that ends has a source only for as long as it lived
                lived, lost = outcome.lived[:, None], 1 - outcome.survival[:, None]
                worth += lost * (ends.f.f * explicit - dt / 2 * transport) - (dt - lived) * (
                    ends.f.f - transport
                )
            # Beside a root or a wall the two shocks do not cancel. Their mean is zero all the same.
            if has_layer(problem) or dynamics_of(problem).has_roots() is not False:
                worth -= jnp.sum(hedge * jnp.mean(moved.shock, axis=0), axis=-1)
            return jnp.mean(worth, axis=0)

        if has_rough_paths(problem):
            # A path's derivative misses a barrier, and is wild beside a square root. That of a step
            # without noise stands in, and the difference in `predict` adds what it leaves out.
            push = dt * jnp.mean(drifts[:1] + drifts[1:], axis=0) / 2
            pull = jax.vjp(lambda x: dynamics_of(problem).coast(t, x, dt, push), x)[1]
            gradient = finite(jax.vmap(pull)(jnp.mean(slopes, axis=0))[0])
        else:
            gradient = finite(jax.vmap(pull)(jax.jacrev(expected)(arrivals))[0])
        middle = jnp.mean(arrivals.x, axis=0), jnp.mean(ends.y, axis=0), jnp.mean(ends.z, axis=0)
        weight = coupling(problem, t + dt, *middle, jnp.mean(drifts[1:], axis=0), particle.dw)
        if weight is not None:
            gradient += times(weight, ends.gradient[0] - ends.gradient[1]) / 2
        spared = carried * jnp.mean(arrivals.outcome.survival)
        # Newton's z leaves out the path's error, whose noise a nonlinear f would turn to bias.
        doubted = gradient - times(spared, particle.missed) + implicit * f.f_x
        smooth = self._truncated(t, x, middle[1], doubted)[1]
        z = times(f.resolvent(implicit), slopes_of(problem, t, x, smooth))
        mean = (
            expected(arrivals) - times(carried, quadratic[0]) - dt / 2 * jnp.sum(z * drifts[0], -1)
        )

        sums = jnp.stack([jnp.sum(arrivals.x), jnp.sum(ends.y), jnp.sum(ends.f.f)])
        flaws = jnp.append(~jnp.isfinite(sums), ~is_moderate(ends.y, ends.z)).astype(x.dtype)
        flaws = jnp.append(flaws, jnp.max(jnp.maximum(ends.fault, arrivals.outcome.fault)))
        apart = jnp.sum((ends.f.theta[0] - ends.f.theta[1]) ** 2), 4 * jnp.sum(particle.dw**2)
        found = Prediction(
            mean, gradient + (smooth - doubted), z, implicit, ends.y[0], spared, *apart, flaws
        )
        theta = linearise(problem, t, x, middle[1], z).theta
        return jnp.concatenate([theta[None], ends.f.theta]), found

    def _arrive(self, noise: Increments, x: State) -> _End:
        """u ahead of the step's jumps, and f there."""
        problem, u, t = self.problem, self.later, self.later.fitted.frame.t[0]
        (y, gradient, arguments), fault = u.at(x), jnp.zeros_like(t)

        def ahead(x: State) -> tuple[Values, tuple]:
            end, _, outcome = self.transition.jump(Arrival(x, x, free(x)), noise, self.t, u)
            return (value := outcome.worth(u(end))), (value, outcome.fault)

        if jump_sources(problem):
            gradient, (y, fault) = jax.jacrev(ahead, has_aux=True)(x)
        if problem.events is not None:
            fault = jnp.maximum(fault, date_of(problem, t, u.is_event)(x)[1].fault)
        y, gradient = self._truncated(t, x, y, finite(gradient))
        z = slopes_of(problem, t, x, gradient)
        return _End(y, gradient, z, linearise(problem, t, x, y, z), arguments, fault)

    def _truncated(self, t: Scalar, x: State, y: Values, gradient: Gradients) -> tuple:
        z, usual = (slopes_of(self.problem, t, x, slope) for slope in (gradient, self.usual))
        safe = jnp.clip(y, *self.later.fitted.y_range.T), usual
        y, share = truncate(self.problem, t, x, y, z, safe, self.limit, self.dt)
        return y, toward(self.usual, gradient, share) if is_steered(self.problem) else gradient

    def _curvature_noise(
        self, x: State, middle: Float[Array, "m K"], dw: Noise
    ) -> tuple[Values, Gradients]:
        """The pair's noise along each ridge, where a quadrature can give the mean."""
        basis, root = self.later.basis, jnp.sqrt(self.dt)
        if has_layer(self.problem):  # where a wall may cut either step short
            return jnp.zeros_like(middle[:, 0]), jnp.zeros_like(self.usual)
        nodes = SPACING * (NODES.astype(dw.dtype) + ndtr(dw[0] / root))
        weights = jnp.concatenate([jnp.full(2, 0.5, dw.dtype), -jax.nn.softmax(-(nodes**2) / 2)])
        # Beside a root, σ is far from its value at the cloud's centre.
        is_useless = basis.transform.bends_values() | dynamics_of(self.problem).has_roots()
        weights = jnp.where(is_useless, 0.0, weights)[:, None]

        def of_component(basis: Basis, fitted: Slice, middle: Array) -> tuple[Scalar, State]:
            basis = dataclasses.replace(basis, problem=self.problem)
            loadings = on_noise(basis, fitted.frame, fitted.directions())
            deviations = root * jnp.linalg.norm(loadings, axis=1)
            moves = jnp.concatenate([both_ways(dw @ loadings.T), nodes[:, None] * deviations])
            heights, slopes = with_slope(fitted.ridges.profiles, middle + moves)
            gradient = jnp.sum(weights * slopes, 0) @ fitted.directions()
            return jnp.sum(weights * heights), gradient * basis.transform.coordinates(x)[1]

        return over_components(of_component, basis, self.later.fitted, middle)


@by_form
def _source_jumps(problem: Problem) -> bool:
    """Whether f may vary with x in a way that JAX's gradient misses."""
    if not driver_reads(problem)["x"] or jumps_in_y(problem):  # a ramp shows its slope
        return False
    y = jnp.zeros(components(problem), problem.T.dtype)
    z = jnp.zeros((len(y), problem.q), y.dtype)
    is_smooth = has_gradient(lambda x: drivers(problem, problem.T, x, y, z), problem.x0)
    return driver_may_jump(problem) or not is_smooth
