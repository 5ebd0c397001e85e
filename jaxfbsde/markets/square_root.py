"""Forward models with a square-root diffusion, which need no Feller condition.

Their steps match the exact mean and variance and never go below zero: the quadratic-exponential
scheme of Andersen (2008).
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..inputs import real_array, require
from .forward import (
    ForwardModel,
    Sigma,
    correlation_root,
    exprel,
    gradient_from_z,
    length_of,
    not_negative,
)

_QUADRATIC = 1.5  # the variance over the squared mean, up to which a squared normal can serve
_FARTHEST = 6.0  # an argument of erfc that no noise reaches, and whose value float32 still holds


class CoxIngersollRoss(ForwardModel):
    """dXᵢ = rateᵢ·(meanᵢ − Xᵢ) dt + volatilityᵢ·√Xᵢ dBᵢ.

    The arguments are as in `GeometricBrownian`.
    """

    rate: Array
    mean: Array
    volatility: Array
    root: Sigma
    is_exact: ClassVar[bool] = False

    def __init__(
        self,
        rate: Any,
        mean: Any,
        volatility: Any,
        correlation: Any = None,
        *,
        d: int | None = None,
    ) -> None:
        self.rate, self.mean = not_negative("rate", rate), not_negative("mean", mean)
        self.volatility = not_negative("volatility", volatility)
        d = d or length_of(self.rate, self.mean, self.volatility)
        self.root = correlation_root(correlation, d)

    def fitted_to(self, x0: Array) -> ForwardModel:
        require(x0, lambda x: x >= 0, "x0 must not be negative under CoxIngersollRoss")
        return super().fitted_to(x0)

    def mu(self, x: Array) -> Array:
        return self.rate * (self.mean - x)

    def scale(self, x: Array) -> Array:
        return self.volatility * safe_root(x)

    def step(self, x: Array, dt: Array, dw: Array) -> Array:
        expected, _, surprise = _transition(self, x, dt, self.correlated(dw))
        return jnp.maximum(expected + self.volatility * surprise, 0)

    def shock(self, x: Array, dt: Array, dw: Array) -> Array:
        return self.volatility * _transition(self, x, dt, self.correlated(dw))[2]


class Heston(ForwardModel):
    """dS = drift·S dt + √v·S dB and dv = rate·(mean − v) dt + volatility·√v dB′.

    B and B′ have the given `correlation`. The state is (S, v), or (S₁, …, Sₙ, v₁, …, vₙ) for
    n independent pairs. The constants are scalars or of shape `(n,)`.
    """

    drift: Array
    rate: Array
    mean: Array
    volatility: Array
    correlation: Array
    is_exact: ClassVar[bool] = False

    def __init__(
        self,
        drift: Any,
        rate: Any,
        mean: Any,
        volatility: Any,
        correlation: Any,
    ) -> None:
        self.drift = real_array("drift", drift)
        self.rate, self.mean = not_negative("rate", rate), not_negative("mean", mean)
        self.volatility = not_negative("volatility", volatility)
        self.correlation = real_array("correlation", correlation)
        require(self.correlation, lambda rho: abs(rho) <= 1, "correlation must lie in [-1, 1]")

    def fitted_to(self, x0: Array) -> ForwardModel:
        if len(x0) % 2:
            raise ValueError(
                "Under Heston, x0 holds the prices and then their variances, as in [100, 0.04]; "
                f"got {len(x0)} coordinate(s)."
            )
        require(x0, lambda x: x >= 0, "x0 must not be negative under Heston")
        return self._checked(len(x0) // 2, x0.dtype, "one entry for each price")

    def noises(self, d: int) -> int:
        return d

    def mu(self, x: Array) -> Array:
        price, variance = jnp.split(x, 2)
        return jnp.concatenate([self.drift * price, self.rate * (self.mean - variance)])

    def scale(self, x: Array) -> Array:
        price, variance = jnp.split(x, 2)
        return jnp.concatenate([price * safe_root(variance), self.volatility * safe_root(variance)])

    def correlated(self, dw: Array) -> Array:
        own, shared = jnp.split(dw, 2)
        mixed = safe_root(1 - self.correlation**2) * own + self.correlation * shared
        return jnp.concatenate([mixed, shared])

    def decorrelated(self, z: Array) -> Array:
        own, shared = jnp.split(z, 2)
        along_price = gradient_from_z(safe_root(1 - self.correlation**2))(own)
        return jnp.concatenate([along_price, shared - self.correlation * along_price])

    def step(self, x: Array, dt: Array, dw: Array) -> Array:
        price, variance = jnp.split(x, 2)
        average, noise, expected, surprise = self._parts(variance, dt, dw)
        price *= jnp.exp((self.drift - average / 2) * dt + noise)
        return jnp.concatenate([price, jnp.maximum(expected + surprise, 0)])

    def shock(self, x: Array, dt: Array, dw: Array) -> Array:
        price, variance = jnp.split(x, 2)
        _, noise, _, surprise = self._parts(variance, dt, dw)
        return jnp.concatenate([price * noise, surprise])

    def _parts(self, variance: Array, dt: Array, dw: Array) -> tuple[Array, ...]:
        """v's average over the step, the noise in ln S, and v's mean and departure at the end."""
        (own, shared), s = jnp.split(dw, 2), self.rate * dt
        expected, spread, surprise = _transition(self, variance, dt, shared)
        # The means over the step of v and of √v·dB′, given where v ends, as they would be if v were
        # normal. What that leaves of the second joins the price's own noise.
        weight = exprel(-s) / (1 + jnp.exp(-s))
        usual = self.mean + (variance - self.mean) * exprel(-s)
        average = jnp.maximum(usual + weight * self.volatility * surprise, 0)
        gain, rho = 1 + s * weight, self.correlation
        explained = gain**2 * spread / jnp.where(usual > 0, usual, 1.0)
        noise = rho * gain * surprise + safe_root(average * (1 - rho**2 * explained)) * own
        return average, noise, expected, self.volatility * surprise


def _transition(
    model: CoxIngersollRoss | Heston, x: Array, dt: Array, dw: Array
) -> tuple[Array, Array, Array]:
    """The mean after dt; and for a unit volatility the variance over dt, and the departure."""
    x, s, volatility = not_under_zero(x), model.rate * dt, model.volatility
    kept, gained = x * jnp.exp(-s), -model.mean * jnp.expm1(-s)
    mean, spread = kept + gained, exprel(-s) * (kept + gained / 2)
    return mean, spread, departure(mean, spread, volatility, dt, dw)


def departure(mean: Array, spread: Array, volatility: Array, dt: Array, dw: Array) -> Array:
    """A noise with the variance spread·dt, which `volatility` times is never under −mean."""
    safe = jnp.where(mean > 1e-12, mean, 1.0)
    ratio = volatility**2 * (spread / safe) * (dt / safe)
    is_quadratic = ratio <= _QUADRATIC

    centred = jnp.sqrt(1 - jnp.minimum(ratio, _QUADRATIC) / 2)
    slope = safe_root(spread / (2 + 2 * centred))
    squared = slope * (2 * jnp.sqrt(centred) * dw + volatility * slope / safe * (dw**2 - dt))

    # Otherwise zero, or with the chance 2/(1 + ratio) an exponential.
    dt, volatility = (jnp.where(is_quadratic, 1.0, a) for a in (dt, volatility))
    beyond = lax.erfc(jnp.minimum(dw / jnp.sqrt(2 * dt), _FARTHEST)) / 2  # log_ndtr is far slower
    height = jnp.maximum(-jnp.log((1 + ratio) / 2 * beyond), 0)
    exponential = mean * ((1 + ratio) / 2 * height - 1) / volatility
    return jnp.where(is_quadratic, squared, exponential)


def not_under_zero(x: Array) -> Array:
    """x⁺, with the slope 1 at 0, where many paths sit. `maximum` would give ½."""
    return jnp.where(x < 0, 0.0, x)  # which lets a NaN through


def safe_root(x: Array) -> Array:
    """√x⁺, with the slope 0 at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)
