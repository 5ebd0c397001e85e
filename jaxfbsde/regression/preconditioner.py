"""An approximation of the loss's curvature in the ridges, and the damping that goes with it.

It is diagonal in the weights and the warp. Ridges of like direction can stand in for each other, so
the profiles are treated in blocks, in an orthonormal basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from ..dense import whitener
from ..model.profiles import orthonormal_coefficients
from ..model.slice import Ridges
from ..scaling import finite, inverse
from .jacobian import Jacobian
from .loss import Data, Loss

# Ridges in a block. In few dimensions nearly all of them are alike, and small blocks slow CG.
_BLOCK, _LARGE_BLOCK, _FEW_DIMENSIONS = 16, 40, 8
_PROFILE_DAMPING, _WEIGHT_DAMPING = 1e-3, 0.1  # relative to the curvature of the loss
_TRUST = 0.02  # of the loss: the price of turning a ridge right round
_WARP_SHARE = 0.3  # of its estimated curvature; under the whole, the warp lags the smoothing of g
_THIN = 1e-2  # the variance of an argument, under which it has no direction to speak of
_ROUGH = 4  # the degree at which a profile's term is twice as dear as its first
_LEAST_SHARE = 1e-3
LARGE_CLOUD = 512  # particles. With fewer, a model that is freer mostly extrapolates worse.
_JITTER = 1e-5  # relative; enough for a Cholesky factorisation in float32


class Preconditioner(NamedTuple):
    """The inverse of the approximation, in factors."""

    weight_gains: Float[Array, "K d+p+1"]
    whiteners: Float[Array, "blocks n n"]
    warp_gains: Float[Array, "2 d"]

    def __call__(self, right: Ridges) -> Ridges:
        J, K = right.profiles.shape
        white = self.whiteners @ _blocked(right.profiles.T, len(self.whiteners))[..., None]
        profiles = (white.mT @ self.whiteners).reshape(-1, J)[:K].T
        return Ridges(self.weight_gains * right.weights, profiles, self.warp_gains * right.warp)


def precondition(
    data: Data, loss: Loss, at: Jacobian, level: Scalar
) -> tuple[Preconditioner, Ridges, Ridges]:
    """The preconditioner, each parameter's damping, and the pull of the profiles toward zero.

    `level` is the loss itself.
    """
    (d, M), mean, dtype, ridges = data.s.shape, loss.cloud.mean, level.dtype, at.ridges
    on_s, on_features = ridges.weights[:, :d], ridges.weights[:, d:-1]
    along = at.seen.feature_gradients
    steepness = jnp.stack([jnp.sum(gradients**2, axis=0) for gradients in along])
    # The squared gradient of each argument, if the inputs' gradients were orthogonal.
    lengths = jnp.sum(on_s**2, axis=1)[:, None] + on_features**2 @ steepness
    length, turning = mean(lengths)[:, None], loss.turning(ridges, at.seen)
    bends = at.bends - loss.projected * mean(at.bends)[:, None]
    sliding = mean(lengths * bends**2) + loss.value_weight**2 * turning
    inputs = jnp.concatenate([jnp.ones(d, dtype), mean(steepness), jnp.zeros(1, dtype)])
    in_weights = turning[:, None] * inputs + sliding[:, None]
    trust = _TRUST * level / (jnp.sum(ridges.weights[:, :-1] ** 2, axis=1, keepdims=True) + _THIN)
    weight_damping = _WEIGHT_DAMPING * in_weights + trust

    slopes, in_warp = at.term_slopes, jnp.zeros_like(ridges.warp)
    if data.warped_g is not None:
        of_g = mean((jnp.sum(ridges.weights[:, d, None] * at.seen.slopes, axis=0) * along[0]) ** 2)
        in_warp = (of_g + jnp.mean(of_g)) * np.array([[1], [d**0.5]], dtype)
        if M >= LARGE_CLOUD:
            # The loss sees only the share of g that no quadratic explains.
            left = along[0] - loss.cloud.quadratic_part(along[0], loss.projected)[1]
            share = _LEAST_SHARE + jnp.sum(left**2) * inverse(jnp.sum(along[0] ** 2))
            in_warp *= _WARP_SHARE * share
            unseen = np.eye(len(lengths), dtype=dtype)[0] * (1 - share**0.5)
            slopes -= unseen[:, None, None] * mean(slopes[0])[:, None]
    warp_damping = _PROFILE_DAMPING * in_warp + _TRUST * level

    # A normal prior as wide as the ridge itself, so that one which explains nothing fades.
    coefficients = orthonormal_coefficients(ridges.profiles).T
    J = coefficients.shape[1]
    price = length * (1 + (np.arange(J, dtype=dtype) / _ROUGH) ** 4)
    energy = length * jnp.mean(coefficients**2, axis=1, keepdims=True)
    decay = price * level / M * inverse(energy + level / J)
    profile_damping = decay + price * (_PROFILE_DAMPING + 1 / M) + (length == 0).astype(dtype)

    units = (on_s + on_features @ jnp.stack(list(map(mean, along)))) * inverse(jnp.sqrt(length))
    slopes *= jnp.sqrt(lengths * loss.cloud.weights)[:, None]
    values = at.term_values - mean(at.term_values)[..., None]
    values *= loss.value_weight * jnp.sqrt(loss.cloud.weights)
    inverses = Preconditioner(
        jnp.where(data.free & (length > 0), inverse(in_weights + weight_damping), 0.0),
        _block_whiteners(units, slopes, values, profile_damping),
        inverse(in_warp + warp_damping),
    )
    prior = jax.tree.map(jnp.zeros_like, ridges)._replace(profiles=(decay * coefficients).T)
    return inverses, Ridges(weight_damping, profile_damping.T, warp_damping), prior


def _blocked(
    array: Float[Array, "K n ..."], blocks: int, fill: float = 0.0
) -> Float[Array, "blocks _ ..."]:
    """Equal blocks of ridges, with the first two axes merged inside each."""
    padding = jnp.full((-len(array) % blocks, *array.shape[1:]), fill, array.dtype)
    return jnp.concatenate([array, padding]).reshape(blocks, -1, *array.shape[2:])


def _block_whiteners(units: Array, slopes: Array, values: Array, damping: Array) -> Array:
    K, d = units.shape
    blocks = -(-K // (_LARGE_BLOCK if d <= _FEW_DIMENSIONS else _BLOCK))

    def gram(rows: Array) -> Array:
        rows = _blocked(rows, blocks)
        return rows @ rows.mT

    cosines, J = gram(units[:, None]), damping.shape[1]
    cosines = jnp.where(np.eye(cosines.shape[1], dtype=bool), 1.0, cosines)
    moments = jnp.repeat(jnp.repeat(cosines, J, axis=1), J, axis=2) * gram(slopes) + gram(values)
    identity = np.eye(moments.shape[1], dtype=moments.dtype)
    moments += identity * (_JITTER * moments + _blocked(damping, blocks, 1.0)[:, None])
    return finite(lax.map(whitener, moments))
