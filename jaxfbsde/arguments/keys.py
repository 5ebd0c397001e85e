"""The keys that `land` is given. Each has a twin, whose random bits are the opposite of its own.

So whatever is drawn from the two is an antithetic pair: u and 1 − u, ξ and −ξ, heads and tails.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, UInt32

from ..noise import threefry

Words = UInt32[Array, "3"]  # a seed, and a mask that is all zeros or all ones
WORDS = 3

_BITS, _SPLIT, _FOLD = np.arange(3, dtype=np.uint32)


def twins(seed: UInt32[Array, "2"]) -> UInt32[Array, "2 3"]:
    """The words of both keys."""
    return jnp.column_stack([jnp.stack([seed, seed]), np.array([0, 2**32 - 1], np.uint32)])


def _counted(words: Words, use: np.uint32, shape: tuple[int, ...]) -> tuple[Array, Array]:
    counts = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return threefry(words[:2], jnp.full_like(counts, use), counts)


def _seed(number: Array) -> Words:
    return jnp.zeros(WORDS, jnp.uint32).at[1].set(number.astype(jnp.uint32))


def _split(words: Words, shape: tuple[int, ...]) -> Array:
    return jnp.stack([*_counted(words, _SPLIT, shape), jnp.broadcast_to(words[2], shape)], axis=-1)


def _fold_in(words: Words, number: Array) -> Words:
    return jnp.stack([*threefry(words[:2], jnp.asarray(_FOLD), jnp.uint32(number)), words[2]])


def _bits(words: Words, width: int, shape: tuple[int, ...]) -> Array:
    high, low = (part ^ words[2] for part in _counted(words, _BITS, shape))
    if width <= 32:
        return high.astype(f"uint{width}")
    return high.astype(jnp.uint64) << np.uint64(32) | low.astype(jnp.uint64)


_TWINNED = define_prng_impl(
    key_shape=(WORDS,),
    seed=_seed,
    split=_split,
    random_bits=_bits,
    fold_in=_fold_in,  # type: ignore[arg-type]
    name="twinned",
    tag="twin",
)


class Keyed(eqx.Module):
    """A function whose first argument is a key, which may also be given as its words."""

    fn: Callable

    def __call__(self, key: Array, *rest: Array) -> Any:
        if key.shape != (WORDS,):
            return self.fn(key, *rest)
        try:
            return self.fn(jax.random.wrap_key_data(key, impl=_TWINNED), *rest)  # type: ignore[arg-type]
        except (
            NotImplementedError
        ):  # `poisson` takes only JAX's own keys. Their twins are unrelated.
            return self.fn(jax.random.wrap_key_data(key[:2] ^ key[2], impl="threefry2x32"), *rest)
