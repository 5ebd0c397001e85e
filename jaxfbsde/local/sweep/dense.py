"""Small dense factorisations that are safe under `vmap` and on several CPU devices."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from ...equation.tracing.linalg import hang_free


@hang_free
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor."""
    return jnp.linalg.cholesky(matrix)


@hang_free
def solve_positive(matrix: Float[Array, "n n"], right: Array) -> Array:
    """matrix⁻¹·right, for a positive definite matrix."""
    return cho_solve((jnp.linalg.cholesky(matrix), True), right)


@hang_free
def whitener(moments: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the lower factor, which makes variables of these moments orthonormal."""
    identity = jnp.eye(len(moments), dtype=moments.dtype)
    return solve_triangular(jnp.linalg.cholesky(moments), identity, lower=True)


@hang_free
def orthonormal(columns: Float[Array, "d r"]) -> Float[Array, "d r"]:
    """Gram–Schmidt, with signs that follow the columns."""
    q, r = jnp.linalg.qr(columns)
    return q * jnp.where(jnp.diag(r) < 0, -1.0, 1.0)[None, :]
