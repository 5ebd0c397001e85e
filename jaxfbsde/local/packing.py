"""A pytree of small arrays as one vector.

Stacking or indexing a pytree in a loop costs a compiled kernel for every leaf, and compiling is
most of a first call. Slices of one vector fuse into whatever reads them. A tall matrix is stored by
columns, so that one coefficient of all the profiles is contiguous.
"""

import dataclasses
import itertools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..runtime.arrays import xp
from ..runtime.forms import STATIC, record
from ..runtime.fusion import copied


@record
class Packed:
    """The leaves of a pytree, end to end along the last axis of `data`."""

    data: Float[Array, "*rows size"]
    tree: Any = dataclasses.field(metadata=STATIC)
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)

    def holding(self, data: Array) -> "Packed":
        """The same layout, with other numbers."""
        return Packed(data, self.tree, self.shapes)

    def unpack(self, row: Any = None) -> Any:
        """The pytree, or the one at a row of a stack of them."""
        data = self.data if row is None else self.data[row]
        if isinstance(row, jax.Array):
            data = copied(data, row)

        def leaf(shape: tuple[int, ...], end: int) -> Array:
            flat, rows = data[..., end - math.prod(shape) : end], data.shape[:-1]
            if _is_tall(shape):
                return flat.reshape(rows + shape[::-1]).swapaxes(-1, -2)
            return flat.reshape(rows + shape)

        ends = itertools.accumulate(map(math.prod, self.shapes))
        return jax.tree.unflatten(self.tree, map(leaf, self.shapes, ends))


def pack(pytree: Any, rows: tuple[int, ...] = ()) -> Packed:
    """Pack leaves of one dtype, which are stacks if `rows` gives their leading axes."""
    leaves, tree = jax.tree.flatten(pytree)
    shapes = tuple(leaf.shape[len(rows) :] for leaf in leaves)
    parts = [
        (leaf.swapaxes(-1, -2) if _is_tall(shape) else leaf).reshape(*rows, -1)
        for leaf, shape in zip(leaves, shapes, strict=True)
    ]
    is_plain = all(isinstance(part, np.ndarray) for part in parts)
    return Packed((np if is_plain else xp).concatenate(parts, axis=-1), tree, shapes)


def _is_tall(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] > shape[1]
