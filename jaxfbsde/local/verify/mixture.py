"""Further paths that go where plain ones seldom do.

A sample says nothing of where it has not been. So a pass has a quarter more paths, whose noise has
a drift: toward one of the design points, or a steady random one that widens W_T. Let r be the
density of these shifted paths over the plain one. The two kinds share each outcome, as in multiple
importance sampling: the plain paths take min(1, R/r)² of it, and the shifted ones the rest. So the
bulk is left to the plain paths and their strata, and no weight is large.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.noise import Seed, Stream, noises, of_stream, strata_for, stratified
from ...runtime.arrays import xp
from ..plan.design_points import DesignPoints
from ..scaling import inverse

PLAIN_PER_SHIFTED = 4
_PATHS_PER_RATIO = 128  # the plain paths over R, so that a few dozen of them reach where r = R
# The variances of W_T/√T. A tail that spreads over many dimensions needs a small one.
_VARIANCES = np.array([1.5, 3, 9])


class Mixture(NamedTuple):
    """The law of the noise, as the standardised increments of some blocks of time."""

    shares: Float[Array, " blocks"]  # of T
    means: Float[Array, "points blocks q"]
    chances: Float[Array, " widths+points"]  # of each part, for a path that is not plain
    audible: Bool[Array, " q"]

    def shifts(self, seed: Seed, paths: Int[Array, " B"], plain: int) -> Float[Array, "B blocks q"]:
        """What is added to the noise of the numbered paths. The first so many are plain."""
        dtype, widths = self.shares.dtype, len(_VARIANCES)
        strata = strata_for(plain // PLAIN_PER_SHIFTED)
        uniform = stratified(of_stream(seed, Stream.MIXTURE)[::-1], paths, 0, strata, dtype)
        ladder = xp.cumsum(self.chances)
        part = xp.sum(ladder[None, :-1] < uniform[:, None] * ladder[-1], axis=1, dtype=np.int32)
        gains = xp.asarray(np.sqrt(np.append(_VARIANCES, 1) - 1), dtype)[xp.minimum(part, widths)]
        steady = noises(seed, Stream.MIXTURE, paths, 0, np.ones(len(self.audible), bool), dtype)
        steady = xp.where(self.audible[None], gains[:, None] * steady, 0.0)
        shifts = xp.sqrt(self.shares)[None, :, None] * steady[:, None]
        if len(self.means):
            toward = self.means[xp.maximum(part - widths, 0)]
            shifts = xp.where((part >= widths)[:, None, None], toward, shifts)
        return xp.where((paths >= plain)[:, None, None], shifts, 0.0)

    def weights(
        self, noise: Float[Array, "B blocks q"], paths: Int[Array, " B"], plain: int
    ) -> Float[Array, " B"]:
        """Of the numbered paths, which had this noise, shifts included."""
        variances = xp.asarray(_VARIANCES, noise.dtype)[None]
        squares = xp.sum((xp.sqrt(self.shares) @ noise) ** 2, axis=1, keepdims=True)
        q = xp.sum(self.audible).astype(noise.dtype)
        wider = (squares * (1 - 1 / variances) - q * xp.log(variances)) / 2
        means = self.means.reshape(len(self.means), noise[0].size)
        shifted = noise.reshape(len(noise), -1) @ means.T - xp.sum(means**2, axis=1)[None] / 2
        logs = xp.concatenate([wider, shifted], axis=1) + xp.log(self.chances)[None]
        edge = max(plain / _PATHS_PER_RATIO, PLAIN_PER_SHIFTED)
        ratio = xp.maximum(xp.sum(xp.exp(logs), axis=1), edge)
        share = (edge / ratio) ** 2
        weights = xp.where(paths < plain, share / PLAIN_PER_SHIFTED, (1 - share) / ratio)
        return (PLAIN_PER_SHIFTED + 1) * weights


def with_shifted(plain: int) -> int:
    """The paths of a pass that has so many plain ones."""
    return plain + plain // PLAIN_PER_SHIFTED


def mixture_for(
    points: DesignPoints | None, edges: Float[Array, " blocks+1"], audible: np.ndarray
) -> Mixture:
    """For blocks between these shares of T. The design points take half of the paths, if any."""
    shares, dtype = xp.diff(edges), edges.dtype
    widths = xp.full(len(_VARIANCES), 1 / len(_VARIANCES), dtype)
    if points is None:
        return Mixture(
            shares, xp.zeros((0, len(shares), len(audible)), dtype), widths, xp.asarray(audible)
        )
    own = xp.linspace(0, 1, points.noise.shape[1] + 1, dtype=dtype)
    overlaps = xp.diff(xp.clip(own[None], edges[:-1, None], edges[1:, None]), axis=1)
    means = (overlaps * inverse(xp.sqrt(shares))[:, None]) @ points.noise
    before, after = (xp.sqrt(xp.sum(a**2, (1, 2), keepdims=True)) for a in (points.noise, means))
    chances = xp.concatenate([widths, points.shares])
    return Mixture(
        shares, means * before * inverse(after), chances / xp.sum(chances), xp.asarray(audible)
    )


def reweighted(sample: Array, weights: Array, axis: tuple[int, ...]) -> Array:
    """A sample with the weighted mean. It is centred first, to spare it the weights' noise."""
    sample = xp.where(weights > 0, sample, 0.0)
    mean = xp.sum(weights * sample, axis, keepdims=True) / xp.sum(weights, axis, keepdims=True)
    return mean + weights * (sample - mean)
