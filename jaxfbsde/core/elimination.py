"""A small linear system at every particle. LAPACK would take them one by one, and can hang."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_UNROLLED = 3  # rows


def eliminate(matrix: Float[Array, "m m"], right: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """matrix⁻¹·right, by Gauss and Jordan's method with partial pivoting."""
    m = len(matrix)
    rows = jnp.arange(m, dtype=jnp.int32)

    def clear(j: Array, table: Array) -> Array:
        column = lax.dynamic_index_in_dim(table, j, 1, keepdims=False)
        pivot = jnp.argmax(jnp.where(rows >= j, jnp.abs(column), -1.0)).astype(jnp.int32)
        is_pivot, is_own = rows == pivot, rows == j
        best = jnp.sum(table, axis=0, where=is_pivot[:, None]) / jnp.sum(column, where=is_pivot)
        table = table - column[:, None] * best[None]
        own = lax.dynamic_index_in_dim(table, j, 0)
        return jnp.where(is_own[:, None], best[None], jnp.where(is_pivot[:, None], own, table))

    table = jnp.concatenate([matrix, right], axis=1)
    table = lax.scan(lambda table, j: (clear(j, table), None), table, rows, unroll=m <= _UNROLLED)
    return table[0][:, m:]
