"""A feature grown from the residuals: a function of each coordinate, plus a quadratic form.

The sweep carries each particle's error in the *gradient* of u, which is d numbers and not one. That
is enough to learn O(d) or even d² coefficients from M particles. Each step adds to the feature only
what stands out from the noise of those errors.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from ...equation.problem import State
from ..scaling import Scaling, finite, inverse, size
from ..sweep.dense import solve_positive, whitener

_TERMS = 5  # of the polynomial that gives each partial derivative
_EDGE = 3.5  # standard deviations, beyond which a polynomial continues as a straight line
_POOLED = 4096  # coordinates of particles that give the polynomials' moments
_RIDGE = 1e-3  # on moment matrices of order 1, against coordinates that move together or not at all
_QUADRATIC_DIMENSION = 128  # above this, the d² cost of the form would dominate a step
_QUADRATIC_PARTICLES = 2  # for each dimension; with fewer the form is all noise

_NODES = 2.5 * np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
_INTERPOLATE = np.linalg.inv(np.vander(_NODES, increasing=True))


class Growth(NamedTuple):
    """Σᵢ Pᵢ(sᵢ) + ½ sᵀ·form·s, in the scaled coordinates s. `slopes` holds the Pᵢ′ by power."""

    slopes: Float[Array, "terms d"]
    form: Float[Array, "d d"] | None

    def __call__(self, scaling: Scaling, x: State) -> tuple[Scalar, State]:
        """The value and the gradient in x."""
        # Most problems grow nothing, and then pay nothing.
        nothing = jnp.zeros((), x.dtype), jnp.zeros_like(x)
        return lax.cond(self.in_use, lambda: self.at(scaling, x), lambda: nothing)

    def at(self, scaling: Scaling, x: State) -> tuple[Scalar, State]:
        """The value and the gradient in x, whether in use or not."""
        s = scaling(x)
        inside = lax.clamp(jnp.array(-_EDGE, s.dtype), s, jnp.array(_EDGE, s.dtype))
        slope = _horner(list(self.slopes), inside)
        height = inside * _horner([c / (j + 1) for j, c in enumerate(self.slopes)], inside)
        height += slope * (s - inside)
        if self.form is not None:
            bend = s @ self.form
            height, slope = height + s * bend / 2, slope + bend
        # The select keeps the polynomials out of XLA's reduction kernel, where they run slowly.
        return jnp.sum(finite(height)), slope * scaling.gain

    @property
    def in_use(self) -> Array:
        """Whether the feature is other than zero."""
        return jnp.any(self.slopes != 0)

    def times(self, factor: Scalar) -> "Growth":
        """A multiple of the feature."""
        return Growth(factor * self.slopes, None if self.form is None else factor * self.form)


def nothing_grown(x: Float[Array, "M d"]) -> Growth:
    """The feature before any residual is known."""
    M, d = x.shape
    form = jnp.zeros((d, d), x.dtype) if has_form(M, d) else None
    return Growth(jnp.zeros((_TERMS, d), x.dtype), form)


def has_form(M: int, d: int) -> bool:
    """Whether M particles can afford the quadratic form."""
    return 1 < d <= min(_QUADRATIC_DIMENSION, M // _QUADRATIC_PARTICLES)


def carry_over(growth: Growth, old: Scaling, new: Scaling) -> Growth:
    """The same function, up to a constant, in new scaled coordinates."""
    stretch, shift = old.gain * inverse(new.gain), old(new.centre)
    nodes = jnp.asarray(_NODES[:, None], stretch.dtype) * stretch[None] + shift[None]
    slopes = _horner([c[None] for c in growth.slopes], jnp.clip(nodes, -_EDGE, _EDGE))
    form = growth.form
    if form is not None:
        slopes += (shift @ form)[None]
        form = stretch[:, None] * form * stretch[None]
    return Growth(jnp.asarray(_INTERPOLATE, stretch.dtype) @ (slopes * stretch[None]), form)


def grow(growth: Growth, s: Float[Array, "M d"], missed: Float[Array, "M d"]) -> Growth:
    """Add what explains `missed`, the error of the gradient in the scaled coordinates s."""
    M, d = s.shape
    unit = size(missed)
    missed = missed * inverse(unit)
    form, energy = growth.form, jnp.sum(missed**2) / M
    if form is not None:
        covariance = s.T @ s / M + 10 * _RIDGE * jnp.eye(d, dtype=s.dtype)
        bend = solve_positive(covariance, s.T @ missed / M)
        # Noise is as likely antisymmetric as symmetric, and a Hessian is symmetric.
        even, odd = (bend + bend.T) / 2, (bend - bend.T) / 2
        signal = jnp.sum((even * (1 - np.eye(d, dtype=s.dtype))) ** 2)
        bend = even * _trust(signal, jnp.maximum(jnp.sum(odd**2), energy * (d - 1) / M / 2))
        form, missed = form + unit * bend, missed - s @ bend

    # The scaled coordinates have much the same law, so one set of orthonormal polynomials serves.
    inside = jnp.clip(s, -_EDGE, _EDGE)
    degrees = np.arange(_TERMS)[:, None, None]
    powers = functools.reduce(
        jnp.multiply, [jnp.where(degrees > j, inside[None], 1.0) for j in range(_TERMS - 1)]
    )
    sample = powers[:, : -(-_POOLED // d)].reshape(_TERMS, -1)
    moments = sample @ sample.T / sample.shape[1] + _RIDGE * jnp.eye(_TERMS, dtype=s.dtype)
    whiten = whitener(moments)
    modes = whiten @ jnp.mean(powers * missed[None], axis=1)
    trust = _trust(jnp.sum(modes**2, axis=1, keepdims=True), energy / M)
    return Growth(growth.slopes + unit * whiten.T @ (modes * trust), form)


def _trust(energy: Array, noise: Array) -> Array:
    """James–Stein shrinkage, with the noise doubled since every step sees the same particles."""
    return jnp.maximum(energy - 2 * noise, 0) * inverse(energy)


def _horner(coefficients: list[Array], s: Array) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * s + coefficient
    return total
