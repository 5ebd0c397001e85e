"""What the next slice predicts for u and ∇u at one particle.

An antithetic pair of steps is centred on the drift μ + σ·∂f/∂z. The pair cancels Z·ΔW, and
following ∂f/∂z keeps stiff transport stable. If that drift depends on the solution, the pair is
taken twice, as predictor and corrector, which makes the targets of second order in Δt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Scalar

from ...equation.dynamics import Dynamics, Noise, State
from ...equation.forward import exprel
from ...equation.problem import driver_reads
from ..linearised import implicit_share, in_domain, linearise, tamed
from ..model.features import Basis
from ..model.profiles import with_slope
from ..model.slice import Slice, evaluate
from ..scaling import finite
from ..slopes import both_ways
from ..stopping import reflect

# A trapezoid rule for a normal mean, in standard deviations. Shifted at random, it is unbiased.
_SPACING, _NODES = 1.5, np.arange(-3, 3)


class Prediction(NamedTuple):
    """The explicit part of a step. The implicit part is y = mean + weight·f(t, x, y, z)."""

    mean: Scalar
    z: Noise
    weight: Scalar
    guess: Scalar
    gradient: State
    carried: Scalar  # the factor on whatever the next slice got wrong
    finite: Bool[Array, "3"]  # the ends, the model's values there, and f


class Pair(NamedTuple):
    """One step of the sweep, as every particle sees it."""

    basis: Basis
    dynamics: Dynamics
    later: Slice
    loadings: Float[Array, "K q"]  # of its ridges
    is_date: Bool[Array, ""]
    t: Scalar
    dt: Scalar
    length: Scalar  # dt, unless that is zero
    drift_squared: Scalar  # the mean of |∂f/∂z|² over the later particles

    def predict(self, x: State, dw: Noise, theta: Noise, missed: State) -> Prediction:
        """`theta` is a guess of ∂f/∂z, and `missed` what the next slice left of ∇u on the path."""
        drifts = jnp.broadcast_to(theta, (3, len(theta)))
        if not any(driver_reads(self.basis.problem, "z").values()):
            return self._step(x, dw, missed, drifts)[1]

        def again(_: int, last: tuple[Array, Prediction]) -> tuple[Array, Prediction]:
            return self._step(x, dw, missed, tamed(last[0], self.drift_squared, self.length))

        zero = jnp.zeros_like(self.dt)
        blank = Prediction(zero, theta, zero, zero, x, zero, jnp.zeros(3, bool))
        return lax.fori_loop(0, 2, again, (drifts, blank))[1]

    def _step(
        self, x: State, dw: Noise, missed: State, drifts: Float[Array, "3 q"]
    ) -> tuple[Array, Prediction]:
        """`drifts` holds ∂f/∂z at the start and at both ends. Better ones come back."""
        problem, t, dt = self.basis.problem, self.t, self.dt
        increments = dt * (drifts[:1] + drifts[1:]) / 2 + both_ways(dw)

        def move(x: State) -> Float[Array, "2 d"]:
            ends = jax.vmap(lambda dw: self.dynamics.advance(t, x, self.length, dw))(increments)
            return jnp.where(dt > 0, ends, x)

        ends, pull_back = jax.vjp(move, x)
        y, gradients, z, f, arguments = jax.vmap(self._arrive)(ends)
        value_noise, gradient_noise = self._curvature_noise(jnp.mean(arguments, axis=0), dw)
        s = dt * jnp.mean(f.f_y)
        implicit = implicit_share(s)
        explicit, carried = (1 - implicit) * dt, 1 + (1 - implicit) * s
        gradients = carried * (gradients - gradient_noise + missed) + explicit * f.f_x
        gradient = finite(pull_back(gradients / 2)[0])
        # Newton's z leaves out the path's error, whose noise a nonlinear f would turn to bias.
        smooth = gradient - carried * missed + implicit * dt * jnp.mean(f.f_x, axis=0)
        z_now = problem.z(t, x, smooth) * exprel(jnp.minimum(s, 1.0))
        transport = dt * (drifts[0] @ z_now + jnp.sum(drifts[1:] * z) / 2) / 2
        mean = jnp.mean(y + explicit * f.f) - carried * value_noise - transport
        checks = jnp.isfinite(jnp.stack([jnp.sum(ends), jnp.sum(y), jnp.sum(f.f)]))
        theta = linearise(problem, t, x, jnp.mean(y), z_now).theta
        found = Prediction(mean, z_now, implicit * dt, y[0], gradient, carried, checks)
        return jnp.concatenate([theta[None], f.theta]), found

    def _arrive(self, x: State) -> tuple:
        problem, later, t = self.basis.problem, self.later, self.later.frame.t
        value, gradient, arguments = evaluate(self.basis, later, x)
        value, gradient, _ = reflect(problem, later.moment(self.is_date), x, value, gradient)
        z = problem.z(t, x, gradient)
        y = in_domain(problem, later.y_range, t, x, value, z)
        return y, gradient, z, linearise(problem, t, x, y, z), arguments

    def _curvature_noise(self, middle: Float[Array, " K"], dw: Noise) -> tuple[Scalar, State]:
        """The pair's noise along each ridge, where a quadrature can give the mean."""
        root = jnp.sqrt(self.length)
        nodes = _SPACING * (_NODES.astype(dw.dtype) + ndtr(dw[0] / root))
        density = jax.nn.softmax(-(nodes**2) / 2)
        deviations = root * jnp.linalg.norm(self.loadings, axis=1)
        moves = jnp.concatenate([both_ways(dw @ self.loadings.T), nodes[:, None] * deviations])
        heights, slopes = with_slope(self.later.ridges.profiles, middle + moves)
        weights = jnp.concatenate([jnp.full(2, 0.5, dw.dtype), -density])[:, None]
        weights = jnp.where(self.dt > 0, weights, 0.0)
        return jnp.sum(weights * heights), jnp.sum(weights * slopes, 0) @ self.later.directions()
