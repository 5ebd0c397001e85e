"""Problems that a mean-field solver, or one with a single feature, gets wrong."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ..equation.problem import Problem
from ..inputs import count, positive
from .entry import Entry, exact, manufactured, point
from .reductions import normal_mean


def lq_control(d: int = 100, T: float = 1.0, lam: float = 1.0, seed: int = 0) -> Entry:
    """Linear-quadratic control, g = xᵀAx, with eigenvalues 1/i and random eigenvectors."""
    d, lam, T = count("d", d, 1), positive("lam", lam), positive("T", T)
    random = np.random.RandomState(count("seed", seed, 0))
    vectors, _ = np.linalg.qr(random.standard_normal((d, d)))
    values, x0 = 1 / np.arange(1, d + 1), random.standard_normal(d) / 2
    A = jnp.asarray(vectors * values @ vectors.T)
    problem = Problem(
        lambda t, x, y, z: -lam / 2 * jnp.sum(z**2),
        lambda x: jnp.sum(x * (x @ A)),
        x0,
        T,
        sigma=2**0.5,
    )
    shrink = 1 + 4 * lam * T * values
    value = np.sum(values * (x0 @ vectors) ** 2 / shrink + np.log(shrink) / (2 * lam))
    return Entry(problem, exact(value, "the Riccati equation, in closed form"))


def separable_control(d: int = 100, T: float = 1.0, seed: int = 0) -> Entry:
    """Control with a cost that is a sum of d random cosines, one for each coordinate."""
    d, T = count("d", d, 1), positive("T", T)
    random = np.random.RandomState(count("seed", seed, 0))
    w, phase, size = random.uniform(0.5, 1.5, d), random.uniform(0, 2 * np.pi, d), 2 / d**0.5
    problem = Problem(
        f=lambda t, x, y, z: -jnp.sum(z**2) / 2,
        g=lambda x: (
            size * jnp.sum(jnp.cos(jnp.asarray(w, x.dtype) * x + jnp.asarray(phase, x.dtype)))
        ),
        x0=point(0, d),
        T=T,
    )
    means = normal_mean(lambda xi: np.exp(-size * np.cos(w * T**0.5 * xi + phase)))
    return Entry(problem, exact(-np.log(means).sum(), "Cole–Hopf, with Gauss–Hermite quadrature"))


def fisher_kpp(d: int = 100, T: float = 0.5, x0: Any = 0.0) -> Entry:
    """A Fisher–KPP travelling wave along the diagonal."""
    x0 = point(x0, d)
    problem = Problem(
        f=lambda t, x, y, z: 6 * y * (1 - y),
        g=lambda x: jax.nn.sigmoid(-((2 / d) ** 0.5) * jnp.sum(x) - 1) ** 2,
        x0=x0,
        T=T,
    )
    return Entry(problem, exact((1 + math.exp((2 / d) ** 0.5 * x0.sum() - 5 * T + 1)) ** -2))


def two_mode(d: int = 100, T: float = 1.0, x0: Any = 0.5) -> Entry:
    """A solution of two of the coordinates, with a driver nonlinear in y and z, manufactured."""
    x0 = point(x0, count("d", d, 2))

    def solution(t: Scalar, x: Array) -> tuple[Scalar, Array, Scalar]:
        a, b, mixed = x[0] + t, x[1] - 0.3, 0.3 * (1 - t)
        wave, along = jnp.sin(a) * jnp.cos(b), jnp.cos(a) * jnp.cos(b)
        z = jnp.stack([along + mixed * x[1], mixed * x[0] - jnp.sin(a) * jnp.sin(b)])
        return wave + mixed * x[0] * x[1], z, along - 0.3 * x[0] * x[1] - wave

    def h(y: Scalar, z: Array) -> Scalar:
        return jnp.sin(y) + jnp.sqrt(1 + jnp.sum(z**2)) / 2

    value = math.sin(x0[0]) * math.cos(x0[1] - 0.3) + 0.3 * x0[0] * x0[1]
    return Entry(manufactured(solution, h, T, x0=x0), exact(value))
