"""Local linear regression: the slope of a weighted ridge fit, by conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Scalar

from ..runtime import flow
from ..runtime.arrays import is_numpy, xp

_ATTAINABLE = 50  # in rounding errors; CG returns garbage when asked for less on a singular system


class RegressionInfo(NamedTuple):
    """How one fit went. `residual` is the relative residual of the normal equations."""

    converged: Bool[Array, ""]
    residual: Scalar


def conjugate_gradients(
    operator: Callable, right: Array, preconditioner: Callable, iterations: Any
) -> Array:
    """A fixed number of iterations from zero. JAX's own would compile the operator twice."""
    least = xp.finfo(right.dtype).tiny ** 0.85

    def ratio(a: Scalar, b: Scalar) -> Scalar:
        return xp.where(b > least, a / b, 0.0)

    def iterate(_: int, state: tuple) -> tuple:
        x, residual, direction, last = state
        steepest = preconditioner(residual)
        size = residual @ steepest
        direction = steepest + ratio(size, last) * direction
        image = operator(direction)
        length = ratio(size, direction @ image)
        return x + length * direction, residual - length * image, direction, size

    zero = xp.zeros_like(right)
    return flow.fori_loop(0, iterations, iterate, (zero, right, zero, zero[0]))[0]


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
    x = xp.asarray(x)
    x = x if xp.issubdtype(x.dtype, xp.floating) else x.astype(float)
    y, w = xp.asarray(y).astype(x.dtype), xp.asarray(weights).astype(x.dtype)
    if x.ndim != 2 or y.shape != x.shape[:1] or w.shape != y.shape:
        raise ValueError(
            "llr_gradient needs x of shape (M, d), and y and weights of shape (M,); "
            f"got {x.shape}, {y.shape} and {w.shape}."
        )
    w = w / xp.sum(w)
    tolerance = max(tolerance, _ATTAINABLE * float(xp.finfo(x.dtype).eps))

    def covariance_with(values: Array) -> Array:
        return (w * (values - w @ values)) @ x

    def normal(slope: Array) -> Array:
        return covariance_with(x @ slope) + ridge * slope

    with jax.default_matmul_precision("highest"):
        # `cg` returns zeros for a right-hand side that is huge, tiny or NaN, so it gets one of
        # size 1, and the NaN comes back through `size`.
        rhs = covariance_with(y)
        size = xp.stop_gradient(xp.max(xp.abs(rhs)))
        size = xp.where(size == 0, 1.0, size)
        unit = rhs / size
        iterations = max_iterations or 10 * min(x.shape) + 10
        if is_numpy():
            slope = conjugate_gradients(normal, unit, lambda residual: residual, iterations)
        else:
            slope, _ = cg(normal, unit, tol=tolerance, maxiter=iterations)
        left = xp.stop_gradient(normal(slope) - unit)
        residual = xp.linalg.norm(left) / xp.maximum(xp.linalg.norm(xp.stop_gradient(unit)), 1)
    return slope * size, RegressionInfo(residual <= tolerance**0.5, residual)
