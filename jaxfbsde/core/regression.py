"""Weighted ridge regression by conjugate gradients, and the local linear fit that rests on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from ..runtime.execution import full_precision
from ..runtime.loops import in_any_lane

_ATTAINABLE = 50  # in rounding errors; CG returns garbage when asked for less on a singular system


class RegressionInfo(NamedTuple):
    """How one fit went. `residual` is the relative residual of the normal equations."""

    converged: Bool[Array, ""]
    residual: Scalar


def ridge_regression(
    design: Callable[[Array], Any],
    targets: Any,
    weights: Array,
    penalty: Array,
    *,
    prior: ArrayLike = 0.0,
    preconditioner: Callable[[Array], Array] | None = None,
    tolerance: float = 1e-10,
    max_iterations: ArrayLike,
) -> tuple[Array, RegressionInfo]:
    """The β that minimises Σ weights·(design(β) − targets)² + Σ penalty·β² + 2·prior·β.

    `design` is linear, and gives a pytree like `targets`. `penalty` has the shape of β. No matrix
    is formed: an iteration of CG costs one call of `design`, and one of its transpose.
    """
    design = jax.jit(design)  # which is then traced only once
    transpose = jax.linear_transpose(design, penalty)
    tolerance = max(tolerance, _ATTAINABLE * float(jnp.finfo(penalty.dtype).eps))

    def moments(rows: Any) -> Array:
        return transpose(jax.tree.map(lambda row: weights * row, rows))[0]

    @jax.jit
    def normal(beta: Array) -> Array:
        """`cg` begins by applying this to zero. The branch lets XLA drop that copy."""
        product = lax.cond(
            in_any_lane(beta != 0), lambda: moments(design(beta)), lambda: jnp.zeros_like(beta)
        )
        return product + penalty * beta

    # `cg` returns zeros for a right-hand side that is huge, tiny or NaN, so it gets one of size 1,
    # and the NaN comes back through `size`.
    right = moments(targets) - prior
    size = lax.stop_gradient(jnp.max(jnp.abs(right)))
    right /= (size := jnp.where(size == 0, 1.0, size))
    beta, _ = cg(normal, right, tol=tolerance, maxiter=max_iterations, M=preconditioner)
    left, right = lax.stop_gradient((normal(lax.stop_gradient(beta)) - right, right))
    residual = jnp.linalg.norm(left) / jnp.maximum(jnp.linalg.norm(right), 1)
    return beta * size, RegressionInfo(residual <= tolerance**0.5, residual)


def llr_gradient(
    x: Float[Array, "M d"],
    y: Float[Array, " M"],
    weights: Float[Array, " M"],
    ridge: Any = 0.0,
    *,
    tolerance: float = 1e-10,
    max_iterations: int | None = None,
) -> tuple[Float[Array, " d"], RegressionInfo]:
    """The slope β that minimises Σⱼ wⱼ(yⱼ − α − β·xⱼ)² + ridge·|β|², with w scaled to sum to 1.

    The intercept α is free, so the anchor enters through the weights alone. No matrix is formed:
    an iteration costs two products with x, and under `vmap` over the weights these become matrix
    products. Centre x first if its mean is large against its spread. Derivatives are implicit.
    """
    x = jnp.asarray(x)
    x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
    y, w = jnp.asarray(y).astype(x.dtype), jnp.asarray(weights).astype(x.dtype)
    if x.ndim != 2 or y.shape != x.shape[:1] or w.shape != y.shape:
        raise ValueError(
            "llr_gradient needs x of shape (M, d), and y and weights of shape (M,); "
            f"got {x.shape}, {y.shape} and {w.shape}."
        )
    w = w / jnp.sum(w)

    def centred(values: Array) -> Array:
        return values - w @ values

    with full_precision():
        return ridge_regression(
            lambda slope: centred(x @ slope),
            centred(y),
            w,
            jnp.full(x.shape[1], ridge, x.dtype),
            tolerance=tolerance,
            max_iterations=max_iterations or 10 * min(x.shape) + 10,
        )
