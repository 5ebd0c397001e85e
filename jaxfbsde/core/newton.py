"""The implicit half of a backward step: y = mean + Δt·f(t, x, y, z), solved for y."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ..dense import eliminate

_TOLERANCE = 16  # rounding errors allowed in the residual, or in y
_LEAST_ROW = 1e-3  # of the largest in a system: a row that starts at zero counts as this large


class NewtonInfo(NamedTuple):
    """How one solve went. `iterations` counts evaluations of f after the first."""

    converged: Bool[Array, ""]
    iterations: Scalar


class _Search(NamedTuple):
    y: Scalar  # the last point inside f's domain
    left: Scalar  # |F| there
    trial: Scalar
    low: Scalar
    high: Scalar
    done: Bool[Array, ""]
    has_sign: Bool[Array, ""]  # whether every trial has been inside f's domain
    trials: Scalar


class _Descent(NamedTuple):
    y: Array  # the best point so far
    left: Scalar  # |F| there, in units of the `sizes`
    step: Array  # to be tried next
    sizes: Array
    done: Bool[Array, ""]
    trials: Scalar


def newton_y(
    f: Callable,
    t: Any,
    x: Any,
    mean: Any,
    z: Any,
    dt: Any,
    *,
    guess: Any = None,
    max_iterations: int = 80,
) -> tuple[Scalar, NewtonInfo]:
    """The root of F(y) = y − mean − dt·f(t, x, y, z), by damped Newton iteration.

    Every trial narrows a bracket, and a step that would leave the bracket or f's domain is damped
    to a bisection. So from a `guess` inside the domain (the default is `mean`) the iteration stays
    there. It finds only a root at which F increases, the one that continues the solution: past a
    blow-up it does not converge. If F jumps across zero, the root is the jump. Derivatives are
    implicit.

    For a system, `mean` is a vector. There is no bracket then: a step, which takes the Jacobian
    from JAX, is halved until it lowers |F|.
    """
    mean = jnp.asarray(mean)
    mean = mean if jnp.issubdtype(mean.dtype, jnp.floating) else mean.astype(float)
    dtype = mean.dtype
    rounding = _TOLERANCE * jnp.finfo(dtype).eps

    def residual(y: Scalar) -> Scalar:
        return y - mean - dt * jnp.asarray(f(t, x, y, z)).astype(dtype)

    def iterate(F: Callable, start: Scalar) -> tuple[Scalar, tuple[Scalar, Scalar]]:
        def improve(search: _Search) -> _Search:
            trial = search.trial
            value, slope = jax.value_and_grad(F)(trial)
            inside = jnp.isfinite(value)
            # The edge of f's domain bounds the root as a change of sign does.
            too_high = jnp.where(inside, value > 0, trial > search.y)
            low = jnp.where(too_high, search.low, trial)
            high = jnp.where(too_high, trial, search.high)
            # Where Newton would point away from the root, a fixed-point step points toward it.
            step = value / jnp.where(jnp.isfinite(slope) & (slope > 0), slope, 1.0)
            newton = trial - step
            following = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
            limit = rounding * (jnp.abs(trial) + jnp.abs(mean))
            done = inside & ((jnp.abs(step) <= limit) | (jnp.abs(value) <= limit))
            # Where f jumps across the root, the bracket closes on the jump.
            done |= inside & search.has_sign & (high - low <= limit)
            y = jnp.where(inside, jnp.where(done & (following == newton), newton, trial), search.y)
            left = jnp.where(inside, jnp.abs(value), search.left)
            return _Search(
                y, left, following, low, high, done, search.has_sign & inside, search.trials + 1
            )

        def unfinished(search: _Search) -> Array:
            return ~search.done & (search.trials < max_iterations) & jnp.isfinite(search.trial)

        far, zero = jnp.full_like(start, jnp.inf), jnp.zeros_like(start)
        search = _Search(start, far, start, -far, far, zero != 0, zero == 0, zero - 1)
        y, left, *_, done, _, count = lax.while_loop(unfinished, improve, search)
        # Cancellation inside f can hold the residual above the rounding of y itself.
        done |= left <= jnp.sqrt(rounding) * (jnp.abs(y) + jnp.abs(mean)) / _TOLERANCE
        # `custom_root` cannot differentiate past integer or boolean outputs.
        return jnp.where(jnp.isfinite(left), y, jnp.nan), (done.astype(dtype), count)

    start = mean if guess is None else jnp.asarray(guess, dtype)
    if mean.size > 1:
        return _vector_root(residual, start, mean, max_iterations)
    if mean.ndim:

        def alone(t: Any, x: Any, y: Scalar, z: Any) -> Scalar:
            return jnp.ravel(f(t, x, y[None], z))[0]

        y, info = newton_y(
            alone, t, x, mean[0], z, dt, guess=start[0], max_iterations=max_iterations
        )
        return y[None], info
    y, (done, n) = lax.custom_root(
        residual, start, iterate, lambda linear, b: b / linear(jnp.ones_like(b)), has_aux=True
    )
    return y, NewtonInfo(done > 0, n)


def _vector_root(
    residual: Callable, start: Array, mean: Array, most: int
) -> tuple[Array, NewtonInfo]:
    rounding = _TOLERANCE * jnp.finfo(mean.dtype).eps
    identity = jnp.eye(len(mean), dtype=mean.dtype)

    def iterate(F: Callable, start: Array) -> tuple[Array, tuple[Scalar, Scalar]]:
        def improve(search: _Descent) -> _Descent:
            trial = search.y - search.step
            value, jacobian = F(trial), jax.jacrev(F)(trial)
            jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, identity)
            # A row is as large as its terms, so that components may have any units.
            terms = jnp.abs(jacobian) @ jnp.abs(trial) + jnp.abs(mean)
            sizes = jnp.where(search.trials < 0, terms + jnp.abs(value), search.sizes)
            units = jnp.maximum(sizes, _LEAST_ROW * jnp.max(sizes))
            left = jnp.linalg.norm(jnp.where(value == 0, 0.0, value / units))
            done = jnp.all(jnp.abs(value) <= rounding * terms)
            step = eliminate(jacobian, value[:, None])[:, 0]
            better = _Descent(trial, left, step, sizes, done, search.trials + 1)
            shorter = search._replace(step=search.step / 2, trials=search.trials + 1)
            choose = functools.partial(jnp.where, done | (left < search.left))
            return jax.tree.map(choose, better, shorter)

        def unfinished(search: _Descent) -> Array:
            moves = jnp.any(jnp.abs(search.step) > rounding * jnp.abs(search.y))
            return (search.trials < 0) | (~search.done & moves & (search.trials < most))

        zero = jnp.zeros_like(start[0])
        first = _Descent(start, zero + jnp.inf, jnp.zeros_like(start), start, zero != 0, zero - 1)
        y, left, _, _, done, count = lax.while_loop(unfinished, improve, first)
        done |= left <= jnp.sqrt(rounding) / _TOLERANCE
        return jnp.where(jnp.isfinite(left), y, jnp.nan), (done.astype(y.dtype), count)

    def tangent(linear: Callable, b: Array) -> Array:
        return eliminate(jax.vmap(linear, out_axes=1)(identity), identity) @ b

    y, (done, n) = lax.custom_root(residual, start, iterate, tangent, has_aux=True)
    return y, NewtonInfo(done > 0, n)
