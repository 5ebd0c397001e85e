"""Functions of one variable: the profiles of the ridges, and of the single coordinates.

With τ = a/√(1 + a²), which maps the line onto (−1, 1), a profile is

    φ(a) = c₀·a + c₁·√(1 + a²) + c₂·τ + c₃·τ² + …

It is a polynomial's equal near a = 0, and a straight line far out on either side. Seen from far
away the second term is a kink and the third a step, so a steep argument resolves either.
"""

import functools
import itertools
import operator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

RIDGE_TERMS, COORDINATE_TERMS = 12, 8
WIDE = 1 / 3  # the standard deviation of an argument whose profile spans the whole cloud
_NODES = np.tan(np.pi / 2 * np.linspace(-1, 1, 65)[1::2])
_SMOOTHNESS = 0.1  # the weight of a profile's curvature in its norm


def with_slope(coefficients: Float[Array, "J *n"], a: Float[Array, "*n"]) -> tuple[Array, Array]:
    """φ(a) and φ′(a), by Horner's rule. The trailing axes broadcast."""
    square = 1 + a * a
    shrink = lax.rsqrt(square)
    linear, kink, *powers = coefficients
    tau, top = a * shrink, powers.pop()
    total = top * tau + powers.pop()
    rise = top * tau + total
    for coefficient in reversed(powers[1:]):
        total *= tau
        total += coefficient
        rise *= tau
        rise += total
    total = total * tau + powers[0]
    rise = rise * tau + total
    value = linear * a + kink * square * shrink + total * tau
    slope = linear + kink * tau + rise * (shrink * shrink * shrink)
    return _one_kernel(value, a), _one_kernel(slope, a)


def _one_kernel(value: Array, a: Array) -> Array:
    """The value. Ahead of a sum, XLA's CPU backend would compile a kernel for each coefficient."""
    return jnp.where(a == a, value, a)


def curvature(coefficients: Float[Array, "J *n"], a: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """φ″(a)."""
    shrink = lax.rsqrt(1 + a * a)
    _, kink, *powers = coefficients
    tau, cube = a * shrink, shrink * shrink * shrink
    first, second = len(powers) * powers[-1], 0.0  # derivatives of the polynomial in τ
    for degree in range(len(powers) - 1, 0, -1):
        first, second = first * tau + degree * powers[degree - 1], second * tau + first
    return cube * (kink + second * cube - 3 * first * tau * shrink)


def terms(a: Float[Array, "n M"], J: int) -> tuple[Float[Array, "n J M"], Float[Array, "n J M"]]:
    """The value and the derivative of each of the J terms."""
    shrink = lax.rsqrt(1 + a * a)
    tau, cube = a * shrink, shrink * shrink * shrink
    powers = list(itertools.accumulate([tau] * (J - 2), operator.mul))
    slopes = [degree * cube * power for degree, power in enumerate(powers[:-1], 2)]
    values = jnp.stack([a, 1 / shrink, *powers], axis=1)
    return values, jnp.stack([jnp.ones_like(a), tau, cube, *slopes], axis=1)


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


def orthonormal_coefficients(coefficients: Float[Array, "J n"]) -> Float[Array, "J n"]:
    """The same profiles, as combinations of `orthonormal_profiles`."""
    return _changes(len(coefficients))[0].T.astype(coefficients.dtype) @ coefficients


def substituted(
    coefficients: Float[Array, "J n"], scale: Float[Array, " n"], offset: Float[Array, " n"]
) -> Float[Array, "J n"]:
    """The profiles nearest to a ↦ φ(scale·a + offset), above all near a = 0, up to a constant."""
    J, dtype = len(coefficients), coefficients.dtype
    basis, projector = orthonormal_profiles(J), _changes(J)[1]
    nodes = jnp.asarray(_NODES, dtype)[None]
    moved = with_slope(coefficients[..., None], scale[:, None] * nodes + offset[:, None])[1]
    change = scale[:, None] * moved - with_slope(coefficients[..., None], nodes)[1]
    return coefficients + (change @ projector.astype(dtype) @ basis.astype(dtype)).T


@functools.cache
def _changes(J: int) -> tuple[np.ndarray, np.ndarray]:
    """To the orthonormal basis: from coefficients, and from slopes at the nodes."""
    basis, weights = orthonormal_profiles(J), (1 + _NODES**2) ** -2 + 1e-2
    projector = np.linalg.pinv(basis @ term_slopes(_NODES, J) * weights) * weights[:, None]
    return np.linalg.inv(basis), projector
