"""Euler's step for a σ with a root in it, which may keep a coordinate from going below zero.

Where the noise dies out at zero as √x does, a normal step overshoots. √x is then NaN, √|x| lets the
path wander off, and √x⁺ converges slowly. So such a coordinate takes a noise of the same mean and
variance that stops at zero. Only its drift can take it across.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ..markets.forward import apply, row_squares
from ..markets.square_root import departure, not_under_zero, safe_root
from .diffusion import Euler, Noise, State, coefficient_at, finite_derivatives

# At this share of its start a root keeps more than _KEPT of its variance, and a σ ∝ x has less.
_NEAR, _KEPT = 1e-4, 1e-7


class Positive(Euler):
    """`x0` and `T` say where to look for the roots."""

    x0: State
    T: Scalar

    def has_roots(self) -> Bool[Array, ""]:
        return jnp.any(self.roots())

    def roots(self) -> Bool[Array, " d"]:
        """The coordinates whose noise dies out at their own zero, more slowly than they do."""
        d, (x0, T, sigma) = len(self.x0), lax.stop_gradient((self.x0, self.T, self.sigma))
        x0 = jnp.where(x0 == 0, 1.0, x0)
        # For any two coordinates, one of these sets holds the first and lacks the second.
        bits = np.arange(d)[None] >> np.arange(max((d - 1).bit_length(), 1))[:, None] & 1
        sets = np.concatenate([bits, 1 - bits]) == 1

        def variances(x: State) -> State:
            return row_squares(coefficient_at(sigma, T / 2, x), x)

        usual = variances(x0)
        dies = jnp.all(jax.vmap(variances)(jnp.where(sets, 0.0, x0[None])) == 0, 0, where=sets)
        lasts = (
            jax.vmap(variances)(jnp.where(sets, _NEAR * x0[None], x0[None])) > _KEPT * usual[None]
        )
        return (x0 > 0) & (usual > 0) & dies & jnp.any(lasts, axis=0, where=sets)

    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return self._kept(t, x, dt, x + dt * self.drift(t, x) + self.shock(t, x, dt, dw))

    def substep(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        return self._kept(t, x, dt, super().substep(t, x, dt, dw))

    def shock(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        mean, stays = self._mean(t, x, dt)
        sigma = coefficient_at(
            self.sigma, t, finite_derivatives(jnp.where(stays, (x + mean) / 2, x))
        )
        noise, variance = apply(sigma, dw), row_squares(sigma, x)
        own = noise / jnp.where(variance > 0, safe_root(variance), 1.0)
        mean, variance = jnp.where(stays, mean, 1.0), jnp.where(stays, variance, 0.0)
        return jnp.where(stays, departure(mean, variance, jnp.ones_like(dt), dt, own), noise)

    def _mean(self, t: Scalar, x: State, dt: Scalar) -> tuple[State, Bool[Array, " d"]]:
        """That of the step, and the coordinates that it leaves above zero."""
        mean = x + dt * self.drift(t, x)
        return mean, self.roots() & (x >= 0) & (mean >= 0)

    def _kept(self, t: Scalar, x: State, dt: Scalar, end: State) -> State:
        return jnp.where(self._mean(t, x, dt)[1], not_under_zero(end), end)
