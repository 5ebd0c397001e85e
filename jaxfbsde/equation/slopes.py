"""Gradients of the user's functions, also where JAX has none or misses a jump."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..dynamics.diffusion import State
from ..runtime.refusal import UNTRANSFORMABLE
from ..scaling import finite

JUMP_WIDTH = 0.15  # of the cloud's width; smoothing a jump this much biases its slope by about 1%


def both_ways(increment: Array) -> Float[Array, "2 n"]:
    """An increment and its opposite. A product vectorises where a concatenation would not."""
    return jnp.array([[1], [-1]], increment.dtype) * increment[None]


def with_gradient(fn: Callable, x: State) -> tuple[Array, Array]:
    """The value and the Jacobian. That is zero if JAX has none, as for a callback."""
    try:
        value, pull = jax.vjp(fn, x)
        if value.size == 1:
            return value, pull(jnp.ones_like(value))[0].reshape(*value.shape, -1)
        return value, jax.vmap(pull)(jnp.eye(len(value), dtype=value.dtype))[0]
    except UNTRANSFORMABLE:
        value = fn(lax.stop_gradient(x))
        return value, jnp.zeros((*value.shape, len(x)), x.dtype)


def has_gradient(fn: Callable, x: State) -> bool:
    """Whether JAX can differentiate fn."""
    try:
        jax.eval_shape(jax.jacrev(fn), x)
    except UNTRANSFORMABLE:
        return False
    return True


def missed_slope(
    values: Float[Array, "2 m"], gradients: Float[Array, "2 m d"], step: State
) -> Array:
    """A draw of the part of the gradient that JAX does not see, as at a jump.

    The function was taken at x ± step, where the entries of the step have random signs.
    """
    rise = (values[0] - values[1]) / 2 - jnp.sum(jnp.mean(finite(gradients), 0) * step, axis=-1)
    return finite(rise[:, None] / step)
