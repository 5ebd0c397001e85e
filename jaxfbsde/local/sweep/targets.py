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
from ...equation.problem import Problem
from ...equation.toll import Toll, free
from ...equation.traits import (
    driver_reads,
    has_layer,
    has_rough_paths,
    jump_sources,
    root_coordinates,
)
from ...runtime.kernels import Batched
from ..linearised import (
    Linearised,
    implicit_share,
    in_domain,
    is_moderate,
    is_steered,
    linearise,
    tamed,
    trust,
)
from ..model.features import Basis
from ..model.lookup import Arriving
from ..model.profiles import with_slope
from ..model.slice import Slice, evaluate, noise_loadings
from ..mover import Arrival, Mover
from ..scaling import finite, inverse
from ..slopes import JUMP_WIDTH, both_ways, unseen_slope
from ..tolls import across_date

# A trapezoid rule for a normal mean, in standard deviations. Shifted at random, it is unbiased.
SPACING, NODES = 1.5, np.arange(-3, 3)
# A row of pairs takes the positive half of Gauss and Hermite's rule.
_SHORT_ROW, _LONG_ROW = (np.array(np.polynomial.hermite_e.hermegauss(2 * n))[:, n:] for n in (2, 4))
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
    fault: Scalar | None = None  # as in a `Toll`


class Particle(NamedTuple):
    """Where a pair starts, and its noise."""

    number: Int[Array, ""]
    x: State
    dw: Noise
    missed: State  # what the next slice left of ∇u on its path


class End(NamedTuple):
    """The next slice at one end of a pair, or at both."""

    y: Scalar
    gradient: State
    z: Noise
    f: Linearised
    arguments: Float[Array, " K"]  # of the ridges
    fault: Scalar | None


class Carried(NamedTuple):
    """The mean of the next slice over a pair, and its gradient; and then what both ends met."""

    value: Scalar
    gradient: State
    noise: Scalar  # that has been taken off the value
    ends: Float[Array, "2 d"]
    odds: Float[Array, "2"]
    lived: Float[Array, "2"]
    y: Float[Array, "2"]
    gradients: Float[Array, "2 d"]
    fault: Float[Array, "2"] | None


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
    is_event: Bool[Array, ""] | None  # at its end
    breaks: Bool[Array, ""] | None  # that event makes u jump in x

    def predict(self, particle: Particle, theta: Noise, steepest: Noise | None) -> Prediction:
        """From one pair, or from a row of them along the way in which u bends most.

        Far out in a tail of u that is the `steepest` way, where most of the mean comes from steps
        that one pair would seldom take. Beside an absorbing wall it is the way to the wall.
        """
        gain, boundary = self.basis.chart.value_gain, self.problem.boundary
        if boundary is not None and boundary.has_layer:
            way = boundary.nearest(self.mover.dynamics, self.t, particle.x)[0]
            return self._from_row(particle, theta, way, _SHORT_ROW, jnp.array(True))
        if gain is None or steepest is None:
            return self._from_pair(particle, theta)
        return self._from_row(particle, theta, steepest, _LONG_ROW, gain > 0)

    def _from_row(
        self, particle: Particle, theta: Noise, way: Noise, rule: np.ndarray, is_needed: Array
    ) -> Prediction:
        root, dtype = jnp.sqrt(self.dt), theta.dtype
        along = particle.dw @ way
        radii = jnp.asarray(rule[0], dtype)
        weights = jnp.where(is_needed, (rule[1] / rule[1].sum()).astype(dtype), 1.0)

        def add(i: Array, total: Prediction) -> Prediction:
            across = (1 - 2 * (i % 2)).astype(dtype) * (particle.dw - along * way)
            dw = jnp.where(is_needed, across + root * radii[i] * way, particle.dw)
            found = self._from_pair(particle._replace(dw=dw), theta)
            sums = (a + weights[i] * b for a, b in zip(total[:-2], found[:-2], strict=True))
            fault = jax.tree.map(jnp.maximum, total.fault, found.fault)
            return Prediction._make((*sums, total.finite & found.finite, fault))

        return lax.fori_loop(0, jnp.where(is_needed, len(radii), 1), add, self._nothing(particle))

    def _from_pair(self, particle: Particle, theta: Noise) -> Prediction:
        """`theta` is a guess of ∂f/∂z."""
        drifts = jnp.broadcast_to(theta, (3, len(theta)))
        if not any(driver_reads(self.problem, "z").values()):
            return self._step(particle, drifts)[1]

        def again(_: int, last: tuple[Array, Prediction]) -> tuple[Array, Prediction]:
            return self._step(particle, tamed(last[0], self.drift_squared, self.length))

        return lax.fori_loop(0, 2, again, (drifts, self._nothing(particle)))[1]

    def _step(self, particle: Particle, drifts: Float[Array, "3 q"]) -> tuple[Array, Prediction]:
        """`drifts` holds ∂f/∂z at the start and at both ends. Better ones come back."""
        problem, t, dt, (_, x, dw, missed) = self.problem, self.t, self.dt, particle
        if has_layer(problem):  # its skew needs one drift for both ends
            drifts = jnp.broadcast_to((drifts[0] + jnp.mean(drifts[1:], axis=0)) / 2, drifts.shape)
        pushes = (drifts[:1] + drifts[1:]) / 2
        ends, toll, skew, there, pull_back = self._land(particle, pushes)
        y, gradients, z, f, arguments, fault = there
        value_noise, gradient_noise = self._curvature_noise(x, jnp.mean(arguments, axis=0), dw)
        value_noise += skew
        s = dt * jnp.mean(f.f_y)
        implicit = implicit_share(s)
        explicit, carried = (1 - implicit) * dt, 1 + (1 - implicit) * s
        gradients = carried * (gradients - gradient_noise + missed) + explicit * f.f_x
        gradient, spared = finite(pull_back(gradients / 2)), carried
        if toll is not None:
            spared *= jnp.mean(toll.odds)
            fault = jax.tree.map(jnp.maximum, fault, toll.fault)
        # Newton's z leaves out the path's error, whose noise a nonlinear f would turn to bias.
        smooth = gradient - spared * missed + implicit * dt * jnp.mean(f.f_x, axis=0)
        smooth, doubted = self._trusted(t, x, jnp.mean(y), smooth), smooth
        gradient += smooth - doubted
        z_now = problem.z(t, x, smooth) * exprel(jnp.minimum(s, 1.0))
        transport = dt * (drifts[0] @ z_now + jnp.sum(drifts[1:] * z) / 2) / 2
        mean = (
            jnp.mean(self._worth(toll, there) + explicit * f.f) - carried * value_noise - transport
        )
        checks = jnp.isfinite(jnp.stack([jnp.sum(ends), jnp.sum(y), jnp.sum(f.f)]))
        checks = jnp.append(checks, is_moderate(y, z))
        theta = linearise(problem, t, x, jnp.mean(y), z_now).theta
        apart = jnp.sum((f.theta[0] - f.theta[1]) ** 2), 4 * jnp.sum(dw**2)
        health = checks, jax.tree.map(jnp.max, fault)
        found = Prediction(mean, z_now, implicit * dt, y[0], gradient, spared, *apart, *health)
        return jnp.concatenate([theta[None], f.theta]), found

    def carry(self, particle: Particle, theta: Noise) -> Carried:
        """The pair under a steady drift, without f."""
        _, x, dw, _ = particle
        ends, toll, skew, there, pull_back = self._land(particle, jnp.stack([theta, theta]))
        noise, gradient_noise = self._curvature_noise(x, jnp.mean(there.arguments, axis=0), dw)
        value = jnp.mean(self._worth(toll, there)) - noise - skew
        gradient = finite(pull_back((there.gradient - gradient_noise) / 2))
        odds, lived, fault = jnp.ones(2, x.dtype), jnp.full(2, self.dt), there.fault
        if toll is not None:
            odds, lived, fault = toll.odds, toll.lived, jnp.maximum(fault, toll.fault)  # type: ignore[arg-type]
        return Carried(value, gradient, noise, ends, odds, lived, there.y, there.gradient, fault)

    def _land(
        self, particle: Particle, drifts: Array
    ) -> tuple[Array, Toll | None, Scalar, End, Callable]:
        """Both ends, their toll and skew, the next slice there, and the way from its slopes to x.

        Beside a root or a wall the two shocks do not cancel. The skew is what they add to u at
        first order. It has mean zero at every x, so it is taken off the value, and its slope off
        the gradient.
        """
        path, x, dw, _ = particle
        hedge, is_skewed = None, has_layer(self.problem) or self.mover.dynamics.has_roots()
        if is_skewed is not False:
            u = self.arriving
            slope = evaluate(self.basis, self.later, x) if self.is_event is None else u.at(x)
            hedge = jnp.where(is_skewed & (self.dt > 0), finite(slope.gradient), 0.0)
            if self.problem.boundary is not None:
                hedge /= self.mover.chart.charted(x)[1]

        def move(x: State) -> tuple[Float[Array, "2 d"], Toll | None, Scalar]:
            arrive = functools.partial(self.mover.arrive, path, self.k, self.t, x, self.length, dw)
            ends, shocks, toll = jax.vmap(arrive)(drifts, jnp.array([1, -1], x.dtype))
            skew = jnp.zeros_like(self.dt) if hedge is None else jnp.mean(shocks @ hedge)
            if toll is not None:
                toll = jax.tree.map(lambda a, b: jnp.where(self.dt > 0, a, b[None]), toll, free(x))
            return jnp.where(self.dt > 0, ends, x), toll, skew

        paths = None if self.mover.problem is None else 2 * path + np.arange(2, dtype=np.int32)
        at_ends = functools.partial(jax.vmap(self._arrive), paths)
        if not has_rough_paths(self.problem):
            (ends, toll, skew), pull_back = jax.vjp(move, x)
            found = at_ends(ends)

            def back(slopes: Array) -> State:
                if toll is None:
                    return pull_back((slopes, None, -jnp.ones_like(skew)))[0]
                pulls = jax.grad(lambda toll: jnp.mean(self._worth(toll, found)))(toll)
                return pull_back((toll.odds[:, None] * slopes, pulls, -jnp.ones_like(skew)))[0]

            return ends, toll, skew, found, back

        # A path's derivative misses a barrier, and is wild beside a square root. So that of a step
        # without noise stands in, and a difference along random signs adds what it leaves out.
        draw = normals(self.mover.seed, Stream.NUDGES, path[None], self.k, len(x), x.dtype)[0]
        nudge = _NUDGE * self._width(x) * jnp.sign(draw)
        is_positive = root_coordinates(self.problem) & (x >= 0)
        centre = jnp.where(is_positive, jnp.maximum(x, jnp.abs(nudge)), x)
        ends, tolls, skews = jax.vmap(move)(jnp.stack([x, centre + nudge, centre - nudge]))
        found = jax.vmap(at_ends)(ends)
        values, gradients = jnp.mean(self._worth(tolls, found), axis=1) - skews, found.gradient
        middle = self.dt * jnp.mean(drifts, axis=0)
        _, steady = jax.vjp(lambda x: self.mover.dynamics.coast(self.t, x, self.length, middle), x)

        def simply(slopes: Array) -> State:
            total = jnp.sum(slopes, axis=0)
            return jnp.where(self.dt > 0, finite(steady(total)[0]), total)

        left = (values[1] - values[2]) / 2 - simply(gradients[0] / 2) @ nudge
        rest = jnp.where(self.dt > 0, finite(left / nudge), 0.0)
        toll, first = jax.tree.map(lambda a: a[0], (tolls, found))
        return ends[0], toll, skews[0], first, lambda slopes: simply(slopes) + rest

    def _worth(self, toll: Toll | None, end: End) -> Array:
        """u at the end, net of the toll and of the source that a path has missed by ending."""
        if toll is None:
            return end.y
        source = end.f.f - jnp.sum(end.f.theta * end.z, axis=-1)
        return toll.worth(end.y) - (self.dt - toll.lived) * source

    def _width(self, x: State) -> State:
        return inverse(self.later.frame.scaling.gain) / self.basis.chart.charted(x)[1]

    @property
    def arriving(self) -> Arriving:
        """u at the step's end."""
        return Arriving(self.problem, self.basis, self.later, self.is_date, self.is_event)

    def _arrive(self, path: Int[Array, ""] | None, x: State) -> End:
        problem, later, t = self.problem, self.later, self.later.frame.t
        value, gradient, arguments = self.arriving.at(x)
        fault = None
        if path is not None:
            value, gradient, fault = self._with_incidents(path, x, value, gradient)
        y = in_domain(problem, later.y_range, t, x, value, problem.z(t, x, gradient))
        gradient = self._trusted(t, x, y, gradient)
        z = problem.z(t, x, gradient)
        return End(y, gradient, z, linearise(problem, t, x, y, z), arguments, fault)

    def _with_incidents(
        self, path: Array, x: State, value: Scalar, gradient: State
    ) -> tuple[Scalar, State, Scalar]:
        """u and ∇u ahead of the step's jumps, with the slope that JAX misses at a date; a fault."""
        assert self.mover.problem is not None
        fault, u = jnp.zeros_like(value), self.arriving

        def ahead(x: State) -> tuple[Scalar, Scalar]:
            end, _, toll = self.mover.jump(Arrival(x, x), path, self.k, self.t, self.dt, model=u)
            assert toll is not None
            return toll.worth(u(end)), toll.fault

        def unseen() -> State:
            draw = normals(self.mover.seed, Stream.JUMPS, path[None], self.k, len(x), x.dtype)[0]
            step = jnp.sqrt(self.dt * inverse(self.later.frame.t))
            return unseen_slope(
                u.__call__, self._width(x) * step / JUMP_WIDTH / 2, x, jnp.sign(draw)
            )

        if jump_sources(self.mover.problem):
            (value, fault), gradient = jax.value_and_grad(ahead, has_aux=True)(x)
        if self.is_event is not None:
            gradient += lax.cond(self.breaks, unseen, lambda: jnp.zeros_like(x))
            toll = across_date(self.problem, self.later.frame.t, x, self.is_event)[1]
            fault = jnp.where(toll.fault > 0, toll.fault, fault)
        return value, finite(gradient), fault

    def _nothing(self, particle: Particle) -> Prediction:
        zero, still = jnp.zeros_like(particle.x[0]), jnp.zeros_like(particle.dw)
        flat, fault = jnp.zeros_like(particle.x), None if self.mover.problem is None else zero
        return Prediction(zero, still, zero, zero, flat, zero, zero, zero, jnp.ones(4, bool), fault)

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
        if has_layer(self.problem):  # where a row of pairs does that
            return jnp.zeros_like(self.dt), jnp.zeros_like(x)
        root = jnp.sqrt(self.length)
        nodes = SPACING * (NODES.astype(dw.dtype) + ndtr(dw[0] / root))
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
    *start, theta, steepest = rows
    return jax.vmap(pair.predict)(particles_of(pair, *start), theta, steepest)


def particles_of(pair: Pair, numbers: Array, x: Array, missed: Array) -> Particle:
    """With their noise."""
    xi = noises(pair.mover.seed, Stream.PAIRS, numbers, pair.k, pair.problem.audible, x.dtype)
    return Particle(numbers, x, jnp.sqrt(pair.dt) * xi, missed)
