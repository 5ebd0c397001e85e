"""u as a table along one direction, which takes the place of the ridges at a plane front."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from ..dynamics.diffusion import State

# Catmull and Rom's cubic: its coefficients, from the values at four neighbouring nodes.
_CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


class Line(NamedTuple):
    """The values on evenly spaced planes. One that is not in use holds zeros."""

    centre: State  # on the middle plane
    across: State  # the planes' normal, over their spacing
    times: Float[Array, " n+1"]
    values: Float[Array, "n+1 nodes"]
    y0: Scalar  # extrapolated from a coarser table
    grad0: State
    error: Scalar  # of y0

    def is_used(self) -> Bool[Array, ""]:
        """Whether the table is the model."""
        return jnp.any(self.across != 0)

    def __call__(self, t: Scalar, x: State) -> tuple[Scalar, State]:
        """The value and the gradient, at the nearest of the times. The table ends flat."""
        row, nodes = jnp.argmin(jnp.abs(self.times - t)), self.values.shape[1]
        place = jnp.sum(self.across * (x - self.centre))
        inside = jnp.clip(place, 1 - nodes // 2, nodes // 2 - 3)
        node = jnp.floor(inside)
        near = self.values[row, node.astype(jnp.int32) + nodes // 2 + np.arange(-1, 3, dtype="i4")]
        (a, b, c, d), s = _CUBIC.astype(x.dtype) @ near, inside - node
        slope = jnp.where(place == inside, b + s * (2 * c + 3 * s * d), 0.0)
        return a + s * (b + s * (c + s * d)), slope * self.across
