"""The derivative of the ridges' rows in their parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..model.profiles import RIDGE_TERMS, curvature, orthonormal_profiles, terms
from ..model.slice import Ridges
from .loss import Data, Rows, Seen, chain_rule


class Jacobian(NamedTuple):
    """A change of the profiles is in the orthonormal basis."""

    ridges: Ridges
    seen: Seen
    bends: Float[Array, "K M"]
    term_values: Float[Array, "K J M"]
    term_slopes: Float[Array, "K J M"]
    rewarp: Callable | None  # the derivative of g's rows in the warp

    def __call__(self, change: Ridges) -> Rows:
        seen, weights, d = self.seen, self.ridges.weights, self.ridges.warp.shape[1]
        moved, through_g = change.weights @ seen.inputs, 0.0
        if self.rewarp is not None:
            g = self.rewarp(change.warp)
            moved += weights[:, d, None] * g.values
            through_g = jnp.sum(weights[:, d, None] * seen.slopes, axis=0) * g.gradients
        profiles = change.profiles.T[:, None]
        heights = (profiles @ self.term_values)[:, 0] + seen.slopes * moved
        slopes = (profiles @ self.term_slopes)[:, 0] + self.bends * moved
        shares = weights.T @ slopes + change.weights.T @ seen.slopes
        return Rows(
            jnp.sum(heights, axis=0), chain_rule(shares, seen.feature_gradients) + through_g
        )


def jacobian_at(data: Data, ridges: Ridges) -> Jacobian:
    """That at these ridges."""
    seen = data.see(ridges)
    basis = orthonormal_profiles(RIDGE_TERMS).astype(seen.slopes.dtype)
    values, slopes = (basis @ plain for plain in terms(seen.arguments, RIDGE_TERMS))
    bends, rewarp = curvature(ridges.profiles[..., None], seen.arguments), None
    if data.warped_g is not None:
        # By two transposes, which unlike `jax.linearize` pass a `custom_vjp` in g.
        rows, pull = jax.vjp(data.warped_g, ridges.warp)
        push, still = jax.linear_transpose(pull, rows), jax.tree.map(jnp.zeros_like, rows)

        def rewarp(change: Array) -> Rows:
            return lax.cond(
                data.uses_g(ridges),
                lambda: push((change,))[0],
                lambda: jax.tree.map(jnp.zeros_like, still),
            )

    return Jacobian(ridges, seen, bends, values, slopes, rewarp)
