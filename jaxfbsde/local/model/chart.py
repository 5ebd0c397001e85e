"""The units in which the model is fitted, where x or u has heavy tails.

A regression cannot follow a function over a cloud whose few outliers hold most of its spread, nor
give u a relative accuracy where it spans many orders of magnitude. So it sees asinh(γv)/γ in place
of v. That is v itself within 1/γ of zero, and a logarithm beyond. With γ = 0 it is v everywhere.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Scalar

from ...equation.dynamics import Noise, State
from ...runtime import flow
from ...runtime.arrays import xp
from ..scaling import finite, inverse

_LARGEST = 60.0  # argument of sinh
_BEYOND = 0.5  # e-folds past the particles' values, at which the model's growth is cut off
_STEEPEST = 4.0  # e-folds of u over one deviation of a step, beyond which a slope is a cliff's


def squashed(v: Array, gain: Array) -> tuple[Array, Array]:
    """asinh(γv)/γ, and its slope."""
    safe = xp.where(gain > 0, gain, 1.0)
    return xp.where(gain > 0, xp.arcsinh(safe * v) / safe, v), 1 / xp.hypot(1, gain * v)


def stretched(v: Array, gain: Array) -> tuple[Array, Array]:
    """The inverse, and its slope."""
    safe, angle = xp.where(gain > 0, gain, 1.0), xp.clip(gain * v, -_LARGEST, _LARGEST)
    return xp.where(gain > 0, xp.sinh(angle) / safe, v), xp.cosh(angle)


class Chart(NamedTuple):
    """The γ of each coordinate about its centre, and that of u. None is known to be zero."""

    centre: State | None = None
    gains: Float[Array, " d"] | None = None
    value_gain: Scalar | None = None

    def charted(self, x: State) -> tuple[State, State | float]:
        """The model's coordinates of a point, and their slopes in x."""
        return self._moved(squashed, x)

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
            room = xp.where(self.value_gain > 0, _BEYOND * inverse(self.value_gain), xp.inf)
            low, high = xp.where(xp.isfinite(usual), self.height(usual)[0], usual)
            height = xp.clip(height, low - room, high + room)
        return stretched(height, self.value_gain)

    def sample(
        self, x: Float[Array, "M d"], u: Array, gradients: Array, rise: Array
    ) -> tuple[Array, Array, Array]:
        """Points, u and ∇u, in these units. u has this `rise` over one deviation of a step."""
        (coordinates, slopes), (height, slope) = self.charted(x), self.height(u)
        if self.value_gain is not None:
            slope = slope / xp.maximum(self.value_gain * slope * rise / _STEEPEST, 1)
            gradients = gradients * slope[:, None]
        return coordinates, height, gradients if self.gains is None else gradients / slopes

    def bends_values(self) -> Bool[Array, ""]:
        """Whether the γ of u is not zero."""
        return xp.array(False) if self.value_gain is None else self.value_gain > 0

    def bends(self) -> Bool[Array, ""]:
        """Whether any γ is not zero."""
        return self.bends_values() | (self.gains is not None and xp.any(self.gains > 0))

    def lure(self, y: Scalar, z: Noise, last: Noise, boldest: Scalar) -> Noise:
        """The drift of importance sampling: z/y, or the last one where y is too small to trust.

        This and the other methods take any number of points.
        """
        if self.value_gain is None:
            return xp.zeros_like(z)
        scaled = (self.value_gain * y)[..., None]
        shrink = 1 / xp.hypot(1, scaled)
        drift = finite(self.value_gain * shrink * z * (scaled * shrink)) + last * shrink**2
        excess = xp.maximum(xp.linalg.norm(drift, axis=-1, keepdims=True) * inverse(boldest), 1)
        return xp.stop_gradient(finite(drift / excess))

    def boldest(self, final: Float[Array, "2"], T: Scalar) -> Scalar:
        """The steady lure whose likelihood ratio would span u's range near T. None is stronger.

        Near T a path that lags is lured ever harder, and the few that resist get a huge weight.
        """
        if self.value_gain is None:
            return xp.zeros_like(T)
        return xp.sqrt(2 * xp.log1p(finite(self.value_gain * xp.max(xp.abs(final)))) / T)

    def _moved(self, move: Callable, x: State) -> tuple[State, State | float]:
        if self.gains is None or self.centre is None:
            return x, 1.0
        centre, gains = self.centre, self.gains

        def bend() -> tuple[State, State]:
            offset, slope = move(x - centre, gains)
            return xp.where(gains > 0, centre + offset, x), slope

        return flow.cond(xp.any(gains > 0), bend, lambda: (x, xp.ones_like(x)))


def likelihood(lure: Noise, dt: Scalar, dw: Noise) -> Scalar:
    """The weight of a step whose noise was dw + lure·dt."""
    return xp.exp(-xp.sum(lure * (dw + lure * dt / 2)))
