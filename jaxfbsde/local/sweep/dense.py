"""Small dense factorisations that are safe under `vmap` and on several CPU devices."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ...equation.tracing.linalg import hang_free


@hang_free
def whitener(moments: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the lower factor, which makes variables of these moments orthonormal."""
    identity = jnp.eye(len(moments), dtype=moments.dtype)
    return solve_triangular(jnp.linalg.cholesky(moments), identity, lower=True)


@hang_free
def spectrum(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors in columns."""
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors
