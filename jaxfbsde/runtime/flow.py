"""Branches and loops for code that uses `xp`: those of `lax` under a trace, and else Python's.

So in NumPy a branch that is not taken costs nothing, and its kernels are never compiled.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import is_numpy


def cond(test: Any, if_so: Callable, if_not: Callable, *args: Any) -> Any:
    """`lax.cond`."""
    if not is_numpy():
        return lax.cond(test, if_so, if_not, *args)
    return if_so(*args) if test else if_not(*args)


def select(test: Any, if_so: Any, if_not: Any) -> Any:
    """One of two pytrees that are both at hand."""
    if not is_numpy():
        return jax.tree.map(lambda a, b: jnp.where(test, a, b), if_so, if_not)
    return if_so if test else if_not


def may_hold(test: Any) -> bool:
    """The test if it is NumPy's, and else True. It spares work whose result would be dropped."""
    return not isinstance(test, np.ndarray | np.generic) or bool(test)


def while_loop(goes_on: Callable, step: Callable, state: Any) -> Any:
    """`lax.while_loop`."""
    if not is_numpy():
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def fori_loop(first: Any, end: Any, step: Callable, state: Any) -> Any:
    """`lax.fori_loop`."""
    if not is_numpy():
        return lax.fori_loop(first, end, step, state)
    for i in np.arange(first, end, dtype=np.int32):
        state = step(i, state)
    return state


def scan(step: Callable, state: Any, rows: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan`."""
    if not is_numpy():
        return lax.scan(step, state, rows, reverse=reverse)
    columns, tree = jax.tree.flatten(rows)
    count, stacks = len(columns[0]), None
    for i in reversed(range(count)) if reverse else range(count):
        state, output = step(state, jax.tree.unflatten(tree, [column[i] for column in columns]))
        leaves, form = jax.tree.flatten(output)
        stacks = stacks or [np.empty((count, *leaf.shape), leaf.dtype) for leaf in leaves]
        for stack, leaf in zip(stacks, leaves, strict=True):
            stack[i] = leaf
    return state, jax.tree.unflatten(form, stacks or [])


def over_rows(fn: Callable, rows: Any) -> Any:
    """`jax.vmap(fn)(rows)`, for a few rows that are each much work."""
    if not is_numpy():
        return jax.vmap(fn)(rows)
    return scan(lambda _, row: (None, fn(row)), None, rows)[1]


def checkpoint(fn: Callable) -> Callable:
    """`jax.checkpoint`."""
    return fn if is_numpy() else jax.checkpoint(fn)
