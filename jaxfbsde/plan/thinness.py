"""Directions across which the cloud is thin, as it is if one noise drives several coordinates."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..dense import spectrum
from ..noise import Seed, Stream, normals
from ..scaling import inverse, standardise

_SPANNING, _DIRECTIONS = 96, 3
_THINNEST = 1e-2  # of the width of the coordinates


def thin_directions(x: Float[Array, "paths d"], seed: Seed) -> Float[Array, "few d"]:
    """Rows along which the points have a deviation of at most 1.

    Each is a random row, less its part in the span of some points. The others measure its width.
    """
    scaling = standardise(x)
    some, others = jnp.split(scaling(x), [_SPANNING])
    variances, axes = spectrum(some @ some.T)
    rows = normals(seed, Stream.FEATURES, jnp.arange(_DIRECTIONS), 1, x.shape[1], x.dtype)
    ridge = _SPANNING * x.shape[1] * _THINNEST**2
    rows = rows - (rows @ some.T @ axes / (jnp.abs(variances) + ridge)[None]) @ axes.T @ some
    widths = jnp.sqrt(jnp.mean((others @ rows.T) ** 2, axis=0))
    widths += _THINNEST * (jnp.linalg.norm(rows, axis=1) + _THINNEST)
    return rows * inverse(widths)[:, None] * scaling.gain[None]
