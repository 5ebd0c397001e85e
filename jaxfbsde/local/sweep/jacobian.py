"""The derivative of the ridges' rows in their parameters, and its transpose."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from ...runtime import flow
from ...runtime.arrays import xp
from ..model.profiles import RIDGE_TERMS, curvature, orthonormal_profiles, terms
from ..model.slice import Ridges
from .loss import Data, Seen, chain_rule
from .rows import Rows


class Jacobian(NamedTuple):
    """A change of the profiles is in the orthonormal basis."""

    ridges: Ridges
    seen: Seen
    bends: Float[Array, "K M"]
    term_values: Float[Array, "K J M"]
    term_slopes: Float[Array, "K J M"]
    rewarp: tuple[Callable, Callable] | None  # the derivative of g, and its transpose

    def __call__(self, change: Ridges) -> Rows:
        seen, weights, on_g = self.seen, self.ridges.weights, self._on_g()
        moved, extra = change.weights @ seen.inputs, 0.0
        if (rewarp := self.rewarp) is not None:

            def through_g() -> tuple[Array, Array]:
                g = rewarp[0](change.warp)
                return moved + on_g[:, None] * g.values, (on_g @ seen.slopes) * g.gradients

            still = moved, xp.zeros_like(seen.rows.gradients)
            moved, extra = flow.cond(xp.any(on_g != 0), through_g, lambda: still)
        profiles = change.profiles[:, None]
        heights = (profiles @ self.term_values)[:, 0] + seen.slopes * moved
        slopes = (profiles @ self.term_slopes)[:, 0] + self.bends * moved
        shares = weights.T @ slopes + change.weights.T @ seen.slopes
        return Rows(xp.sum(heights, axis=0), chain_rule(shares, seen.feature_gradients) + extra)

    def transposed(self, rows: Rows) -> Ridges:
        """From weights on the rows, to the gradient of their weighted sum."""
        seen, (weights, _, warp), on_g = self.seen, self.ridges, self._on_g()
        along = [xp.einsum("dm,dm->m", rows.gradients, each) for each in seen.feature_gradients]
        shares = xp.concatenate([rows.gradients, xp.stack([*along, xp.zeros_like(rows.values)])])
        slopes = weights @ shares
        moved = seen.slopes * rows.values + self.bends * slopes
        profiles = self.term_values @ rows.values + (self.term_slopes @ slopes[..., None])[..., 0]
        warp = still = xp.zeros_like(warp)
        if (rewarp := self.rewarp) is not None:

            def through_g() -> Array:
                return rewarp[1](Rows(on_g @ moved, (on_g @ seen.slopes) * rows.gradients))

            warp = flow.cond(xp.any(on_g != 0), through_g, lambda: still)
        return Ridges(moved @ seen.inputs.T + seen.slopes @ shares.T, profiles, warp)

    def _on_g(self) -> Float[Array, " K"]:
        return self.ridges.weights[:, self.ridges.warp.shape[1]]


def jacobian_at(data: Data, ridges: Ridges) -> Jacobian:
    """That at these ridges."""
    seen = data.see(ridges)
    basis = orthonormal_profiles(RIDGE_TERMS).astype(seen.slopes.dtype)
    values, slopes = (basis @ plain for plain in terms(seen.arguments, RIDGE_TERMS))
    bends = curvature(ridges.profiles[:, None], seen.arguments)
    rewarp = None
    if data.warped_g is not None and flow.may_hold(xp.any(ridges.weights[:, len(data.s)] != 0)):
        rewarp = data.warped_g.derivative(ridges.warp)
    return Jacobian(ridges, seen, bends, values, slopes, rewarp)
