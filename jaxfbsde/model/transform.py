"""The units in which the model is fitted, where x or u has heavy tails.

A regression cannot follow a function over a cloud whose few outliers hold most of its spread, nor
give u a relative accuracy where it spans many orders of magnitude. So it sees asinh(γv)/γ in place
of v. That is v itself within 1/γ of zero, and a logarithm beyond. With γ = 0 it is v everywhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..dynamics.diffusion import State
from ..scaling import inverse

_LARGEST = 60.0  # argument of sinh
_BEYOND = 0.5  # e-folds past the particles' values, at which the model's growth is cut off
_STEEPEST = 4.0  # e-folds of u over one deviation of a step, beyond which a slope is a cliff's


@jax.custom_jvp
def _asinh(v: Array) -> Array:
    """XLA's own has several branches, and is slow to compile and to run."""
    a = jnp.minimum(jnp.abs(v), 1e18)
    return jnp.sign(v) * jnp.log1p(a + a * a / (1 + jnp.sqrt(1 + a * a)))


_asinh.defjvps(lambda change, _, v: change * lax.rsqrt(1 + v * v))


def squashed(v: Array, gain: Array) -> tuple[Array, Array]:
    """asinh(γv)/γ, and its slope."""
    scaled = jnp.clip(gain * v, -1e18, 1e18)
    return jnp.where(gain > 0, _asinh(scaled) * inverse(gain), v), lax.rsqrt(1 + scaled**2)


def stretched(v: Array, gain: Array) -> tuple[Array, Array]:
    """The inverse, and its slope."""
    angle = jnp.clip(gain * v, -_LARGEST, _LARGEST)
    sign = jnp.where(angle < 0, -1.0, 1.0)
    rise = jnp.expm1(sign * angle)
    fall = rise / (1 + rise)
    return jnp.where(gain > 0, sign * (rise + fall) / 2 * inverse(gain), v), 1 + (rise - fall) / 2


class Transform(NamedTuple):
    """The γ of each coordinate about its centre, and that of u. None is known to be zero."""

    centre: State | None = None
    gains: Float[Array, " d"] | None = None
    value_gain: Scalar | None = None

    def coordinates(self, x: State) -> tuple[State, State | float]:
        """The model's coordinates of a point, and their slopes in x."""
        return self._moved(squashed, x)

    def slopes(self) -> Callable[[State], State] | None:
        """Those slopes, as a function that is a pytree; or None if they are all 1."""
        return None if self.gains is None else jax.tree_util.Partial(_slopes, self)

    def point(self, coordinates: State) -> State:
        """The point with these coordinates."""
        return self._moved(stretched, coordinates)[0]

    def height(self, u: Array) -> tuple[Array, Array | float]:
        """What the model fits in place of u, and its slope in u."""
        return (u, 1.0) if self.value_gain is None else squashed(u, self.value_gain)

    def value(self, height: Array, usual: Array | None = None) -> tuple[Array, Array | float]:
        """u and its slope in the height. It stays within some e-folds of the `usual` range."""
        if self.value_gain is None:
            return height, 1.0
        if usual is not None:
            room = jnp.where(self.value_gain > 0, _BEYOND * inverse(self.value_gain), jnp.inf)
            low, high = jnp.where(jnp.isfinite(usual), self.height(usual)[0], usual)
            height = jnp.clip(height, low - room, high + room)
        return stretched(height, self.value_gain)

    def sample(
        self, x: Float[Array, "M d"], u: Array, gradients: Array, rise: Array
    ) -> tuple[Array, Array]:
        """u and ∇u in these units. u has this `rise` over one deviation of a step."""
        height, slope = self.height(u)
        if self.value_gain is not None:
            gradients *= (slope / jnp.maximum(self.value_gain * slope * rise / _STEEPEST, 1))[
                :, None
            ]
        return height, gradients / self.coordinates(x)[1]

    def bends_values(self) -> Bool[Array, ""]:
        """Whether the γ of u is not zero."""
        return jnp.array(False) if self.value_gain is None else self.value_gain > 0

    def bends(self) -> Bool[Array, ""]:
        """Whether any γ is not zero."""
        return self.bends_values() | (self.gains is not None and jnp.any(self.gains > 0))

    def _moved(self, move: Callable, x: State) -> tuple[State, State | float]:
        if self.gains is None or self.centre is None:
            return x, 1.0
        offset, slope = move(x - self.centre, self.gains)
        return jnp.where(self.gains > 0, self.centre + offset, x), slope


def _slopes(transform: Transform, x: State) -> State:
    return jnp.asarray(transform.coordinates(x)[1])
