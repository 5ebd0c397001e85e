"""Merton's model: geometric Brownian motions, each of which jumps by a lognormal factor."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..inputs import real_array
from .forward import ForwardModel, Sigma, correlation_root, geometric_step, length_of, not_negative


class Merton(ForwardModel):
    """Each asset, on its own and at `rate`, is multiplied by exp N(`mean`, `deviation`²).

    The jumps are compensated, so E dXᵢ = driftᵢ·Xᵢ dt, and for pricing `drift` is the interest rate
    less the dividend yield. The first five are scalars or `(d,)`. `correlation` is that of the
    Brownian motions, as in `GeometricBrownian`.
    """

    drift: Array
    volatility: Array
    rate: Array
    mean: Array
    deviation: Array
    root: Sigma

    def __init__(
        self,
        drift: Any,
        volatility: Any,
        rate: Any,
        mean: Any,
        deviation: Any,
        correlation: Any = None,
        *,
        d: int | None = None,
    ) -> None:
        self.drift, self.mean = real_array("drift", drift), real_array("mean", mean)
        self.volatility = not_negative("volatility", volatility)
        self.rate, self.deviation = not_negative("rate", rate), not_negative("deviation", deviation)
        d = d or length_of(self.drift, self.volatility, self.rate, self.mean, self.deviation)
        self.root = correlation_root(correlation, d)

    def mu(self, x: Array) -> Array:
        return self._between_jumps() * x

    def scale(self, x: Array) -> Array:
        return self.volatility * x

    def step(self, x: Array, dt: Array, dw: Array) -> Array:
        return geometric_step(x, self._between_jumps(), self.volatility, dt, self.correlated(dw))

    def _between_jumps(self) -> Array:
        return self.drift - self.rate * jnp.expm1(self.mean + self.deviation**2 / 2)
