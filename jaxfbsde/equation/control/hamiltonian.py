"""What a control a is worth at one point, given the derivatives of u there:

    H(a) = running(t, x, a) + μ(t, x, a)·∇u + ½ tr(σσᵀ(t, x, a) Hess u).

The equation of a control problem is u_t + opt H − discount·u = 0.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ...dynamics.diffusion import State
from ...dynamics.outcome import amount
from ...markets.forward import LowRank, Sigma
from ...tracing.snapshot import Traced
from . import optimum
from .optimum import Box, Optimum, Vector


class Form(NamedTuple):
    """What tracing shows of H."""

    moves_noise: bool  # σ reads a
    is_quadratic: bool
    is_separable: bool
    is_bowl: bool  # quadratic with a constant Hessian, and without bounds

    @property
    def is_closed(self) -> bool:
        """Whether a formula gives the optimum."""
        return self.is_bowl or (self.is_quadratic and self.is_separable)


class Control(eqx.Module):
    """The functions of (t, x, a), which may be constants, and where a lies.

    The centre of the box is the control of paths that have no policy yet.
    """

    running: Traced
    mu: Any
    sigma: Any
    discount: Any
    box: Box
    inverse: Float[Array, "k k"] | None  # of the Hessian of a bowl
    sign: int = eqx.field(static=True)  # −1 to maximise
    form: Form = eqx.field(static=True)
    is_geometric: Bool[Array, " d"] | None = None  # which coordinates are stepped in logarithms

    def drift(self, t: Scalar, x: State, a: Vector) -> State:
        """μ(t, x, a)."""
        return jnp.broadcast_to(coefficient(self.mu, t, x, a).astype(x.dtype), x.shape)

    def cost(self, t: Scalar, x: State, a: Vector) -> Scalar:
        """running(t, x, a)."""
        return self.running(t, x, a).astype(x.dtype)

    def decay(self, t: Scalar, x: State, y: Scalar) -> Scalar:
        """What the discount takes from u in unit time."""
        return 0 * t if self.discount is None else amount(self.discount, t, x) * y


class Hamiltonian(NamedTuple):
    """H at one point, with the sign that makes the best control its minimum."""

    control: Control
    t: Scalar
    x: State
    gradient: State
    hessian: Float[Array, "d d"] | None = None  # if σ reads a
    tilt: Vector | None = None  # a slope that is added

    def __call__(self, a: Vector) -> Scalar:
        control, t, x, gradient, hessian, tilt = self
        total = control.cost(t, x, a) + jnp.sum(control.drift(t, x, a) * gradient)
        if hessian is not None:
            total += spread_curvature(coefficient(control.sigma, t, x, a), hessian) / 2
        return control.sign * (total if tilt is None else total + jnp.sum(tilt * a))

    def best(self, box: Box | None = None) -> Optimum:
        """The optimum. Unless a formula gives it, it moves only with a bound that it lies on."""
        control, form = self.control, self.control.form
        box = control.box if box is None else box
        if control.inverse is not None:
            return optimum.of_bowl(self.__call__, box, control.inverse)
        if form.is_closed and not form.moves_noise:
            return optimum.of_parabolas(self.__call__, box)
        search: Any = functools.partial(optimum.of_any, may_have_valleys=not form.is_quadratic)
        if form.is_separable:
            search = optimum.of_parabolas if form.is_quadratic else optimum.of_sum
        still, frozen = lax.stop_gradient((self, box))
        a, is_found = search(still.__call__, frozen)
        low, high = control.box.low, control.box.high
        return Optimum(jnp.where(a <= low, low, jnp.where(a >= high, high, a)), is_found)


def coefficient(given: Any, t: Scalar, x: State, a: Vector) -> Any:
    """μ or σ, whether it is a constant or a function."""
    value = given(t, x, a) if callable(given) else given
    return value if isinstance(value, LowRank) else jnp.asarray(value)


def spread_curvature(sigma: Sigma, hessian: Float[Array, "d d"]) -> Scalar:
    """tr(σσᵀ·hessian)."""
    if isinstance(sigma, LowRank):
        return spread_curvature(sigma.diagonal, hessian) + spread_curvature(sigma.factors, hessian)
    sigma = sigma.astype(hessian.dtype)
    if sigma.ndim < 2:
        return jnp.sum(sigma * sigma * jnp.diag(hessian))
    return jnp.sum(sigma * (hessian @ sigma))
