"""Spreading the fresh paths evenly along the direction in which u varies most.

Along it, W is built from the top down: at T, then halfway, and so on for eight blocks of steps.
Those numbers are scrambled Sobol points, and all the rest of the noise is plain. Each path is still
a Brownian motion, and the paths fall into independent groups, whose spread is the sampling error.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from ..dynamics.diffusion import Noise
from ..noise import GROUPS, Seed, Stream, bridge, noises, normal_from_bits, of_stream, threefry
from ..plan.design_points import DesignPoints
from ..plan.grid import Grid
from ..scaling import inverse, unit
from .estimate import Moments, moments
from .mixture import Mixture, mixture_for

_HALVINGS = 3
_BLOCKS = SOBOL_COORDINATES = 2**_HALVINGS
_DIGITS = 10  # a group of more than 2¹⁰ paths takes further, independent sets of points
# So few groups give their spread only to 13%. Between these multiples of it, that of single paths
# is the better estimate.
_LEAST, _MOST = 0.7, 1.2
# For each coordinate after the first, its primitive polynomial and its first direction numbers (Joe
# and Kuo, 2008). SciPy has them too, but takes a second to import.
_JOE_KUO = (
    *((3, (1,)), (7, (1, 3)), (11, (1, 3, 1)), (13, (1, 1, 1))),
    *((19, (1, 1, 3, 3)), (25, (1, 3, 5, 13)), (37, (1, 1, 5, 5, 17))),
)


class Bridges(NamedTuple):
    """Each lane's increments over some blocks of time, which its noise then bridges."""

    increments: Float[Array, "blocks B q"]  # standardised
    edges: Int[Array, " blocks+1"]  # the nodes between the blocks
    is_used: ArrayLike = True

    def step(self, times: Array, k: Array, noise: Array, rest: Array) -> tuple[Array, Array]:
        """The noise of the step to node k, and the increment that is left in its block."""
        block = jnp.sum(self.edges[1:-1] < k, dtype=jnp.int32)
        share = (times[k] - times[k - 1]) * inverse(times[self.edges[block + 1]] - times[k - 1])
        rest = lax.cond(k - 1 == self.edges[block], lambda: self.increments[block], lambda: rest)
        return bridge(noise, rest, jnp.where(self.is_used, jnp.minimum(share, 1), 0.0))


class Layout(NamedTuple):
    """What the strata of all batches share."""

    direction: Noise
    rotation: Float[Array, "blocks blocks"]  # from the coordinates of a point to the increments
    edges: Int[Array, " blocks+1"]
    mixture: Mixture

    def bridges(
        self, seed: Seed, paths: Int[Array, " B"], plain: Array | int, driving: np.ndarray
    ) -> Bridges:
        """Those of the numbered paths, of which the first so many are not shifted."""
        dtype = self.rotation.dtype
        draw = jax.vmap(lambda block: noises(seed, Stream.BLOCKS, paths, block, driving, dtype))
        noise = draw(jnp.arange(_BLOCKS, dtype=jnp.int32))
        even = self.rotation @ scrambled_normals(seed, paths, dtype).T
        noise += (even - jnp.sum(noise * self.direction, axis=-1))[..., None] * self.direction
        return Bridges(noise + self.mixture.shifts(seed, paths, plain), self.edges)


def layout(z: Noise, grid: Grid, points: DesignPoints | None, driving: np.ndarray) -> Layout:
    """Strata along z, on this grid."""
    edges = -(-np.arange(_BLOCKS + 1, dtype=np.int32) * grid.N // _BLOCKS)
    times, own = grid.times[edges], jnp.eye(_BLOCKS, dtype=z.dtype)
    rows = own[:1]
    for count in 2 ** np.arange(_HALVINGS):
        halves = jnp.diff(times[:: _BLOCKS // (2 * count)]).reshape(count, 2)
        share = halves[:, :1] * inverse(halves[:, :1] + halves[:, 1:])
        rows = jnp.stack(bridge(own[count : 2 * count], rows, jnp.minimum(share, 1)), axis=1)
        rows = rows.reshape(-1, _BLOCKS)
    return Layout(
        unit(z),
        rows,
        edges,
        mixture_for(points, times / times[-1], driving),
    )


def scrambled_normals(seed: Seed, paths: Int[Array, " B"], dtype: np.dtype) -> Array:
    """Owen's scrambling: each digit is flipped by a coin that belongs to the digits before it."""
    turn, place = jnp.divmod(paths // GROUPS, 2**_DIGITS)
    copies = (turn * GROUPS + paths % GROUPS).astype(jnp.uint32)
    points, depths = jnp.asarray(_sobol())[place], np.arange(_DIGITS + 1, dtype=np.uint32)
    before = (points[None] + 2**_DIGITS) >> (_DIGITS - depths)[:, None, None]
    nodes = before * _BLOCKS + np.arange(_BLOCKS, dtype=np.uint32)[None, None]
    addresses = jnp.broadcast_arrays(copies[None, :, None], nodes)
    coins, _ = threefry(of_stream(seed, Stream.STRATA), *addresses)
    masks = np.array([*2 ** (31 - depths[:-1]), 2 ** (32 - _DIGITS) - 1], np.uint32)
    flips = jnp.sum(coins & masks[:, None, None], axis=0, dtype=jnp.uint32)
    return normal_from_bits((points << (32 - _DIGITS)) ^ flips, dtype)


def grouped_moments(sample: Float[Array, " paths"], used: Bool[Array, " paths"]) -> Moments:
    """The moments of as many independent paths as would give the mean the same error."""
    single = moments(sample, used)
    offsets = jnp.pad(jnp.where(used, sample - single.mean, 0.0), (0, -len(sample) % GROUPS))
    whole = moments(
        jnp.sum(offsets.reshape(-1, GROUPS), axis=0),
        jnp.arange(GROUPS, dtype=sample.dtype) < single.n,
    )
    deviation: Scalar = whole.stderr * whole.n / jnp.sqrt(single.n)
    return single._replace(
        deviation=jnp.clip(single.deviation, _LEAST * deviation, _MOST * deviation),
        kurtosis=jnp.maximum(single.kurtosis, (whole.kurtosis - 3) * single.n / whole.n),
    )


@functools.cache
def _sobol() -> np.ndarray:
    """The leading digits of the first points."""
    columns = [[1] * _DIGITS]
    for polynomial, starts in _JOE_KUO:
        numbers, degree = list(starts), len(starts)
        while len(numbers) < _DIGITS:
            terms = (numbers[-i] << i for i in range(1, degree + 1) if polynomial >> degree - i & 1)
            numbers.append(functools.reduce(operator.xor, terms, numbers[-degree]))
        columns.append(numbers)
    directions = np.array(columns, np.uint32).T << np.arange(_DIGITS, dtype=np.uint32)[::-1, None]
    points = np.zeros((1, _BLOCKS), np.uint32)
    for direction in directions:  # in the order of Gray's code
        points = np.concatenate([points, points[::-1] ^ direction])
    return points
