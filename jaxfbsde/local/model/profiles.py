"""Functions of one variable: the profiles of the ridges, and of the single coordinates.

With τ = a/√(1 + a²), which maps the line onto (−1, 1), a profile is

    φ(a) = c₀·a + c₁·√(1 + a²) + c₂·τ + c₃·τ² + …

It is a polynomial's equal near a = 0, and a straight line far out on either side. Seen from far
away the second term is a kink and the third a step, so a steep argument resolves either.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

RIDGE_TERMS, COORDINATE_TERMS = 12, 8
WIDE = 1 / 3  # the standard deviation of an argument whose profile spans the whole cloud
_NODES = np.tan(np.pi / 2 * np.linspace(-1, 1, 65)[1::2])
_SMOOTHNESS = 0.1  # the weight of a profile's curvature in its norm


def with_slope(coefficients: Float[Array, "*n J"], a: Float[Array, "*n"]) -> tuple[Array, Array]:
    """φ(a) and φ′(a), by Horner's rule. The leading axes broadcast."""
    square = 1 + a * a
    shrink = jax.lax.rsqrt(square)
    linear, kink, *powers = jnp.unstack(jnp.moveaxis(coefficients, -1, 0))  # as `pack` stores them
    tau, total = a * shrink, powers.pop()
    rise, total = total, total * tau + powers.pop()
    for coefficient in reversed(powers):
        rise, total = rise * tau + total, total * tau + coefficient
    value = linear * a + kink * square * shrink + total * tau
    slope = linear + kink * tau + (rise * tau + total) * shrink**3
    return _one_kernel(value, a), _one_kernel(slope, a)


def _one_kernel(value: Array, a: Array) -> Array:
    """The value. Ahead of a sum, XLA's CPU backend would compile a kernel for each coefficient."""
    return jnp.where(a == a, value, a)


def curvature(coefficients: Float[Array, "*n J"], a: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """φ″(a)."""
    return jax.jvp(lambda a: with_slope(coefficients, a)[1], (a,), (jnp.ones_like(a),))[1]


def term_slopes(a: np.ndarray, J: int) -> np.ndarray:
    """The derivative of each of the J terms, in rows."""
    shrink, degree = (1 + a * a) ** -0.5, np.arange(1, J - 1)[:, None]
    return np.vstack(
        [np.ones_like(a), a * shrink, degree * (a * shrink) ** (degree - 1) * shrink**3]
    )


@functools.cache
def orthonormal_profiles(J: int, width: float | None = None) -> np.ndarray:
    """Rows of coefficients, orthonormal in the mean of φ′² plus a little of φ″².

    The mean is over an argument that is normal with this width, or else has arctan(a) uniform.
    """
    angles = np.pi / 2 * np.linspace(-1, 1, 801)[1::2]
    a = np.tan(angles)
    slopes = term_slopes(a, J)
    bends = np.gradient(slopes, angles, axis=1)
    gram = (slopes @ slopes.T + _SMOOTHNESS**2 * bends @ bends.T) / len(a)
    if width is not None:
        weights = np.exp(-((a / width) ** 2) / 2) * (1 + a * a)
        gram = slopes * weights / weights.sum() @ slopes.T + 1e-3 * gram
    return np.linalg.inv(np.linalg.cholesky(gram))


def orthonormal_coefficients(coefficients: Float[Array, "n J"]) -> Float[Array, "n J"]:
    """The same profiles, as combinations of `orthonormal_profiles`."""
    change = np.linalg.inv(orthonormal_profiles(coefficients.shape[1]))
    return coefficients @ change.astype(coefficients.dtype)


def substituted(
    coefficients: Float[Array, "n J"], scale: Float[Array, " n"], offset: Float[Array, " n"]
) -> Float[Array, "n J"]:
    """The profiles nearest to a ↦ φ(scale·a + offset), above all near a = 0, up to a constant."""
    J, dtype = coefficients.shape[1], coefficients.dtype
    basis, weights = orthonormal_profiles(J), (1 + _NODES**2) ** -2 + 1e-2
    projector = np.linalg.pinv(basis @ term_slopes(_NODES, J) * weights) * weights[:, None]
    nodes = jnp.asarray(_NODES, dtype)[None]
    moved = with_slope(coefficients[:, None], scale[:, None] * nodes + offset[:, None])[1]
    change = scale[:, None] * moved - with_slope(coefficients[:, None], nodes)[1]
    return coefficients + change @ projector.astype(dtype) @ basis.astype(dtype)
