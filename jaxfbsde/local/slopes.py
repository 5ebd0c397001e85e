"""Gradients of the user's functions, also where JAX has none or misses a jump."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..equation.dynamics import State
from ..runtime.refusal import UNTRANSFORMABLE
from .scaling import finite, inverse

JUMP_WIDTH = 0.15  # of the cloud's width; smoothing a jump this much biases its slope by about 1%


def both_ways(increment: Float[Array, " q"]) -> Float[Array, "2 q"]:
    """An increment and its opposite. A product vectorises where a concatenation would not."""
    return jnp.array([[1], [-1]], increment.dtype) * increment[None]


def has_gradient(fn: Callable, x: State) -> bool:
    """Whether JAX can differentiate fn. It cannot pass a callback or a `while_loop`, say."""
    try:
        jax.eval_shape(jax.grad(fn), x)
    except UNTRANSFORMABLE:
        return False
    return True


def with_gradient(fn: Callable, x: State) -> tuple[Scalar, State]:
    """The value and the gradient, which is zero if JAX has none."""
    try:
        return jax.value_and_grad(fn)(x)
    except UNTRANSFORMABLE:
        return fn(jax.lax.stop_gradient(x)), jnp.zeros_like(x)


def unseen_slope(fn: Callable, cloud: State, x: State, signs: State) -> State:
    """A draw of the part of ∇fn that JAX does not see, by a difference along random signs.

    `cloud` is the width of the particles in each coordinate.
    """
    width = JUMP_WIDTH * cloud
    values, gradients = jax.vmap(lambda dx: with_gradient(fn, x + dx))(both_ways(width * signs))
    rise = values[0] - values[1] - jnp.sum(finite(gradients), axis=0) @ (width * signs)
    return finite(rise) / 2 * signs * inverse(width)
