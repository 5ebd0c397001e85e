"""A pytree of small arrays as one vector.

Stacking or indexing a pytree in a loop costs a compiled kernel for every leaf, and compiling is
most of a first call. Slices of one vector fuse into whatever reads them.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Packed(eqx.Module):
    """The leaves of a pytree, end to end along the last axis of `data`."""

    data: Float[Array, "*rows size"]
    tree: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def unpack(self, *row: Any) -> Any:
        """The pytree, or the one at a row of a stack of them."""
        data = self.data[row]
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        leaves = [
            data[..., end - math.prod(shape) : end].reshape(data.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.tree, leaves)


def pack(pytree: Any) -> Packed:
    """Pack leaves that share one dtype."""
    leaves, tree = jax.tree.flatten(pytree)
    data = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])
    return Packed(data, tree, tuple(leaf.shape for leaf in leaves))
