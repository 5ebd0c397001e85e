"""Small dense factorisations that are safe under `vmap` and on several CPU devices.

jaxlib shares a batched LAPACK call among XLA's threads, and blocks one of them until it is done.
With as many such calls at once as there are threads, the program hangs. So on a CPU a batch is
taken one matrix at a time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float


def _one_at_a_time(fn: Callable[..., Array]) -> Callable[..., Array]:
    single = jax.custom_batching.custom_vmap(fn)

    def in_turn(*arrays: Array) -> Array:
        return lax.map(lambda each: single(*each), arrays)

    @single.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        pairs = zip(arrays, batched, strict=True)
        stacks = [a if has_axis else lax.broadcast(a, (size,)) for a, has_axis in pairs]
        return lax.platform_dependent(*stacks, cpu=in_turn, default=jax.vmap(fn)), True

    return single


@_one_at_a_time
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor."""
    return jnp.linalg.cholesky(matrix)


@_one_at_a_time
def solve_positive(matrix: Float[Array, "n n"], right: Array) -> Array:
    """matrix⁻¹·right, for a positive definite matrix."""
    return cho_solve((jnp.linalg.cholesky(matrix), True), right)


@_one_at_a_time
def whitener(moments: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the lower factor, which makes variables of these moments orthonormal."""
    identity = jnp.eye(len(moments), dtype=moments.dtype)
    return solve_triangular(jnp.linalg.cholesky(moments), identity, lower=True)


@_one_at_a_time
def orthonormal(columns: Float[Array, "d r"]) -> Float[Array, "d r"]:
    """Gram–Schmidt, with signs that follow the columns."""
    q, r = jnp.linalg.qr(columns)
    return q * jnp.where(jnp.diag(r) < 0, -1.0, 1.0)[None, :]
