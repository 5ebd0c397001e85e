"""How a path moves. Each kind of transition is one class."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .forward import ForwardModel, LowRank, apply

State = Float[Array, " d"]
Noise = Float[Array, " q"]


class Dynamics(eqx.Module):
    """dX = μ dt + σ dW, and a way to step it."""

    q: int = eqx.field(static=True)
    # The weak order of a step, or that of the trapezoid rule if the step is exact.
    order: eqx.AbstractClassVar[int]

    @abc.abstractmethod
    def drift(self, t: Scalar, x: State) -> State:
        """μ(t, x)."""

    @abc.abstractmethod
    def diffuse(self, t: Scalar, x: State, dw: Noise) -> State:
        """σ(t, x)·dw."""

    @abc.abstractmethod
    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        """The state at t + dt, given the Brownian increment."""

    def z(self, t: Scalar, x: State, gradient: State) -> Noise:
        """σ(t, x)ᵀ·gradient."""
        _, transpose = jax.vjp(lambda dw: self.diffuse(t, x, dw), jnp.zeros(self.q, x.dtype))
        return transpose(gradient)[0]


class Exact(Dynamics):
    """A model whose transition is known in closed form."""

    model: ForwardModel
    order: ClassVar[int] = 2

    def drift(self, t: Scalar, x: State) -> State:
        return self.model.mu(x)

    def diffuse(self, t: Scalar, x: State, dw: Noise) -> State:
        return self.model.scale(x) * self.model.correlated(dw)

    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return self.model.step(x, dt, dw)


class Euler(Dynamics):
    """The Euler–Maruyama step. μ and σ are constants, or functions of (t, x)."""

    mu: Any
    sigma: Any
    order: ClassVar[int] = 1

    def drift(self, t: Scalar, x: State) -> State:
        return jnp.broadcast_to(_at(self.mu, t, x).astype(x.dtype), x.shape)

    def diffuse(self, t: Scalar, x: State, dw: Noise) -> State:
        return apply(_at(self.sigma, t, x), dw)

    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return x + dt * self.drift(t, x) + self.diffuse(t, x, dw)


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

    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return self.step(t, x, dt, dw).astype(x.dtype)


def _at(coefficient: Any, t: Scalar, x: State) -> Any:
    value = coefficient(t, x) if callable(coefficient) else coefficient
    return value if isinstance(value, LowRank) else jnp.asarray(value)
