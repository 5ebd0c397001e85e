"""The implicit half of a backward step: y = mean + Δt·f(t, x, y, z), solved for y."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Scalar

_TOLERANCE = 16  # rounding errors allowed in the residual, or in y


class NewtonInfo(NamedTuple):
    """How one solve went. `iterations` counts evaluations of f after the first."""

    converged: Bool[Array, ""]
    iterations: Scalar


def newton_y(
    f: Callable,
    t: Any,
    x: Any,
    mean: Any,
    z: Any,
    dt: Any,
    *,
    guess: Any = None,
    max_iterations: int = 60,
) -> tuple[Scalar, NewtonInfo]:
    """The root of F(y) = y − mean − dt·f(t, x, y, z), by damped Newton iteration.

    A step is halved until it lands where f is finite and |F| is smaller, so from a `guess` inside
    f's domain (the default is `mean`) the iteration stays there. Derivatives are implicit.
    """
    mean = jnp.asarray(mean)
    mean = mean if jnp.issubdtype(mean.dtype, jnp.floating) else mean.astype(float)
    dtype = mean.dtype
    rounding = _TOLERANCE * jnp.finfo(dtype).eps

    def residual(y: Scalar) -> Scalar:
        return y - mean - dt * jnp.asarray(f(t, x, y, z)).astype(dtype)

    def iterate(F: Callable, start: Scalar) -> tuple[Scalar, tuple[Scalar, Scalar]]:
        def improve(state: tuple) -> tuple:
            y, size, step, _, n = state
            trial = y - step
            value, slope = jax.value_and_grad(F)(trial)
            better = jnp.abs(value) < size
            # Where Newton has no direction, a fixed-point step has one.
            newton = value / jnp.where(jnp.isfinite(slope) & (slope != 0), slope, 1.0)
            limit = rounding * (jnp.abs(trial) + jnp.abs(mean))
            done = better & (jnp.minimum(jnp.abs(value), jnp.abs(newton)) <= limit)
            y, size = jnp.where(better, trial, y), jnp.where(better, jnp.abs(value), size)
            return y, size, jnp.where(better, newton, step / 2), done, n + 1

        def unfinished(state: tuple) -> Array:
            *_, done, n = state
            return ~done & (n < max_iterations)

        zero, infinity = jnp.zeros_like(start), jnp.full_like(start, jnp.inf)
        state = (start, infinity, zero, jnp.zeros_like(start, bool), zero - 1)
        y, size, _, done, n = lax.while_loop(unfinished, improve, state)
        # Cancellation inside f can hold the residual above the rounding of y itself.
        done |= size <= jnp.sqrt(rounding) * (jnp.abs(y) + jnp.abs(mean)) / _TOLERANCE
        # `custom_root` cannot differentiate past integer or boolean outputs.
        return jnp.where(jnp.isfinite(size), y, jnp.nan), (done.astype(dtype), n)

    start = mean if guess is None else jnp.asarray(guess, dtype)
    y, (done, n) = lax.custom_root(
        residual, start, iterate, lambda linear, b: b / linear(jnp.ones_like(b)), has_aux=True
    )
    return y, NewtonInfo(done > 0, n)
