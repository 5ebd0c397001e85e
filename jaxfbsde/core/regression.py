"""Local linear regression: the slope of a weighted ridge fit, by conjugate gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Scalar

_ATTAINABLE = 50  # in rounding errors; CG returns garbage when asked for less on a singular system


class RegressionInfo(NamedTuple):
    """How one fit went. `residual` is the relative residual of the normal equations."""

    converged: Bool[Array, ""]
    residual: Scalar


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
    tolerance = max(tolerance, _ATTAINABLE * float(jnp.finfo(x.dtype).eps))

    def covariance_with(values: Array) -> Array:
        return (w * (values - w @ values)) @ x

    def normal(slope: Array) -> Array:
        return covariance_with(x @ slope) + ridge * slope

    with jax.default_matmul_precision("highest"):
        # `cg` returns zeros for a right-hand side that is huge, tiny or NaN, so it gets one of
        # size 1, and the NaN comes back through `size`.
        rhs = covariance_with(y)
        size = jax.lax.stop_gradient(jnp.max(jnp.abs(rhs)))
        size = jnp.where(size == 0, 1.0, size)
        unit = rhs / size
        iterations = max_iterations or 10 * min(x.shape) + 10
        slope, _ = cg(normal, unit, tol=tolerance, maxiter=iterations)
        left = jax.lax.stop_gradient(normal(slope) - unit)
        residual = jnp.linalg.norm(left) / jnp.maximum(
            jnp.linalg.norm(jax.lax.stop_gradient(unit)), 1
        )
    return slope * size, RegressionInfo(residual <= tolerance**0.5, residual)
