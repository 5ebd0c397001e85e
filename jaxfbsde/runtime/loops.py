"""Loops whose length is known only when they run, and which reverse mode and `vmap` can pass."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

_CHECKPOINTS = 8


def in_any_lane(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether a flag is set in any lane of a `vmap`. A loop that asks this keeps one counter."""
    return _any(flags)


_any = jax.custom_batching.custom_vmap(lambda flags: jnp.any(flags))
_any.def_vmap(lambda size, batched, flags: (_any(flags), False))


def repeat(step: Callable, count: Int[Array, ""], constants: Any, state: Any) -> Any:
    """state = step(constants, i, state), for each i below count. `step` may close over no array."""
    return _repeat((constants, state), step, count)


def _run(step: Callable, constants: Any, first: Array, end: Array, state: Any) -> Any:
    return lax.fori_loop(first, end, lambda i, state: step(constants, i, state), state)


def _batched_alike(state: Any) -> Any:
    """The same state, all of which a `vmap` batches if it batches any part.

    A `custom_vjp` would count the cotangent of a shared output once for each lane.
    """
    either = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(state)) > 0
    return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), state)


@eqx.filter_custom_vjp
def _repeat(given: tuple, step: Callable, count: Array) -> Any:
    constants, state = given
    return _batched_alike(_run(step, constants, jnp.zeros_like(count), count, state))


@_repeat.def_fwd
def _with_checkpoints(_: Any, given: tuple, step: Callable, count: Array) -> tuple[Any, Any]:
    (constants, state), stride = given, -(-count // _CHECKPOINTS)

    def stretch(i: Array, carry: tuple) -> tuple:
        state, saved = carry
        saved = jax.tree.map(lambda rows, row: rows.at[i].set(row), saved, state)
        return _run(step, constants, i * stride, jnp.minimum((i + 1) * stride, count), state), saved

    saved = jax.tree.map(lambda a: jnp.zeros((_CHECKPOINTS, *a.shape), a.dtype), state)
    stretches = jnp.minimum(count, _CHECKPOINTS)
    state, saved = lax.fori_loop(jnp.zeros_like(count), stretches, stretch, (state, saved))
    return _batched_alike(state), saved


@_repeat.def_bwd
def _backward(
    saved: Any, cotangent: Any, perturbed: tuple, given: tuple, step: Callable, count: Array
) -> tuple:
    (constants, state), stride = given, -(-count // _CHECKPOINTS)
    moving, still = eqx.partition(constants, perturbed[0])

    def back(done: Array, cotangents: tuple) -> tuple:
        i = count - 1 - done
        start = jax.tree.map(lambda rows: rows[i // stride], saved)
        before = _run(step, constants, i - i % stride, i, start)
        _, pull = jax.vjp(lambda moving, s: step(eqx.combine(moving, still), i, s), moving, before)
        more, earlier = pull(cotangents[1])
        return jax.tree.map(jnp.add, cotangents[0], more), earlier

    last = jax.tree.map(lambda a, c: jnp.zeros_like(a) if c is None else c, state, cotangent)
    nothing = jax.tree.map(jnp.zeros_like, moving)
    return lax.fori_loop(jnp.zeros_like(count), count, back, (nothing, last))


def select(test: ArrayLike, if_so: Any, if_not: Any) -> Any:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(test, a, b), if_so, if_not)


def blank(fn: Callable, *args: Any) -> Any:
    """Zeros in the shape of fn(*args), from which a loop can start."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, *args))


def row_of(stack: Any, k: ArrayLike) -> Any:
    """Entry k of every leaf."""
    return jax.tree.map(lambda rows: rows[k], stack)


def unfused(arrays: Any, index: Array) -> Any:
    """The same arrays, which were taken or drawn at this index, in buffers of their own.

    A kernel that holds an indexing runs without the CPU's vectors, up to ten times slower. So may
    one that overwrites its own input. XLA does not fuse through a branch.
    """
    return lax.cond(index >= 0, lambda: arrays, lambda: jax.tree.map(jnp.zeros_like, arrays))
