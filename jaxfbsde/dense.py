"""Small dense linear algebra that is safe under `vmap`, where LAPACK's can hang."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .tracing.linalg import hang_free

_UNROLLED = 3  # rows


def eliminate(matrix: Float[Array, "m m"], right: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """matrix⁻¹·right, by Gauss and Jordan's method with partial pivoting."""
    if (m := len(matrix)) == 1:
        return right / matrix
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


@hang_free
def whitener(moments: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of Cholesky's factor, which makes variables of these moments orthonormal."""
    one = jnp.eye(len(moments), dtype=moments.dtype)
    return solve_triangular(lax.linalg.cholesky(moments, symmetrize_input=False), one, lower=True)


@hang_free
def spectrum(matrix: Float[Array, "n n"]) -> Any:
    """The eigenvalues of a symmetric matrix, and its eigenvectors in columns."""
    return tuple(jnp.linalg.eigh(matrix, symmetrize_input=False))
