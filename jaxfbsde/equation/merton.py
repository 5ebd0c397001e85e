"""Merton's model: geometric Brownian motions, each of which jumps by a lognormal factor."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ..core.noise import normal_from_bits
from ..inputs import real_array
from .dynamics import State
from .forward import ForwardModel, Sigma, correlation_root, geometric_step, length_of, not_negative
from .jumps import Source
from .keys import Words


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


class MertonJumps(Source):
    """The jumps of all its assets. Each is as likely to be drawn, whatever its rate."""

    model: Merton

    def intensity(self, t: Scalar, x: State) -> Scalar:
        return len(x) * jnp.max(self.model.rate)

    def draw(self, words: Words, t: Scalar, x: State) -> tuple[State, Scalar]:
        model, d = self.model, len(x)
        chosen = jnp.arange(d, dtype=jnp.uint32) == (words[0] ^ words[2]) % d
        logs = model.mean + model.deviation * normal_from_bits(words[1] ^ words[2], x.dtype)
        rate = d * jnp.sum(jnp.where(chosen, model.rate, 0.0))
        return jnp.where(chosen, x * jnp.exp(logs), x), rate
