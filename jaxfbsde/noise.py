"""Gaussian numbers addressed by (stream, path, step, coordinate).

Each number is a pure function of its address, so a path can be drawn again, in any batch and on
any device, and come out the same. Float32 and float64 runs see the same numbers.

The generator is Threefry-2x32, as in `jax.random`. It is spelled out here because JAX lowers it to
a loop on the CPU; unrolled, it is one kernel and runs several times faster.
"""

import enum
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Int, UInt32

from .inputs import random_key

Seed = UInt32[Array, "2"] | np.ndarray

GROUPS = 32  # of paths, which are independent of each other. Path p is in group p mod this.
_MOST_STRATA = 2**10
MOST_MERGED = 4  # steps of the grid whose noise a coarser step may take as one
# The noise of the plan, which is the same for every key.
SEED = np.array([0x243F6A88, 0x85A308D3], np.uint32)

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN = 0x9E3779B9  # spreads small stream numbers over the whole key word
# A least-squares fit of √2·erfinv(u)/u, highest power first. Its RMS error is 2e-6, and that of the
# variance 2e-7. Unlike `lax.erf_inv` it has one branch, and is as cheap in float64.
_QUANTILE = (
    *(-0.111949603, -0.129468192, 0.341307741, 0.385480562, -0.508485375, -0.470747661),
    *(0.589932954, 0.288224582, -0.807064193, 0.638618095, 2.58373516, 2.62871356),
)
# Multiples of these, modulo 2³², fill a cube evenly: the golden ratio, and roots of primes.
_KRONECKER = np.array([_GOLDEN, *(np.sqrt([2, 3, 7, 11, 13, 17, 19]) % 1 * 2**32)], np.uint32)


class Stream(enum.IntEnum):
    """Independent uses of one seed."""

    PATHS = 1
    PAIRS = 2
    FRESH = 3
    PILOT = 4
    FEATURES = 5
    START = 6
    JUMPS = 7
    SIGNS = 8
    ENDS = 9
    SOURCE = 10
    DETOURS = 11
    NUDGES = 12
    STRATA = 13
    TRIES = 14
    EXITS = 15
    CONTROLS = 16
    READINGS = 17
    MIXTURE = 18
    BLOCKS = 19


def seed_of(key: Array, *labels: ArrayLike) -> Seed:
    """Two words drawn from a typed or a legacy key. Other labels give an independent seed.

    The key's own generator plays no part, since some of them mix up the lanes of a `vmap`.
    """
    words = random_key(key)
    words = jnp.concatenate([jnp.zeros(max(2 - len(words), 0), words.dtype), words])
    seed, zero = words[:2], jnp.zeros(1, np.uint32)
    for word in (*words[2:], *labels):
        seed = jnp.concatenate(threefry(seed, zero, zero + jnp.asarray(word).astype(np.uint32)))
    return jnp.bitwise_xor(*threefry(seed, zero, jnp.arange(2, dtype=np.uint32)))


def of_stream(seed: Seed, stream: Stream) -> Seed:
    """The seed of one stream."""
    return seed ^ np.array([stream * _GOLDEN % 2**32, 0], np.uint32)


@jax.jit
def threefry(seed: Seed, a: Array, b: Array) -> tuple[Array, Array]:
    """Twenty rounds of Threefry-2x32 (Salmon and others, 2011) on the counter (a, b)."""
    words = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    a, b = a + words[0], b + words[1]
    for block in range(5):
        for shift in _ROTATIONS[block % 2]:
            a = a + b
            b = (b << np.uint32(shift) | b >> np.uint32(32 - shift)) ^ a
        a = a + words[(block + 1) % 3]
        b = b + (words[(block + 2) % 3] + np.uint32(block + 1))
    return a, b


def normal_from_bits(bits: UInt32[Array, "..."], dtype: DTypeLike) -> Array:
    """The normal quantile of the top 23 bits."""
    u = ((bits >> 9).astype(dtype) + 0.5) * 2.0**-22 - 1
    r = jnp.sqrt(-jnp.log((1 - u) * (1 + u))) / 2 - 1
    total = _QUANTILE[0] * r + _QUANTILE[1]
    for coefficient in _QUANTILE[2:]:
        total = total * r + coefficient
    # u is never zero. XLA copies cheap operations into every kernel that reads their result, and
    # would draw the bits again in each. It stops at a division.
    return u * u * total / u


@functools.partial(jax.jit, static_argnames="dtype")
def _normals(seed: Seed, rows: Array, columns: Array, dtype: DTypeLike) -> Array:
    bits, _ = threefry(seed, *jnp.broadcast_arrays(rows[:, None], columns[None, :]))
    return normal_from_bits(bits, dtype)


def normals(
    seed: Seed, stream: Stream, paths: Int[Array, " M"], step: ArrayLike, q: int, dtype: DTypeLike
) -> Float[Array, "M q"]:
    """Standard normals: one row for each of the numbered paths."""
    columns = jnp.asarray(step).astype(jnp.uint32) * np.uint32(q) + jnp.arange(q, dtype=jnp.uint32)
    return _normals(of_stream(seed, stream), paths.astype(jnp.uint32), columns, dtype)


def noises(
    seed: Seed,
    stream: Stream,
    paths: Int[Array, " M"],
    step: ArrayLike,
    driving: np.ndarray,
    dtype: DTypeLike,
) -> Float[Array, "M q"]:
    """The same for each driving noise, and zeros for the auxiliary ones that follow."""
    found = normals(seed, stream, paths, step, int(driving.sum()), dtype)
    return found if driving.all() else jnp.pad(found, [(0, 0), (0, int(np.sum(~driving)))])


def even_normals(
    seed: Seed, paths: Int[Array, " M"], q: int, dtype: DTypeLike
) -> Float[Array, "M q"]:
    """Standard normals whose first few columns are spread evenly over any run of paths."""
    steps = _KRONECKER[:q]
    columns = jnp.arange(len(steps), dtype=jnp.uint32)
    shifts, _ = threefry(seed, columns, columns)
    even = normal_from_bits(paths.astype(jnp.uint32)[:, None] * steps[None] + shifts[None], dtype)
    return jnp.concatenate([even, normals(seed, Stream.ENDS, paths, 0, q - len(steps), dtype)], 1)


def stratified(
    seed: Seed, paths: Array, step: ArrayLike, strata: ArrayLike, dtype: DTypeLike
) -> Array:
    """A uniform number for each path: a Latin hypercube over the steps, within each group.

    Each run of `strata` paths of one group, which must be a power of two, has one in every stratum.
    """
    paths, strata = jnp.asarray(paths).astype(np.uint32), jnp.asarray(strata).astype(np.uint32)
    steps, place = 0 * paths + jnp.asarray(step).astype(np.uint32), paths // GROUPS
    mask = strata - np.uint32(1)
    factor, shift = threefry(seed, paths - (place & mask) * GROUPS, steps)
    for turn in map(np.uint32, (0, 11, 22)):  # each maps the strata one to one
        place = (place * (factor >> turn | np.uint32(1)) + (shift >> turn)) & mask
        place = place ^ place >> np.uint32(2)
    jitter = ((threefry(~seed, paths, steps)[0] >> 9).astype(dtype) + 0.5) * 2.0**-23
    return (place.astype(dtype) + jitter) / strata.astype(dtype)


def strata_for(paths: ArrayLike) -> Array:
    """As many as so many paths can fill."""
    each = jnp.clip(jnp.asarray(paths) // GROUPS, 1, _MOST_STRATA).astype(np.uint32)
    return np.uint32(2**31) >> lax.clz(each)


def bridge(noise: Array, rest: Array, share: Array) -> tuple[Array, Array]:
    """One step of a Brownian bridge, which takes this share of the time left.

    `rest` is the increment over all that time. Returns the step's increment and the new rest. All
    are scaled to be standard normal, so this is a rotation.
    """
    near, far = jnp.sqrt(share), jnp.sqrt(jnp.maximum(1 - share, 0))
    return near * rest + far * noise, far * rest - near * noise
