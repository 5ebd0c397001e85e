"""Gaussian bumps at anchor particles, which bend the model where the features alone are too stiff.

Local linear fits show along which features the slope of u changes, and that sets the kernel's
metric. Anchors are then picked one at a time, each where the earlier ones leave the largest hole
and as wide as that hole, so that every prefix of them is a coarser model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...core.regression import llr_gradient
from ..scaling import finite, inverse, size
from ..sweep.dense import cholesky

_LOCAL_FITS = 12  # enough to span the features
_LOCAL_PARTICLES = 1024  # the metric need only be rough
_LOCAL_SHARE = 0.25  # of the mean squared distance, in a local fit's kernel
_LOCAL_RIDGE = 0.02  # shares a slope among features that move together
_LOCAL_ITERATIONS = 8
_CURIOSITY = 0.2  # weight in their kernels of the features that the last metric ignored
_MEAN_SLOPE = 0.05  # weight in the metric of the slope that all local fits share
_CANDIDATES = 6  # particles for each anchor, among which the anchors are picked
_OVERLAP = 2.0  # a bump's standard deviation, in units of the hole that it fills
_WIDEST, _NARROWEST = 1.2, 0.02  # a hole and a bump, in units of the cloud's own width


class Anchors(NamedTuple):
    """Bumps exp(−½·precision·|φ·embedding − place|²) in the standardised features φ."""

    embedding: Float[Array, "p p"]
    places: Float[Array, "A p"]
    precisions: Float[Array, " A"]

    def bumps(self, phi: Float[Array, " p"]) -> Float[Array, " A"]:
        """Every bump's height at one point."""
        s = phi @ self.embedding
        distances = jnp.sum(s**2) - 2 * self.places @ s + jnp.sum(self.places**2, axis=1)
        return jnp.exp(-self.precisions / 2 * distances)


def metric_from_slopes(
    previous: Float[Array, "p p"],
    phi: Float[Array, "M p"],
    changes: Float[Array, "M p"],
    rises: Float[Array, " M"],
    preference: np.ndarray,
    floor: np.ndarray,
) -> Float[Array, "p p"]:
    """The mean outer product of the variation in the local slopes of u, scaled to trace 1.

    Along one direction for each particle, the features have the derivatives `changes`, and u has
    `rises`. Among features that move together, those with more `preference` take the slope.
    """
    phi, changes, rises = (a[:_LOCAL_PARTICLES] for a in (phi, changes, rises))
    reach = previous + _CURIOSITY * np.diag(preference**2 / np.sum(preference**2))
    changes = changes * (preference * inverse(size(changes, 0)))[None]

    def local_slope(anchor: Array) -> Array:
        offsets = phi - anchor[None]
        distances = jnp.sum((offsets @ reach) * offsets, axis=1)
        weights = jnp.exp(-distances * inverse(_LOCAL_SHARE * jnp.mean(distances)))
        slope, _ = llr_gradient(
            changes, rises, weights, _LOCAL_RIDGE, tolerance=1e-4, max_iterations=_LOCAL_ITERATIONS
        )
        return finite(slope) * preference

    slopes = jax.vmap(local_slope)(phi[:_LOCAL_FITS])
    slopes -= (1 - _MEAN_SLOPE**0.5) * jnp.mean(slopes, axis=0, keepdims=True)
    metric = slopes.T @ slopes
    # Averaging with the step before halves the noise, and follows u closely enough.
    metric = metric * inverse(jnp.trace(metric)) + previous + np.diag(floor)
    return metric / jnp.trace(metric)


def place_anchors(metric: Float[Array, "p p"], phi: Float[Array, "M p"], count: int) -> Anchors:
    """Farthest-point sampling, tilted toward where the particles are dense."""
    embedding = cholesky(metric + 1e-5 * jnp.eye(len(metric), dtype=metric.dtype))
    s = phi[: _CANDIDATES * count] @ embedding
    gain = inverse(jnp.sqrt(jnp.sum(s**2) / len(s)))
    embedding, s = gain * embedding, gain * s
    radii = jnp.sum(s**2, axis=1)
    density = 1 / (1 + radii / 4) ** 2

    def pick(holes: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(holes * density)
        distances = jnp.sum((s - s[best][None]) ** 2, axis=1)
        return jnp.minimum(holes, distances), jnp.append(s[best], holes[best])

    _, picked = lax.scan(pick, jnp.full_like(radii, _WIDEST**2), length=count)
    return Anchors(embedding, picked[:, :-1], 1 / (_OVERLAP**2 * picked[:, -1] + _NARROWEST**2))
