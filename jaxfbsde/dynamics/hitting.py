"""A step of Brownian motion toward a flat wall, from the depth a to b, in the step's deviations."""

import jax.numpy as jnp
from jaxtyping import Array

_FAR = 10.0  # a depth from which no path reaches the wall


def mills_ratio(w: Array) -> Array:
    """(1 − Φ(w))/φ(w) for w ≥ 0, to a relative 2e-5. The fraction is a least-squares fit."""
    w = jnp.minimum(w, 1e6)
    return 1 / (w + ((w + 5.5524) * w + 13.7005) / (((w + 5.61) * w + 14.7862) * w + 17.1707))


def share_before_hit(a: Array, b: Array) -> Array:
    """The mean share of the step that a bridge has taken when it hits, if it does."""
    return a * mills_ratio(a + jnp.abs(b))


def overshoot(a: Array, mean: Array, xi: Array) -> Array:
    """The noise that a path has left when it hits, as the mean over the bridges.

    Here b = a + mean + ξ. Noise after a stopping time has mean zero.
    """
    a = jnp.minimum(a, _FAR)
    b = a + mean + xi
    return (b - mean * (1 - share_before_hit(a, b))) * jnp.exp(-2 * a * jnp.maximum(b, 0))
