"""An approximation of the loss's curvature in the ridges, and the damping that goes with it.

It is diagonal in the weights and the warp. Ridges of like direction can stand in for each other, so
the profiles are treated in blocks, in an orthonormal basis.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Scalar

from ...runtime import flow
from ...runtime.arrays import xp
from ..model.profiles import orthonormal_coefficients
from ..model.slice import Ridges
from ..scaling import finite, inverse
from .dense import whitener
from .jacobian import Jacobian
from .loss import Data, Loss

# Ridges in a block. In few dimensions nearly all of them are alike, and small blocks slow CG.
_BLOCK, _LARGE_BLOCK, _FEW_DIMENSIONS = 16, 40, 8
_PROFILE_DAMPING, _WEIGHT_DAMPING = 1e-3, 0.1  # relative to the curvature of the loss
_TRUST = 0.02  # of the loss: the price of turning a ridge right round
_WARP_SHARE = 0.3  # of its estimated curvature; under the whole, the warp lags the smoothing of g
_THIN = 1e-2  # the variance of an argument, under which it has no direction to speak of
_ROUGH = 1.0  # how much dearer a profile's term of degree 4 is than its first
_JITTER = 1e-5  # relative; enough for a Cholesky factorisation in float32


class Preconditioner(NamedTuple):
    """The inverse of the approximation, in factors."""

    weight_gains: Float[Array, "K d+p+1"]
    whiteners: Float[Array, "blocks n n"]
    warp_gains: Float[Array, "2 d"]

    def __call__(self, right: Ridges) -> Ridges:
        K, J = right.profiles.shape
        white = self.whiteners @ _blocked(right.profiles, len(self.whiteners))[..., None]
        profiles = (white.mT @ self.whiteners).reshape(-1, J)[:K]
        return Ridges(self.weight_gains * right.weights, profiles, self.warp_gains * right.warp)


def precondition(
    data: Data, loss: Loss, at: Jacobian, level: Scalar
) -> tuple[Preconditioner, Ridges, Float[Array, "K J"]]:
    """The preconditioner, each parameter's damping, and the pull of the profiles toward zero.

    `level` is the loss itself.
    """
    (d, M), weights, dtype, ridges = data.s.shape, loss.cloud.weights, level.dtype, at.ridges
    on_s, on_features = ridges.weights[:, :d], ridges.weights[:, d:-1]
    steepness = xp.stack([xp.sum(along**2, axis=0) for along in at.seen.feature_gradients])
    # The squared gradient of each argument, if the inputs' gradients were orthogonal.
    lengths = xp.sum(on_s**2, axis=1)[:, None] + on_features**2 @ steepness
    length = (lengths @ weights)[:, None]

    turning = at.seen.nonlinear_slopes(ridges, loss) ** 2 @ weights
    bends = at.bends - loss.projected * (at.bends @ weights)[:, None]
    sliding = (lengths * bends**2) @ weights + loss.value_weight**2 * turning
    inputs = xp.concatenate([xp.ones(d, dtype), steepness @ weights, xp.zeros(1, dtype)])
    in_weights = turning[:, None] * inputs + sliding[:, None]
    trust = _TRUST * level / (xp.sum(ridges.weights[:, :-1] ** 2, axis=1, keepdims=True) + _THIN)
    weight_damping = _WEIGHT_DAMPING * in_weights + trust

    of_g = ((ridges.weights[:, d] @ at.seen.slopes) * at.seen.feature_gradients[0]) ** 2 @ weights
    in_warp = (of_g + xp.mean(of_g)) * np.array([[1], [d**0.5]], dtype)
    slopes = at.term_slopes
    if data.g_share is not None:
        in_warp *= _WARP_SHARE * data.g_share
        # A profile that only scales g scales its quadratic part too, which the loss does not see.
        unseen = np.eye(len(lengths), dtype=dtype)[0] * (1 - data.g_share**0.5)
        slopes = slopes - unseen[:, None, None] * (slopes[0] @ weights)[:, None]
    warp_damping = _PROFILE_DAMPING * in_warp + _TRUST * level

    # A normal prior as wide as the ridge itself, so that one which explains nothing fades.
    coefficients = orthonormal_coefficients(ridges.profiles)
    J = coefficients.shape[1]
    price = length * (1 + _ROUGH * (np.arange(J, dtype=dtype) / 4) ** 4)
    energy = length * xp.mean(coefficients**2, axis=1, keepdims=True)
    decay = price * level / M * inverse(energy + level / J)
    profile_damping = decay + price * (_PROFILE_DAMPING + 1 / M) + (length == 0).astype(dtype)

    means = xp.stack([along @ weights for along in at.seen.feature_gradients])
    units = (on_s + on_features @ means) * inverse(xp.sqrt(length))
    slopes = slopes * xp.sqrt(lengths * weights)[:, None]
    values = at.term_values - (at.term_values @ weights)[..., None]
    values *= loss.value_weight * xp.sqrt(weights)
    # A plane ridge that has taken a feature for its argument keeps to it.
    pinned = xp.any(~data.free[:, d:-1] & (on_features != 0), axis=1, keepdims=True)
    free = xp.where(pinned, ridges.weights != 0, data.free)
    inverses = Preconditioner(
        xp.where(free & (length > 0), inverse(in_weights + weight_damping), 0.0),
        _block_whiteners(units, slopes, values, profile_damping),
        inverse(in_warp + warp_damping),
    )
    return inverses, Ridges(weight_damping, profile_damping, warp_damping), decay * coefficients


def _blocked(
    array: Float[Array, "K n ..."], blocks: int, fill: float = 0.0
) -> Float[Array, "blocks _ ..."]:
    """Equal blocks of ridges, with the first two axes merged inside each."""
    padding = xp.full((-len(array) % blocks, *array.shape[1:]), fill, array.dtype)
    return xp.concatenate([array, padding]).reshape(blocks, -1, *array.shape[2:])


def _block_whiteners(units: Array, slopes: Array, values: Array, damping: Array) -> Array:
    K, d = units.shape
    blocks = -(-K // (_LARGE_BLOCK if d <= _FEW_DIMENSIONS else _BLOCK))

    def gram(rows: Array) -> Array:
        rows = _blocked(rows, blocks)
        return rows @ rows.mT

    cosines, J = gram(units[:, None]), damping.shape[1]
    cosines = xp.where(np.eye(cosines.shape[1], dtype=bool), 1.0, cosines)
    moments = xp.repeat(xp.repeat(cosines, J, axis=1), J, axis=2) * gram(slopes) + gram(values)
    identity = np.eye(moments.shape[1], dtype=moments.dtype)
    moments += identity * (_JITTER * moments + _blocked(damping, blocks, 1.0)[:, None])
    return finite(flow.over_rows(whitener, moments))
