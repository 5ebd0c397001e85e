"""The backward sweep, which fits the model from T down to 0.

At each particle an antithetic pair of steps, centred on the drift μ + σ·∂f/∂z, predicts the value
and the gradient from the next slice. The pair cancels Z·ΔW, and following ∂f/∂z keeps stiff
transport stable. What the next slice got wrong on the particle's own path is then added back, so
the targets span several steps, and what one fit misses is still there for the next to find.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import Seed, Stream, normals
from ...core.paths import Step, Stretch, fold_backward
from ...core.status import Status, first_failure, unless
from ...core.step import Expectation, backward_step, sweep_status
from ...equation.forward import exprel
from ...equation.problem import Problem, State, driver, driver_reads, functions_of, terminal
from ...equation.tracing.analysis import may_jump
from ...runtime.execution import Execution
from ..model.anchors import Anchors
from ..model.features import (
    Basis,
    Frame,
    both_ways,
    coldness_of,
    has_gradient,
    turn,
    unseen_slope,
    with_gradient,
)
from ..model.growth import carry_over, grow, nothing_grown
from ..model.packing import Packed, pack
from ..model.slice import Slice, evaluate, implicit_share, in_domain, linearise, reflect
from ..scaling import Scaling, finite, inverse, size, standardise
from .dense import orthonormal
from .fit import Targets, fit_slice

# Sweep again while E∫|∂f/∂z − guide|²dt exceeds this: the particles are then more than about a
# standard deviation away from where the solution's information comes from.
_MISGUIDED = 0.5
# The share of a path's error that is carried one step further. The pair sees the next slice at
# other points than the path does, so a fit's wiggles would add up as noise if it were all carried.
_MEMORY = 0.75
_JITTER = 0.1  # of the first step, around x0: enough for the features to vary


class Carry(NamedTuple):
    """The sweep's state at one time: the slice, and its errors along each particle's path."""

    piece: Packed
    metric: Float[Array, "p p"]
    missed_value: Float[Array, " M"]
    missed_gradient: Float[Array, "M d"]
    theta: Float[Array, "M q"]
    mean_gradient: State


class Record(NamedTuple):
    """The statistics of each step."""

    y_mean: Scalar
    z_squared: Scalar
    newton_iterations: Scalar
    anchors_used: Scalar
    held_out: Scalar
    misguided: Scalar


class _Pair(NamedTuple):
    """What a pair of steps found, beyond what Newton needs."""

    gradient: State
    carried: Scalar
    span: State
    rise: Scalar


class Sweep(eqx.Module):
    """The `Recursion` of the default scheme."""

    basis: Basis
    seed: Seed
    times: Float[Array, " n+1"]
    exercise: Bool[Array, " n+1"]
    particles: Int[Array, " M"]
    jumps: Bool[Array, ""]
    anchors: int = eqx.field(static=True)
    directions: int = eqx.field(static=True)
    from_a_point: bool = eqx.field(static=True)

    def terminal_slice(self, x: Float[Array, "M d"]) -> Slice:
        """The model at T, which is g."""
        d, dtype, A = x.shape[1], x.dtype, self.anchors
        r = min(d, self.directions)
        p = len(self.basis.names()) + r
        # NumPy's arrays are constants of the program, and cost no tracing.
        zeros: Callable = functools.partial(np.zeros, dtype=dtype)
        zero, only_g = zeros(()), (np.arange(p) == 0).astype(dtype)
        frame = Frame(
            self.times[-1], zeros(2), Scaling(zeros(d), zeros(d)), zeros((d, r)), zero, zero
        )
        return Slice(
            frame=frame,
            scaling=Scaling(zeros(p), only_g),
            limit=jnp.array(np.inf, dtype),
            anchors=Anchors(zeros((p, p)), zeros((A, p)), zeros(A)),
            level=zero,
            slopes=only_g,
            heights=zeros(A),
            growth=nothing_grown(x),
            y_range=jnp.array([-np.inf, np.inf], dtype),
        )

    def begin(self, x: Float[Array, "M d"]) -> Carry:
        """The state at T."""
        piece, (M, d) = self.terminal_slice(x), x.shape
        directions = self._first_directions(x) if d > self.directions else jnp.eye(d, dtype=x.dtype)
        piece = piece._replace(frame=piece.frame._replace(directions=directions))
        zeros = functools.partial(jnp.zeros, dtype=x.dtype)
        p, theta = len(piece.slopes), jax.vmap(self._last_drift)(x)
        return Carry(pack(piece), zeros((p, p)), zeros(M), zeros((M, d)), theta, zeros(d))

    def _last_drift(self, x: State) -> Float[Array, " q"]:
        problem, T = self.basis.problem, self.times[-1]
        y, gradient = with_gradient(lambda x: terminal(problem, x), x)
        return linearise(problem, T, x, y, problem.z(T, x, finite(gradient))).theta

    def _first_directions(self, x: Float[Array, "M d"]) -> Float[Array, "d r"]:
        """Random ones, led by the mean slope of g over differences wide enough to cross a jump."""
        signs = jnp.sign(normals(self.seed, Stream.JUMPS, self.particles, 0, x.shape[1], x.dtype))
        reach = jnp.std(x, axis=0, keepdims=True) * signs
        g = jax.vmap(jax.vmap(lambda x: terminal(self.basis.problem, x)))
        up, down = g(jnp.stack([x + reach, x - reach]))
        slope = finite(up - down) @ signs
        random = np.random.RandomState(0).standard_normal((x.shape[1], self.directions))
        first = (np.arange(self.directions) == 0).astype(x.dtype)
        return orthonormal(
            jnp.outer(slope * inverse(size(slope)), first) + 1e-2 * random.astype(x.dtype)
        )

    def expect(self, problem: Problem, state: Carry, step: Step) -> Expectation:
        t, dt, t_next = step.t, step.dt, self.times[step.k + 1]
        x, later = step.x, state.piece.unpack()
        if self.from_a_point:
            # At t = 0 the particles coincide, so they borrow the shape of the next cloud.
            borrowed = step.x_next - jnp.mean(step.x_next, axis=0, keepdims=True)
            x = jnp.where(step.k == 0, x + _JITTER * borrowed, x)
        dw = jnp.sqrt(dt) * normals(
            self.seed, Stream.PAIRS, self.particles, step.k, problem.q, x.dtype
        )

        def arrive(x: State) -> tuple:
            value, gradient = evaluate(self.basis, later, x)
            allowed = self.exercise[step.k + 1]
            value, gradient, _ = reflect(problem, later, x, allowed, value, gradient)
            z = problem.z(t_next, x, gradient)
            y = in_domain(problem, later, t_next, x, value, z)
            return y, gradient, z, linearise(problem, t_next, x, y, z)

        def pair(
            x: State, dw: Array, theta: Array, missed: Scalar, missed_gradient: State
        ) -> tuple:
            increments = theta[None] * dt + both_ways(dw)
            ends, pull_back = jax.vjp(
                lambda x: jax.vmap(lambda dw: problem.advance(t, x, dt, dw))(increments), x
            )
            y, gradients, z, f = jax.vmap(arrive)(ends)
            s = dt * jnp.mean(f.f_y)
            implicit = implicit_share(s)
            explicit = (1 - implicit) * dt
            carried = 1 + (1 - implicit) * s
            gradients = carried * (gradients + missed_gradient[None]) + explicit * f.f_x
            gradient = finite(pull_back(gradients / 2)[0])
            # Newton's z leaves out the path's error, whose noise a nonlinear f would turn to bias.
            smooth = gradient - carried * missed_gradient
            z_now = problem.z(t, x, smooth) * exprel(jnp.minimum(s, 1.0))
            pulled = dt * theta @ (z_now + jnp.mean(z, axis=0)) / 2
            mean = jnp.mean(y + explicit * f.f) - pulled
            found = _Pair(gradient, carried, (ends[0] - ends[1]) / 2, (y[0] - y[1]) / 2)
            checks = jnp.isfinite(jnp.stack([jnp.sum(ends), jnp.sum(y), jnp.sum(f.f)]))
            return mean, z_now, implicit * dt, y[0], found, checks

        mean, z, weight, guess, found, checks = jax.vmap(pair)(
            x, dw, state.theta, state.missed_value, state.missed_gradient
        )
        payoff_known = (step.k == len(self.times) - 2) | self.exercise[step.k + 1]
        status = first_failure(
            unless(jnp.isfinite(step.x_next), Status.NONFINITE_PATHS),
            unless(checks[:, 1] | ~checks[:, 0] | ~payoff_known, Status.NONFINITE_G),
            unless(checks[:, :2], Status.BLOW_UP),
            unless(checks[:, 2], Status.NONFINITE_F),
        )
        return Expectation(x, mean, z, weight, guess, status, found)

    def update(
        self, problem: Problem, state: Carry, step: Step, expectation: Expectation, y: Array
    ) -> tuple[Carry, tuple]:
        x, weight, found, t = expectation.x, expectation.weight, expectation.extra, step.t
        f = jax.vmap(linearise, (None, None, 0, 0, 0))(problem, t, x, y, expectation.z)
        implicit_gain = 1 / jnp.maximum(1 - weight * f.f_y, 0.1)
        values = y + implicit_gain * found.carried * state.missed_value
        gradients = found.gradient + weight[:, None] * f.f_x
        if _hides_slope(problem):
            gradients += step.dt * self._hidden_slopes(problem, step, x, y, expectation.z)
        gradients *= implicit_gain[:, None]

        later, scaling = state.piece.unpack(), standardise(x)
        old = later.frame
        spread = inverse(scaling.gain)[None]
        # A derivative over the distance that the paths cover by T is about as noisy as a value.
        stretch = jnp.sqrt(self.times[-1] / step.dt)
        at_jump = self.jumps & (step.k == len(self.times) - 2)
        # A pair's gradient is biased along its own span, so each takes its neighbour's.
        spans = jnp.where(at_jump, found.span, jnp.roll(found.span, 1, axis=0))
        rises = jnp.where(at_jump, found.rise, jnp.sum(gradients * spans, axis=1))
        targets = Targets(x, values, stretch * spans, stretch * rises)

        dates = jnp.where(self.exercise & (self.times > t), self.times, self.times[-1])
        horizons = jnp.stack([self.times[-1], jnp.min(dates)]) - t
        reach = size(spans) * jnp.sqrt(horizons[0] / step.dt)
        directions = turn(old.directions, gradients * spread, keep_first=at_jump)
        frame = Frame(
            t, horizons, scaling, directions, coldness_of(x, gradients, reach), jnp.mean(y)
        )
        growth = carry_over(later.growth, old.scaling, scaling)
        # A g that jumps is no feature, so its smooth part is left to the growth.
        unexplained = jnp.where(at_jump, gradients, state.missed_gradient)
        growth = grow(growth, scaling(x), unexplained * spread)
        fit = fit_slice(self.basis, frame, growth, targets, state.metric, self.anchors, self.jumps)
        piece = fit.piece._replace(y_range=jnp.stack([jnp.min(y), jnp.max(y)]))

        # A path that stops here has no error from here on.
        stops = jax.vmap(reflect, (None, None, 0, None, 0, 0))(
            problem, piece, x, self.exercise[step.k], fit.values, fit.gradients
        )[2]
        missed_gradient = jnp.where(at_jump, 0.0, gradients - fit.gradients)
        carry = Carry(
            pack(piece),
            fit.metric,
            jnp.where(stops, 0.0, _MEMORY * (values - fit.values)),
            jnp.where(stops[:, None], 0.0, _MEMORY * missed_gradient),
            f.theta,
            jnp.mean(fit.gradients, axis=0),
        )
        lag = f.theta if step.theta is None else f.theta - step.theta
        misguided = step.dt * jnp.mean(jnp.sum(lag**2, axis=1))
        return carry, (fit.anchors_used, fit.held_out, misguided)

    def _hidden_slopes(self, problem: Problem, step: Step, x: Array, y: Array, z: Array) -> Array:
        width = inverse(standardise(step.x_next).gain)
        signs = jnp.sign(
            normals(self.seed, Stream.SOURCE, self.particles, step.k, problem.d, x.dtype)
        )

        def at(x: State, y: Scalar, z: Array, signs: State) -> State:
            return unseen_slope(lambda x: driver(problem, step.t, x, y, z), width, x, signs)

        return jax.vmap(at)(x, y, z, signs)


def _hides_slope(problem: Problem) -> bool:
    """Whether f may vary with x in a way that JAX's gradient misses."""
    if not driver_reads(problem)["x"]:
        return False
    t, z = problem.T, jnp.zeros(problem.q, problem.T.dtype)
    smooth = has_gradient(lambda x: driver(problem, t, x, t, z), problem.x0)
    return not smooth or may_jump(functions_of(problem)["f"])


def _significant_mean(sample: Float[Array, "M d"]) -> State:
    """The sample's mean, shrunk toward zero by the share of it that is noise."""
    mean = jnp.mean(sample, axis=0)
    unit = inverse(size(sample))
    noise = jnp.sum(((sample - mean[None]) * unit) ** 2) / float(len(sample)) ** 2
    return mean * jnp.maximum(1 - noise * inverse(jnp.sum((mean * unit) ** 2)), 0)


class Swept(NamedTuple):
    """The last sweep's result, and how many sweeps there were."""

    slices: Packed
    records: Packed
    # The mean of ∇u over the first particles. Around a point they form a shell, and the model is
    # better on that shell than at its empty centre.
    gradient: State
    status: Int[Array, ""]
    sweeps: Int[Array, ""]


def sweep_until_guided(
    sweep: Sweep, x: Float[Array, "M d"], most: int, execution: Execution
) -> Swept:
    """Sweep from the starting points x, and again under the last model's drift while that helps."""
    problem = sweep.basis.problem

    def once(previous: Swept | None) -> Swept:
        def theta(k: Array, x: Array) -> Array:
            assert previous is not None
            piece, t = previous.slices.unpack(k), sweep.times[k]

            def at(x: State) -> Array:
                y, gradient = evaluate(sweep.basis, piece, x)
                return linearise(problem, t, x, y, problem.z(t, x, gradient)).theta

            still = jnp.zeros((len(x), problem.q), x.dtype)
            return lax.cond(previous.sweeps > 0, jax.vmap(at), lambda _: still, x)

        def step(carry: Carry, step: Step) -> tuple[Carry, tuple]:
            carry, info = backward_step(problem, sweep, carry, step)
            record = Record(info.y_mean, info.z_squared, info.newton_iterations, *info.kept)
            return carry, (carry.piece.data, pack(record).data, info.status)

        guide = None if previous is None else theta
        start = Stretch(sweep.seed, Stream.PATHS, sweep.times, sweep.particles, x, guide=guide)
        last, (slices, records, codes) = fold_backward(problem, start, execution, sweep.begin, step)
        return Swept(
            dataclasses.replace(at_end, data=jnp.concatenate([slices, at_end.data[None]])),
            dataclasses.replace(blank.records, data=records),
            last.mean_gradient + _significant_mean(last.missed_gradient / _MEMORY),
            sweep_status(codes),
            blank.sweeps + 1 if previous is None else previous.sweeps + 1,
        )

    def unfinished(last: Swept) -> Array:
        misguided = jnp.sum(last.records.unpack().misguided) > _MISGUIDED
        return (last.sweeps == 0) | ((last.sweeps < most) & (last.status == 0) & misguided)

    def stacked(row: Packed, rows: int) -> Packed:
        return dataclasses.replace(row, data=jnp.zeros((rows, len(row.data)), x.dtype))

    n, zero = len(sweep.times) - 1, jnp.zeros((), jnp.int32)
    at_end, record = pack(sweep.terminal_slice(x)), pack(Record(*[x[0, 0]] * len(Record._fields)))
    blank = Swept(stacked(at_end, n + 1), stacked(record, n), jnp.zeros_like(x[0]), zero, zero)
    return once(None) if most == 1 else lax.while_loop(unfinished, once, blank)
