"""Small dense factorisations, which give NaN where they fail.

Those of JAX are made safe under `vmap` and on several CPU devices.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from scipy.linalg import get_lapack_funcs

from ...equation.tracing.linalg import hang_free
from ...runtime.arrays import is_numpy


def whitener(moments: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the lower factor, which makes variables of these moments orthonormal."""
    if not is_numpy():
        return hang_free(_whitener)(moments)
    factor, invert = get_lapack_funcs(("potrf", "trtri"), [moments])
    lower, failure = factor(moments, lower=True)
    return moments * np.nan if failure else invert(lower, lower=True)[0]


def spectrum(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors in columns."""
    if not is_numpy():
        return hang_free(_spectrum)(matrix)
    if np.all(np.isfinite(matrix)):
        values, vectors, failure = get_lapack_funcs("syevd", [matrix])(matrix, lower=True)
        if not failure:
            return values, vectors
    return matrix[0] * np.nan, matrix * np.nan


def _whitener(moments: Array) -> Array:
    identity = jnp.eye(len(moments), dtype=moments.dtype)
    return solve_triangular(jnp.linalg.cholesky(moments), identity, lower=True)


def _spectrum(matrix: Array) -> Any:
    return tuple(jnp.linalg.eigh(matrix, symmetrize_input=False))
