"""A few functions of x, found from the problem, in which u is nearly a low-dimensional surface.

No regression in R^d can learn from a few thousand particles when d is large, but u usually varies
along few directions, or through the same combinations of x as g and f do. To add a feature, add
its value and gradient in `Basis.__call__`, and its name in `Basis.names`.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ...equation.forward import exprel
from ...equation.problem import Problem, State, driver, obstacle, terminal
from ...equation.tracing.analysis import switches
from ...equation.tracing.snapshot import Traced
from ..scaling import Scaling, finite, inverse, size
from ..sweep.dense import orthonormal

# The maximum of Gaussians has a Gumbel scale of 0.3 to 0.6 of their standard deviation.
_TEMPERATURE = 0.85  # times their mean absolute deviation, for the warmer of two soft maxima
_SWITCHES = 1  # the later ones are mostly the same basket against other strikes
_JUMP_WIDTH = 0.15  # of the cloud's width; smoothing a jump this much biases its slope by about 1%
_INERTIA = 1e-3  # keeps a direction in place where the gradients give no reason to move it


class Frame(NamedTuple):
    """What the features need to know of the particles at one time."""

    t: Scalar
    horizons: Float[Array, "2"]  # the time left until T, and until the next exercise date
    scaling: Scaling  # of the coordinates
    directions: Float[Array, "d r"]  # orthonormal, in scaled coordinates
    coldness: Scalar  # of the soft maximum; negative for a soft minimum
    level: Scalar  # a typical y


class Features(NamedTuple):
    """The features at one point. The last r are the projections; the rest have `gradients`."""

    values: Float[Array, " p"]
    gradients: list[State]

    def along(self, frame: Frame, direction: State) -> Float[Array, " p"]:
        """Each feature's derivative along a direction."""
        first = jnp.stack([jnp.sum(gradient * direction) for gradient in self.gradients])
        return jnp.concatenate([first, (direction * frame.scaling.gain) @ frame.directions])

    def combine(self, frame: Frame, slopes: Float[Array, " p"]) -> State:
        """The gradient of slopes·features."""
        total = frame.scaling.gain * (frame.directions @ slopes[len(self.gradients) :])
        for i, gradient in enumerate(self.gradients):
            total += jnp.where(slopes[i] == 0, 0.0, slopes[i] * finite(gradient))
        return total


class Basis(eqx.Module):
    """The recipe of the features, which is the same at every time."""

    problem: Problem
    signs: Float[Array, " q"]  # of the increment that smooths g
    reversion: Scalar  # the mean rate at which the drift pulls neighbouring paths together
    checks: Array  # a few values of the problem's functions, by which `load` recognises them
    user: Callable | None
    switch_count: int = eqx.field(static=True)
    user_count: int = eqx.field(static=True)
    has_source: bool = eqx.field(static=True)

    def names(self) -> list[str]:
        """The features other than the projections, in order."""
        names = ["g"] + ["obstacle"] * (self.problem.obstacle is not None)
        names += ["switch"] * self.switch_count + ["f"] * self.has_source + ["radius"]
        return names + ["maximum"] * 2 * (self.problem.d > 1) + ["user"] * self.user_count

    def __call__(self, frame: Frame, x: State) -> Features:
        problem, t = self.problem, frame.t
        to_end, to_date = frame.horizons
        found = [self._smoothed(lambda x: terminal(problem, x), t, to_end, x)]
        if problem.obstacle is not None:
            found += [self._smoothed(lambda x: obstacle(problem, t + to_date, x), t, to_date, x)]
        for switch in switches_of(problem)[: self.switch_count]:
            found += [with_gradient(lambda x, switch=switch: switch(x).astype(x.dtype), x)]
        if self.has_source:
            flat = jnp.zeros(problem.q, x.dtype)
            found += [with_gradient(lambda x: driver(problem, t, x, frame.level, flat), x)]
        scaled = frame.scaling(x)
        found += [(jnp.sum(scaled**2) / 2, scaled * frame.scaling.gain)]
        if problem.d > 1:
            found += _soft_maxima(x, frame.coldness)
        if self.user is not None:
            user = self.user

            def own(x: State) -> Array:
                return jnp.ravel(user(t, x)).astype(x.dtype)

            found += zip(own(x), jax.jacrev(own)(x), strict=True)
        values, gradients = zip(*found, strict=True)
        projections = scaled @ frame.directions
        return Features(jnp.concatenate([jnp.stack(values), projections]), list(gradients))

    def _smoothed(self, payoff: Callable, t: Scalar, horizon: Scalar, x: State) -> tuple:
        """The payoff, averaged over two opposite leaps across the horizon."""
        # One long Euler step would overshoot under a drift that reverts.
        dt = horizon * exprel(-self.reversion * horizon)
        reach = jnp.sqrt(horizon * exprel(-2 * self.reversion * horizon))
        leaps = reach * both_ways(self.signs)

        def average(x: State) -> Scalar:
            return jnp.mean(jax.vmap(lambda dw: payoff(self.problem.advance(t, x, dt, dw)))(leaps))

        return with_gradient(average, x)


def switches_of(problem: Problem) -> list[Callable]:
    """The functions of x at whose zeros g has a kink or a jump, such as a basket less its strike.

    In one dimension x itself is as good.
    """
    return (
        switches(problem.g)[:_SWITCHES] if problem.d > 1 and isinstance(problem.g, Traced) else []
    )


def both_ways(increment: Float[Array, " q"]) -> Float[Array, "2 q"]:
    """An increment and its opposite. A product vectorises where a concatenation would not."""
    return jnp.array([[1], [-1]], increment.dtype) * increment[None]


def has_gradient(fn: Callable, x: State) -> bool:
    """Whether JAX can differentiate fn. It cannot pass a callback or a `while_loop`, say."""
    try:
        jax.eval_shape(jax.grad(fn), x)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def with_gradient(fn: Callable, x: State) -> tuple[Scalar, State]:
    """The value and the gradient, which is zero if JAX has none."""
    try:
        return jax.value_and_grad(fn)(x)
    except (ValueError, TypeError, NotImplementedError):
        return fn(jax.lax.stop_gradient(x)), jnp.zeros_like(x)


def unseen_slope(fn: Callable, cloud: State, x: State, signs: State) -> State:
    """A draw of the part of ∇fn that JAX does not see, by a difference along random signs.

    `cloud` is the width of the particles in each coordinate.
    """
    width = _JUMP_WIDTH * cloud
    values, gradients = jax.vmap(lambda dx: with_gradient(fn, x + dx))(both_ways(width * signs))
    rise = values[0] - values[1] - jnp.sum(finite(gradients), axis=0) @ (width * signs)
    return finite(rise) / 2 * signs * inverse(width)


def _soft_maxima(x: State, coldness: Scalar) -> list[tuple[Scalar, State]]:
    """log Σ exp(c·xᵢ), at c and at 2c, from one exponential."""
    cold = coldness * x
    top = jax.lax.stop_gradient(jnp.max(cold))
    weights = jnp.exp(cold - top)
    warm_sum, cold_sum = jnp.sum(weights), jnp.sum(weights**2)
    return [
        (top + jnp.log(warm_sum), weights * (coldness / warm_sum)),
        (top + jnp.log(cold_sum) / 2, weights**2 * (coldness / cold_sum)),
    ]


def coldness_of(x: Float[Array, "M d"], gradients: Float[Array, "M d"], reach: Scalar) -> Scalar:
    """A maximum if u depends more on the larger coordinates, and otherwise a minimum.

    `reach` is how far a coordinate will typically move in the time left.
    """
    lean = jnp.sum(jnp.abs(gradients) * (x - jnp.mean(x, axis=1, keepdims=True)))
    return jnp.where(lean < 0, -1.0, 1.0) * inverse(_TEMPERATURE * reach)


def turn(
    directions: Float[Array, "d r"], gradients: Float[Array, "M d"], keep_first: Array
) -> Float[Array, "d r"]:
    """One step of subspace iteration toward the leading directions of the gradients."""
    if directions.shape[0] == directions.shape[1]:
        return directions
    along = gradients @ directions
    pulled = gradients.T @ (along * inverse(size(along)))
    pulled *= inverse(size(pulled) * len(pulled) ** 0.5)
    kept = keep_first & (np.arange(directions.shape[1]) == 0)
    return orthonormal(jnp.where(kept, 0.0, pulled) + _INERTIA * directions)
