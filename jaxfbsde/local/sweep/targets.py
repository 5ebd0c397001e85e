"""What the next slice predicts for u and ∇u at one particle.

An antithetic pair of steps is centred on the drift μ + σ·∂f/∂z. The pair cancels Z·ΔW, and
following ∂f/∂z keeps stiff transport stable. If that drift depends on the solution, the pair is
taken twice, as predictor and corrector, which makes the targets of second order in Δt.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import Stream, noises, normals
from ...equation.dynamics import Noise, State
from ...equation.forward import exprel
from ...equation.problem import Problem, driver_reads, has_rough_paths, root_coordinates
from ...runtime.kernels import Batched
from ..linearised import implicit_share, in_domain, is_moderate, is_steered, linearise, tamed, trust
from ..model.features import Basis
from ..model.profiles import with_slope
from ..model.slice import Slice, evaluate, noise_loadings
from ..mover import Mover
from ..scaling import finite, inverse
from ..slopes import both_ways
from ..stopping import reflect

# A trapezoid rule for a normal mean, in standard deviations. Shifted at random, it is unbiased.
_SPACING, _NODES = 1.5, np.arange(-3, 3)
# A row of pairs takes the positive half of Gauss and Hermite's rule.
_RADII, _SHARES = (half[4:] for half in np.polynomial.hermite_e.hermegauss(8))
_NUDGE = 0.05  # of the cloud's width


class Prediction(NamedTuple):
    """The explicit part of a step. The implicit part is y = mean + weight·f(t, x, y, z)."""

    mean: Scalar
    z: Noise
    weight: Scalar
    guess: Scalar
    gradient: State
    carried: Scalar  # the factor on whatever the next slice got wrong
    turn: Scalar  # the squared difference of ∂f/∂z between the ends
    stride: Scalar  # and that of W
    finite: Bool[Array, "4"]  # the ends, the model there and f; and `is_moderate`


class Particle(NamedTuple):
    """Where a pair starts, and its noise."""

    number: Int[Array, ""]
    x: State
    dw: Noise
    missed: State  # what the next slice left of ∇u on its path


class Pair(NamedTuple):
    """One step of the sweep, as every particle sees it."""

    problem: Problem
    basis: Basis
    mover: Mover
    later: Slice
    is_date: Bool[Array, ""]
    k: Int[Array, ""]
    t: Scalar
    dt: Scalar
    length: Scalar  # dt, unless that is zero
    drift_squared: Scalar  # the mean of |∂f/∂z|² over the later particles
    usual: State  # their mean gradient

    def predict(self, particle: Particle, theta: Noise, steepest: Noise | None) -> Prediction:
        """From one pair, or from a row of them along the `steepest` way if u spans many scales.

        Far out in a tail of u, most of its mean comes from steps that one pair would seldom take.
        """
        gain = self.basis.chart.value_gain
        if gain is None or steepest is None:
            return self._from_pair(particle, theta)
        root, dtype = jnp.sqrt(self.dt), theta.dtype
        along = particle.dw @ steepest
        radii = jnp.asarray(_RADII, dtype)
        weights = jnp.where(gain > 0, (_SHARES / _SHARES.sum()).astype(dtype), 1.0)

        def add(i: Array, total: Prediction) -> Prediction:
            across = (1 - 2 * (i % 2)).astype(dtype) * (particle.dw - along * steepest)
            dw = jnp.where(gain > 0, across + root * radii[i] * steepest, particle.dw)
            found = self._from_pair(particle._replace(dw=dw), theta)
            sums = (a + weights[i] * b for a, b in zip(total[:-1], found[:-1], strict=True))
            return Prediction._make((*sums, total.finite & found.finite))

        return lax.fori_loop(0, jnp.where(gain > 0, len(_RADII), 1), add, _nothing(particle))

    def _from_pair(self, particle: Particle, theta: Noise) -> Prediction:
        """`theta` is a guess of ∂f/∂z."""
        drifts = jnp.broadcast_to(theta, (3, len(theta)))
        if not any(driver_reads(self.problem, "z").values()):
            return self._step(particle, drifts)[1]

        def again(_: int, last: tuple[Array, Prediction]) -> tuple[Array, Prediction]:
            return self._step(particle, tamed(last[0], self.drift_squared, self.length))

        return lax.fori_loop(0, 2, again, (drifts, _nothing(particle)))[1]

    def _step(self, particle: Particle, drifts: Float[Array, "3 q"]) -> tuple[Array, Prediction]:
        """`drifts` holds ∂f/∂z at the start and at both ends. Better ones come back."""
        problem, t, dt, (_, x, dw, missed) = self.problem, self.t, self.dt, particle
        pushes = (drifts[:1] + drifts[1:]) / 2
        ends, skew, (y, gradients, z, f, arguments), pull_back = self._land(particle, pushes)
        value_noise, gradient_noise = self._curvature_noise(x, jnp.mean(arguments, axis=0), dw)
        value_noise += skew
        s = dt * jnp.mean(f.f_y)
        implicit = implicit_share(s)
        explicit, carried = (1 - implicit) * dt, 1 + (1 - implicit) * s
        gradients = carried * (gradients - gradient_noise + missed) + explicit * f.f_x
        gradient = finite(pull_back(gradients / 2))
        # Newton's z leaves out the path's error, whose noise a nonlinear f would turn to bias.
        smooth = gradient - carried * missed + implicit * dt * jnp.mean(f.f_x, axis=0)
        smooth, doubted = self._trusted(t, x, jnp.mean(y), smooth), smooth
        gradient += smooth - doubted
        z_now = problem.z(t, x, smooth) * exprel(jnp.minimum(s, 1.0))
        transport = dt * (drifts[0] @ z_now + jnp.sum(drifts[1:] * z) / 2) / 2
        mean = jnp.mean(y + explicit * f.f) - carried * value_noise - transport
        checks = jnp.isfinite(jnp.stack([jnp.sum(ends), jnp.sum(y), jnp.sum(f.f)]))
        checks = jnp.append(checks, is_moderate(y, z))
        theta = linearise(problem, t, x, jnp.mean(y), z_now).theta
        apart = jnp.sum((f.theta[0] - f.theta[1]) ** 2), 4 * jnp.sum(dw**2)
        found = Prediction(mean, z_now, implicit * dt, y[0], gradient, carried, *apart, checks)
        return jnp.concatenate([theta[None], f.theta]), found

    def _land(self, particle: Particle, drifts: Array) -> tuple[Array, Scalar, tuple, Callable]:
        """Both ends, their skew, the next slice there, and the way from its gradients back to x.

        Beside a root the two shocks do not cancel. The skew is what they add to u at first order.
        It has mean zero at every x, so it is taken off the value, and its slope off the gradient.
        """
        path, x, dw, _ = particle
        hedge, has_roots = None, self.mover.dynamics.has_roots()
        if has_roots is not False:
            hedge = jnp.where(
                has_roots & (self.dt > 0), finite(evaluate(self.basis, self.later, x).gradient), 0.0
            )

        def move(x: State) -> tuple[Float[Array, "2 d"], Scalar]:
            arrive = functools.partial(self.mover.arrive, path, self.k, self.t, x, self.length, dw)
            ends, shocks = jax.vmap(arrive)(drifts, jnp.array([1, -1], x.dtype))
            skew = jnp.zeros_like(self.dt) if hedge is None else jnp.mean(shocks @ hedge)
            return jnp.where(self.dt > 0, ends, x), skew

        if not has_rough_paths(self.problem):
            (ends, skew), pull_back = jax.vjp(move, x)
            found = jax.vmap(self._arrive)(ends)
            return ends, skew, found, lambda slopes: pull_back((slopes, -jnp.ones_like(skew)))[0]

        # A path's derivative misses a barrier, and is wild beside a square root. So that of a step
        # without noise stands in, and a difference along random signs adds what it leaves out.
        draw = normals(self.mover.seed, Stream.NUDGES, path[None], self.k, len(x), x.dtype)[0]
        width = inverse(self.later.frame.scaling.gain) / self.basis.chart.charted(x)[1]
        nudge = _NUDGE * width * jnp.sign(draw)
        is_positive = root_coordinates(self.problem) & (x >= 0)
        centre = jnp.where(is_positive, jnp.maximum(x, jnp.abs(nudge)), x)
        ends, skews = jax.vmap(move)(jnp.stack([x, centre + nudge, centre - nudge]))
        found = jax.vmap(jax.vmap(self._arrive))(ends)
        values, gradients = jnp.mean(found[0], axis=1) - skews, found[1]
        middle = self.dt * jnp.mean(drifts, axis=0)
        _, steady = jax.vjp(lambda x: self.mover.dynamics.coast(self.t, x, self.length, middle), x)

        def simply(slopes: Array) -> State:
            total = jnp.sum(slopes, axis=0)
            return jnp.where(self.dt > 0, finite(steady(total)[0]), total)

        left = (values[1] - values[2]) / 2 - simply(gradients[0] / 2) @ nudge
        rest = jnp.where(self.dt > 0, finite(left / nudge), 0.0)
        first = jax.tree.map(lambda a: a[0], found)
        return ends[0], skews[0], first, lambda slopes: simply(slopes) + rest

    def _arrive(self, x: State) -> tuple:
        problem, later, t = self.problem, self.later, self.later.frame.t
        value, gradient, arguments = evaluate(self.basis, later, x)
        value, gradient, _ = reflect(problem, later.moment(self.is_date), x, value, gradient)
        y = in_domain(problem, later.y_range, t, x, value, problem.z(t, x, gradient))
        gradient = self._trusted(t, x, y, gradient)
        z = problem.z(t, x, gradient)
        return y, gradient, z, linearise(problem, t, x, y, z), arguments

    def _trusted(self, t: Scalar, x: State, y: Scalar, gradient: State) -> State:
        if not is_steered(self.problem):
            return gradient
        z, usual = (self.problem.z(t, x, slope) for slope in (gradient, self.usual))
        share = trust(self.problem, self.drift_squared, self.dt, t, x, y, z, usual)
        return jnp.where(share < 1, self.usual + share * finite(gradient - self.usual), gradient)

    def _curvature_noise(
        self, x: State, middle: Float[Array, " K"], dw: Noise
    ) -> tuple[Scalar, State]:
        """The pair's noise along each ridge, where a quadrature can give the mean."""
        root = jnp.sqrt(self.length)
        nodes = _SPACING * (_NODES.astype(dw.dtype) + ndtr(dw[0] / root))
        density = jax.nn.softmax(-(nodes**2) / 2)
        loadings = noise_loadings(self.basis, self.later)
        deviations = root * jnp.linalg.norm(loadings, axis=1)
        moves = jnp.concatenate([both_ways(dw @ loadings.T), nodes[:, None] * deviations])
        heights, slopes = with_slope(self.later.ridges.profiles, middle + moves)
        weights = jnp.concatenate([jnp.full(2, 0.5, dw.dtype), -density])[:, None]
        chart = self.basis.chart
        # Beside a root, σ is far from its value at the cloud's centre.
        is_useless = chart.bends_values() | self.mover.dynamics.has_roots()
        weights = jnp.where((self.dt > 0) & ~is_useless, weights, 0.0)
        gradient = jnp.sum(weights * slopes, 0) @ self.later.directions()
        return jnp.sum(weights * heights), gradient * chart.charted(x)[1]


@Batched
def predict(pair: Pair, rows: tuple) -> Prediction:
    """The rows hold each particle's number, x, missed gradient, guess of ∂f/∂z and steepest way."""
    numbers, x, missed, theta, steepest = rows
    xi = noises(pair.mover.seed, Stream.PAIRS, numbers, pair.k, pair.problem.audible, x.dtype)
    particles = Particle(numbers, x, jnp.sqrt(pair.dt) * xi, missed)
    return jax.vmap(pair.predict)(particles, theta, steepest)


def _nothing(particle: Particle) -> Prediction:
    zero, still = jnp.zeros_like(particle.x[0]), jnp.zeros_like(particle.dw)
    return Prediction(
        zero, still, zero, zero, jnp.zeros_like(particle.x), zero, zero, zero, jnp.ones(4, bool)
    )
