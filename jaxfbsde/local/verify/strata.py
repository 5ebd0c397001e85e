"""Spreading the fresh paths evenly along the direction in which u varies most.

Along it, W is built from the top down: at T, then halfway, and so on for eight blocks of steps.
Those numbers are scrambled Sobol points, and all the rest of the noise is plain. Each path is still
a Brownian motion, and the paths fall into independent groups, whose spread is the sampling error.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import GROUPS, Seed, Stream, bridge, normal_from_bits, of_stream, threefry
from ...equation.dynamics import Noise
from ...runtime import flow
from ...runtime.arrays import xp
from ..plan.design_points import DesignPoints
from ..scaling import finite, inverse, size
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


class Strata(NamedTuple):
    """A direction of the noise, and each lane's standardised increments along it."""

    direction: Noise  # of length 1, or zero to leave the noise plain
    blocks: Float[Array, "B blocks"]
    drifts: Float[Array, "B blocks q"]  # added to each lane's noise, as in `mixture`

    def step(self, turn: "Turn", noise: Array, rest: Array) -> tuple[Array, Array]:
        """The noise of one step, and the increment left in its block."""
        plain, rest = (
            noise @ self.direction,
            xp.where(turn.begins, self.blocks[:, turn.block], rest),
        )
        along, rest = bridge(plain, rest, turn.share)
        return noise + (along - plain)[:, None] * self.direction[None], rest


class Turn(NamedTuple):
    """Where a step lies in its block."""

    block: Int[Array, ""]
    begins: Bool[Array, ""]
    share: Scalar  # of the time left in it


def turn_at(times: Float[Array, " N+1"], k: Array) -> Turn:
    """That of the steps that end at these nodes."""
    N = len(times) - 1
    block, edges = (k - 1) * _BLOCKS // N, xp.asarray(_edges(N))
    share = (times[k] - times[k - 1]) * inverse(times[edges[block + 1]] - times[k - 1])
    return Turn(block, k - 1 == edges[block], xp.minimum(share, 1))


class Layout(NamedTuple):
    """What the strata of all batches share."""

    direction: Noise
    rotation: Float[Array, "blocks blocks"]  # from the coordinates of a point to the increments
    mixture: Mixture
    roots: Float[Array, " blocks"]  # of their lengths

    def strata(
        self, seed: Seed, paths: Int[Array, " B"], plain: int, wanted: Bool[Array, ""]
    ) -> Strata:
        """Those of the numbered paths, of which the first so many have no drift."""
        points = scrambled_normals(seed, paths, self.rotation.dtype)
        drifts = flow.cond(
            wanted & xp.any(paths >= plain),
            lambda: self.mixture.shifts(seed, paths, plain) * inverse(self.roots)[None, :, None],
            lambda: xp.zeros((*points.shape, len(self.direction)), points.dtype),
        )
        return Strata(xp.where(wanted, self.direction, 0.0), points @ self.rotation.T, drifts)

    def weights(
        self, increments: Float[Array, "B blocks q"], paths: Array, plain: int
    ) -> Float[Array, " B"]:
        """Of the paths whose noise had these sums over the blocks."""
        return self.mixture.weights(increments * inverse(self.roots)[None, :, None], paths, plain)


def layout(
    z: Noise, times: Float[Array, " N+1"], points: DesignPoints | None, audible: np.ndarray
) -> Layout:
    """Strata along z, on this grid."""
    z = finite(z * inverse(size(z)))
    edges, own = times[_edges(len(times) - 1)], xp.eye(_BLOCKS, dtype=z.dtype)
    rows = own[:1]
    for count in 2 ** np.arange(_HALVINGS):
        halves = xp.diff(edges[:: _BLOCKS // (2 * count)]).reshape(count, 2)
        share = halves[:, :1] * inverse(xp.sum(halves, axis=1, keepdims=True))
        rows = xp.stack(bridge(own[count : 2 * count], rows, xp.minimum(share, 1)), axis=1)
        rows = rows.reshape(-1, _BLOCKS)
    mixture = mixture_for(points, edges / times[-1], audible)
    return Layout(z * inverse(xp.linalg.norm(z)), rows, mixture, xp.sqrt(xp.diff(edges)))


def scrambled_normals(seed: Seed, paths: Int[Array, " B"], dtype: np.dtype) -> Array:
    """Owen's scrambling: each digit is flipped by a coin that belongs to the digits before it."""
    turn, place = xp.divmod(paths // GROUPS, 2**_DIGITS)
    copies = (turn * GROUPS + paths % GROUPS).astype(xp.uint32)
    points, depths = xp.asarray(_sobol())[place], np.arange(_DIGITS + 1, dtype=np.uint32)
    before = (points[None] + 2**_DIGITS) >> (_DIGITS - depths)[:, None, None]
    nodes = before * _BLOCKS + np.arange(_BLOCKS, dtype=np.uint32)[None, None]
    addresses = xp.broadcast_arrays(copies[None, :, None], nodes)
    coins, _ = threefry(of_stream(seed, Stream.STRATA), *addresses)
    masks = np.array([*2 ** (31 - depths[:-1]), 2 ** (32 - _DIGITS) - 1], np.uint32)
    flips = xp.sum(coins & masks[:, None, None], axis=0, dtype=xp.uint32)
    return normal_from_bits((points << (32 - _DIGITS)) ^ flips, dtype)


def grouped_moments(sample: Float[Array, "batches B"], used: Bool[Array, "batches B"]) -> Moments:
    """The moments of as many independent paths as would give the mean the same error."""
    single, (rows, B) = moments(sample, used), sample.shape
    groups = (B * xp.arange(rows)[:, None] + xp.arange(B)[None]) % GROUPS
    offsets = xp.where(used, sample - single.mean, 0.0)
    sums = xp.sums_by(groups, offsets, GROUPS)
    whole = moments(sums, xp.arange(GROUPS, dtype=sample.dtype) < single.n)
    deviation: Scalar = whole.stderr * whole.n / xp.sqrt(single.n)
    return single._replace(
        deviation=xp.clip(single.deviation, _LEAST * deviation, _MOST * deviation),
        kurtosis=xp.maximum(single.kurtosis, (whole.kurtosis - 3) * single.n / whole.n),
    )


def _edges(N: int) -> np.ndarray:
    """The nodes between the blocks."""
    return -(-np.arange(_BLOCKS + 1, dtype=np.int32) * N // _BLOCKS)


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
