"""Fitting the trend: the quadratic form, and the profiles of the single coordinates.

These have d² and 8d coefficients, most of them often zero. So each update is shrunk by the share of
it that is noise (James and Stein, 1961).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..dense import spectrum
from ..model.profiles import COORDINATE_TERMS, WIDE, orthonormal_profiles, terms, with_slope
from ..scaling import inverse

Vectors = Float[Array, "d M"]  # a vector at each particle
_FLAT = 1e-4  # a direction with less variance than this, of 1, has none


def has_full_form(particles: int, d: int) -> bool:
    """Whether there are particles enough to fit all of Q, and time enough."""
    return d <= min(particles // 3, max(256, particles // 16))


class Cloud(NamedTuple):
    """The standardised particles, ready for weighted regressions on their coordinates."""

    offsets: Vectors  # from their weighted mean
    weights: Float[Array, " M"]  # which sum to 1
    duals: Vectors  # a field times their transpose is its regression coefficient
    variances: Float[Array, " d"]  # along the axes
    axes: Float[Array, "d d"] | None  # None stands for the coordinates

    def mean(self, rows: Array) -> Array:
        """Over the particles."""
        return jnp.sum(rows * self.weights, axis=-1)

    def quadratic_part(self, field: Vectors, share: Scalar) -> tuple[Float[Array, " M"], Vectors]:
        """A share of the affine field nearest to this one, after the function that has it."""
        mean = share * self.mean(field)[:, None]
        if self.axes is None:
            linear = share * jnp.sum(field * self.duals, axis=1)[:, None] * self.offsets
        else:
            linear = (share * (field @ self.duals.T)) @ self.offsets
        return jnp.sum((mean + linear / 2) * self.offsets, axis=0), mean + linear


def cloud_of(s: Vectors, weights: Float[Array, " M"], full: bool) -> Cloud:
    """`full` is whether each coordinate is regressed on all the others, or only on itself."""
    offsets = s - jnp.sum(s * weights, axis=1, keepdims=True)
    weighted = offsets * weights
    if not full:
        variances = jnp.sum(weighted * offsets, axis=1) + _FLAT
        return Cloud(offsets, weights, weighted / variances[:, None], variances, None)
    variances, axes = spectrum(weighted @ offsets.T)
    variances = jnp.maximum(variances, _FLAT)
    return Cloud(offsets, weights, (axes / variances) @ axes.T @ weighted, variances, axes)


def form_update(cloud: Cloud, residual: Vectors, noise: Scalar) -> tuple[Array, Vectors]:
    """The symmetric Q that best explains the residual gradients, and what it leaves of them.

    `noise` is the variance of one coordinate's mean.
    """
    if cloud.axes is None:
        form = _toward_their_mean(jnp.sum(residual * cloud.duals, axis=1), noise)
        return form, residual - form[:, None] * cloud.offsets
    # The normal equations are Lyapunov's: QΣ + ΣQ = C + Cᵀ.
    moments = cloud.axes.T @ (residual * cloud.weights @ cloud.offsets.T) @ cloud.axes
    sums = cloud.variances[:, None] + cloud.variances[None]
    form = cloud.axes @ ((moments + moments.T) / sums) @ cloud.axes.T
    diagonal = jnp.diag(form)
    across = form - jnp.diag(diagonal)
    form = jnp.diag(_toward_their_mean(diagonal, noise))
    form += across * _signal_share(jnp.mean(across**2), noise * jnp.mean(1 / sums))
    return form, residual - form @ cloud.offsets


def profile_update(
    cloud: Cloud, s: Vectors, residual: Vectors, noise: Scalar
) -> Float[Array, "J d"]:
    """One step of backfitting, in a basis that is orthonormal if the particles are normal."""
    basis = (orthonormal_profiles(COORDINATE_TERMS, WIDE) / WIDE).astype(s.dtype)
    residual = residual - cloud.mean(residual)[:, None]
    slopes = WIDE * terms(WIDE * s, COORDINATE_TERMS)[1]
    update = _toward_their_mean(cloud.mean(slopes * residual[:, None]) @ basis.T, noise) @ basis
    # They need not be normal, so each coordinate's step stops at its minimum.
    change = WIDE * with_slope(update.T[..., None], WIDE * s)[1]
    length = cloud.mean(change * residual) * inverse(cloud.mean(change**2))
    return update.T * jnp.clip(length, 0, 1)


def _signal_share(mean_square: Array, noise: Array) -> Array:
    return jnp.maximum(1 - noise * inverse(mean_square), 0)


def _toward_their_mean(estimates: Float[Array, "d ..."], noise: Scalar) -> Array:
    """Shrink the coordinates' estimates toward their mean, and that toward zero."""
    mean = jnp.mean(estimates, axis=0, keepdims=True)
    spread = jnp.mean((estimates - mean) ** 2, axis=0, keepdims=True)
    common = mean * _signal_share(mean**2, noise / len(estimates))
    return common + (estimates - mean) * _signal_share(spread, noise)
