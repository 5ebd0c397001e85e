"""Further paths that go where plain ones seldom do.

A sample says nothing of where it has not been. So a pass has a quarter more paths, whose noise has
a drift: toward one of the design points, or a steady random one that widens W_T. Let r be the
density of these shifted paths over the plain one. The two kinds share each outcome, as in multiple
importance sampling: the plain paths take min(1, R/r)² of it, and the shifted ones the rest. So the
bulk is left to the plain paths and their strata, and no weight is large.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..noise import Seed, Stream, normals, of_stream, strata_for, stratified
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
    driving: Bool[Array, " q"]

    def shifts(
        self, seed: Seed, paths: Int[Array, " B"], plain: Array | int
    ) -> Float[Array, "blocks B q"]:
        """What is added to the noise of the numbered paths. The first so many are plain."""
        dtype, widths = self.shares.dtype, len(_VARIANCES)
        strata = strata_for(plain // PLAIN_PER_SHIFTED)
        uniform = stratified(of_stream(seed, Stream.MIXTURE)[::-1], paths, 0, strata, dtype)
        ladder = np.tri(len(self.chances), dtype=dtype) @ self.chances
        part = jnp.sum(ladder[None, :-1] < uniform[:, None] * ladder[-1], axis=1, dtype=np.int32)
        gains = jnp.asarray(np.sqrt(np.append(_VARIANCES, 1) - 1), dtype)[jnp.minimum(part, widths)]
        steady = normals(seed, Stream.MIXTURE, paths, 0, len(self.driving), dtype)
        shifts = jnp.sqrt(self.shares)[:, None, None] * jnp.where(
            self.driving, gains[:, None] * steady, 0.0
        )
        if len(self.means):
            toward = self.means[jnp.maximum(part - widths, 0)].swapaxes(0, 1)
            shifts = jnp.where((part >= widths)[:, None], toward, shifts)
        return jnp.where((paths >= plain)[:, None], shifts, 0.0)

    def weights(
        self, noise: Float[Array, "blocks B q"], is_plain: Bool[Array, " B"], plain: Array | int
    ) -> Float[Array, " B"]:
        """Of paths that had this noise, shifts included, in a run of so many plain ones."""
        variances = jnp.asarray(_VARIANCES, noise.dtype)[None]
        ends = jnp.sum(jnp.sqrt(self.shares)[:, None, None] * noise, axis=0)
        squares = jnp.sum(ends**2, axis=1, keepdims=True)
        q = jnp.sum(self.driving).astype(noise.dtype)
        wider = (squares * (1 - 1 / variances) - q * jnp.log(variances)) / 2
        shifted = jnp.einsum("bnq,pbq->np", noise, self.means) - jnp.sum(self.means**2, (1, 2)) / 2
        logs = jnp.concatenate([wider, shifted], axis=1) + jnp.log(self.chances)[None]
        edge = jnp.maximum(jnp.asarray(plain, noise.dtype) / _PATHS_PER_RATIO, PLAIN_PER_SHIFTED)
        ratio = jnp.maximum(jnp.sum(jnp.exp(logs), axis=1), edge)
        share = (edge / ratio) ** 2
        return (PLAIN_PER_SHIFTED + 1) * jnp.where(
            is_plain, share / PLAIN_PER_SHIFTED, (1 - share) / ratio
        )


def with_shifted(plain: Any) -> Any:
    """The paths of a pass that has so many plain ones."""
    return plain + plain // PLAIN_PER_SHIFTED


def mixture_for(
    points: DesignPoints | None, edges: Float[Array, " blocks+1"], driving: np.ndarray
) -> Mixture:
    """For blocks between these shares of T. The design points take half of the paths, if any."""
    shares, dtype = jnp.diff(edges), edges.dtype
    widths = jnp.full(len(_VARIANCES), 1 / len(_VARIANCES), dtype)
    if points is None:
        return Mixture(
            shares, jnp.zeros((0, len(shares), len(driving)), dtype), widths, jnp.asarray(driving)
        )
    own = jnp.linspace(0, 1, points.noise.shape[1] + 1, dtype=dtype)
    overlaps = jnp.diff(jnp.clip(own[None], edges[:-1, None], edges[1:, None]), axis=1)
    means = (overlaps * inverse(jnp.sqrt(shares))[:, None]) @ points.noise
    before, after = (jnp.sqrt(jnp.sum(a**2, (1, 2), keepdims=True)) for a in (points.noise, means))
    chances = jnp.concatenate([widths, points.shares])
    return Mixture(
        shares, means * before * inverse(after), chances / jnp.sum(chances), jnp.asarray(driving)
    )


def reweighted(sample: Array, weights: Array) -> Array:
    """A sample with the weighted mean. It is centred first, to spare it the weights' noise."""
    sample = jnp.where(weights > 0, sample, 0.0)
    mean = jnp.sum(weights * sample, -1, keepdims=True) / jnp.sum(weights)
    return mean + weights * (sample - mean)
