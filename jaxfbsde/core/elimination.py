"""A small linear system at every particle. LAPACK would take them one by one, and can hang."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_UNROLLED = 3  # rows


def eliminate(matrix: Float[Array, "m m"], right: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """matrix⁻¹·right, by Gauss and Jordan's method with partial pivoting."""
    m = len(matrix)
    rows = jnp.arange(m, dtype=jnp.int32)

    def clear(state: tuple, j: Array) -> tuple[tuple, Array]:
        """The rows stay where they are, and `is_used` marks those that have been pivots."""
        table, is_used = state
        column = lax.dynamic_index_in_dim(table, j, 1, keepdims=False)
        pivot = jnp.argmax(jnp.where(is_used, -1.0, jnp.abs(column))).astype(jnp.int32)
        is_pivot, best = rows == pivot, table[pivot] / column[pivot]
        table -= (column - is_pivot.astype(column.dtype))[:, None] * best[None]
        return (table, is_used | is_pivot), pivot

    start = jnp.concatenate([matrix, right], axis=1), rows < 0
    (table, _), pivots = lax.scan(clear, start, rows, unroll=m <= _UNROLLED)
    return table[:, m:][pivots]
