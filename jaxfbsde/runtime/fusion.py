"""Keeping XLA from a fusion that would slow its kernels."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .arrays import is_numpy


def copied(taken: Any, index: Array) -> Any:
    """The same arrays, which were taken or drawn at this index, in buffers of their own.

    A kernel that holds an indexing runs without the CPU's vectors, up to ten times slower. So may
    one that overwrites its own input. XLA does not fuse through a branch.
    """
    if is_numpy():
        return taken
    return jax.lax.cond(index >= 0, lambda: taken, lambda: jax.tree.map(jnp.zeros_like, taken))
