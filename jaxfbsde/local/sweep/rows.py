"""A function at the particles, which lie along the last axis, where the CPU's vectors run."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ...runtime.arrays import xp
from .trend import Vectors

Values = Float[Array, " M"]


class Rows(NamedTuple):
    """A value and a gradient at each particle."""

    values: Values
    gradients: Vectors

    def squares(self) -> Values:
        """Each particle's sum of squares."""
        return self.values**2 + xp.einsum("dm,dm->m", self.gradients, self.gradients)
