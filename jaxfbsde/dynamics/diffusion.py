"""How a path moves. Each kind of transition is one class."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..markets.forward import ForwardModel, LowRank, apply

State = Float[Array, " d"]
Noise = Float[Array, " q"]

_SUPERLINEAR = 2.2  # what doubling x does to such a σ


class Dynamics(eqx.Module):
    """dX = μ dt + σ dW, and a way to step it."""

    q: int = eqx.field(static=True)
    # The weak order of a step, or that of the trapezoid rule if the step is exact.
    order: eqx.AbstractClassVar[int]

    @property
    def driving(self) -> np.ndarray:
        """Which of the noises are drawn. The others are auxiliary."""
        return np.ones(self.q, bool)

    @property
    def keeps_own_time(self) -> bool:
        """Whether the step is the user's, who may have integrated μ and σ over it."""
        return False

    def has_roots(self) -> Bool[Array, ""] | bool:
        """Whether some noise dies out at zero, as √x does. The shocks are then skewed."""
        return False

    @abc.abstractmethod
    def drift(self, t: Scalar, x: State) -> State:
        """μ(t, x)."""

    @abc.abstractmethod
    def diffuse(self, t: Scalar, x: State, dw: Noise) -> State:
        """σ(t, x)·dw."""

    @abc.abstractmethod
    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        """The state at t + dt, given the Brownian increment."""

    def substep(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        """The step to take where one for each step of the grid is too few."""
        return self.advance(t, x, dt, dw)

    def coast(self, t: Scalar, x: State, dt: Scalar, push: Noise) -> State:
        """About the mean of a step, if W has this drift over it.

        Beside a root most steps end at zero, so one without noise is nowhere near their mean.
        """
        if self.has_roots() is False:
            return self.substep(t, x, dt, push)
        return Euler(len(x), self.drift, 0.0).substep(t, x, dt, jnp.zeros_like(x))

    def shock(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        """The leading part of a step's departure from its mean. Its own mean is exactly zero."""
        return self.diffuse(t, x, dw)

    def z(self, t: Scalar, x: State, gradient: State) -> Noise:
        """σ(t, x)ᵀ·gradient."""
        _, transpose = jax.vjp(lambda dw: self.diffuse(t, x, dw), jnp.zeros(self.q, x.dtype))
        return transpose(gradient)[0]


class Exact(Dynamics):
    """A model with a step of its own, which is exact or nearly so."""

    model: ForwardModel
    order: ClassVar[int] = 2

    def has_roots(self) -> bool:
        return not self.model.is_exact

    def drift(self, t: Scalar, x: State) -> State:
        return self.model.mu(x)

    def diffuse(self, t: Scalar, x: State, dw: Noise) -> State:
        return self.model.scale(x) * self.model.correlated(dw)

    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return self.model.step(x, dt, dw)

    def shock(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return self.model.shock(x, dt, dw)


class Euler(Dynamics):
    """The Euler–Maruyama step. μ and σ are constants, or functions of (t, x)."""

    mu: Any
    sigma: Any
    order: ClassVar[int] = 1

    def drift(self, t: Scalar, x: State) -> State:
        return jnp.broadcast_to(coefficient_at(self.mu, t, x).astype(x.dtype), x.shape)

    def diffuse(self, t: Scalar, x: State, dw: Noise) -> State:
        return apply(coefficient_at(self.sigma, t, x), dw)

    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return x + dt * self.drift(t, x) + self.diffuse(t, x, dw)

    def substep(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        """The trapezoid rule on the drift. Where that is unstable, a damped Euler step.

        With J the drift's Jacobian, the test is (Δt·J)², which a change of units hardly alters.
        The damping is the implicit Euler rule's, for the slope of the drift along the move. If the
        move overshoots far, as a superlinear drift's does, that slope is taken nearer to x.
        """
        drift = self.drift(t, x)
        move = dt * drift + self._tamed(t, finite_derivatives(x), dt, dw)
        unit = _largest(move) + 1e-6 * _largest(x) + 1e-30

        def damping(change: State) -> Scalar:
            return -jnp.sum(move / unit * (change / unit)) / (jnp.sum((move / unit) ** 2) + 1e-12)

        ahead = self.drift(t + dt, x + move)
        once = dt * (ahead - drift)
        first = lax.stop_gradient(damping(once))
        overshoots = ~(first < 2)
        near = jnp.minimum(jnp.fmax(_largest(x) / unit / 2, 1 / first), 1)
        near, once = jnp.where(overshoots, near, 1.0), jnp.where(overshoots, 0.0, once)
        again = self.drift(t + dt, x + near * move + once)
        growth = _largest(dt * (again - ahead)) / unit
        stiff = jnp.where(~overshoots & (growth < 2), jnp.maximum(growth - 1, 0), 1)
        rate = damping(jnp.where(overshoots, dt * (again - drift) / near, once))
        return x + (move + (1 - stiff) * once / 2) / (1 + stiff * jnp.maximum(rate, 0))

    def _tamed(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        """σ·dw. If σ grows faster than x, it is cut to the size of x, or paths would overflow."""
        here, doubled, room = map(_largest, (self.diffuse(t, x, dw), self.diffuse(t, 2 * x, dw), x))
        share = jnp.where((here > room) & (doubled > _SUPERLINEAR * here), room / here, 1.0)
        return share * self.shock(t, x, dt, dw)


class Constant(Euler):
    """With constant μ and σ, Euler's step is exact."""

    order: ClassVar[int] = 2


class Heun(Euler):
    """The trapezoid rule on the drift, which is of second order if σ is constant."""

    order: ClassVar[int] = 2

    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        drift = self.drift(t, x)
        predicted = x + dt * drift + self.diffuse(t, x, dw)
        return predicted + dt / 2 * (self.drift(t + dt, predicted) - drift)


class OwnStep(Euler):
    """The user's own transition for μ and σ."""

    step: Callable

    @property
    def keeps_own_time(self) -> bool:
        return True

    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return self.step(t, x, dt, dw).astype(x.dtype)

    def substep(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return self.advance(t, x, dt, dw)


class Augmented(Dynamics):
    """Other dynamics, and then an auxiliary noise for each coordinate, which only a drift moves."""

    inner: Dynamics
    auxiliary: State

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.inner.order

    @property
    def driving(self) -> np.ndarray:
        return np.arange(self.q) < self.inner.q

    @property
    def keeps_own_time(self) -> bool:
        return self.inner.keeps_own_time

    def has_roots(self) -> Bool[Array, ""] | bool:
        return self.inner.has_roots()

    def drift(self, t: Scalar, x: State) -> State:
        return self.inner.drift(t, x)

    def diffuse(self, t: Scalar, x: State, dw: Noise) -> State:
        return self.inner.diffuse(t, x, dw[: self.inner.q]) + self.auxiliary * dw[self.inner.q :]

    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return self._around(self.inner.advance, t, x, dt, dw)

    def substep(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return self._around(self.inner.substep, t, x, dt, dw)

    def shock(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return self.inner.shock(t, x, dt, dw[: self.inner.q]) + self.auxiliary * dw[self.inner.q :]

    def _around(self, step: Callable, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        half = self.auxiliary * dw[self.inner.q :] / 2
        return step(t, x + half, dt, dw[: self.inner.q]) + half


@jax.custom_vjp
def finite_derivatives(values: Any) -> Any:
    """The values. A derivative that does not exist, as that of √x⁺ below 0, comes back as zero."""
    return values


finite_derivatives.defvjp(
    lambda values: (values, None),
    lambda _, slopes: (jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0.0), slopes),),
)


def _largest(values: Array) -> Scalar:
    return lax.stop_gradient(jnp.max(jnp.abs(values)))


def coefficient_at(coefficient: Any, t: Scalar, x: State) -> Any:
    """μ or σ, whether it is a constant or a function."""
    value = coefficient(t, x) if callable(coefficient) else coefficient
    return value if isinstance(value, LowRank) else jnp.asarray(value)
