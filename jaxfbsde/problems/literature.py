"""Test equations from the literature on deep and multilevel solvers."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ..equation.problem import Problem
from ..inputs import positive
from .entry import Entry, Reference, exact, manufactured, point
from .paper import radial_entry
from .reductions import chi_square_log_mean


def hjb(d: int = 100, T: float = 1.0, lam: float = 1.0) -> Entry:
    """Hamilton–Jacobi–Bellman with a logarithmic cost (E, Han and Jentzen, 2017)."""
    lam = positive("lam", lam)
    problem = Problem(
        f=lambda t, x, y, z: -lam / 2 * jnp.sum(z**2),
        g=lambda x: jnp.log((1 + jnp.sum(x**2)) / 2),
        x0=point(0, d),
        T=T,
        sigma=2**0.5,
    )

    def reference() -> Reference:
        log_mean = chi_square_log_mean(lambda s: -lam * np.log((1 + 2 * T * s) / 2), d)
        return Reference(-log_mean / lam, 1e-10, "Cole–Hopf, with quadrature over χ²")

    return Entry(problem, reference)


def quadratic_gradient(d: int = 100, T: float = 1.0, x0: Any = 0.0, power: float = 0.4) -> Entry:
    """A driver quadratic in z, manufactured (E, Han and Jentzen, 2017)."""
    x0 = point(x0, d)

    def solution(t: Scalar, x: Array) -> tuple[Scalar, Array, Scalar]:
        radius = jnp.mean(x**2)
        base = T - t + radius
        angle = base**power
        rate = power * angle / base
        second = (power - 1) * rate / base * jnp.cos(angle) - rate**2 * jnp.sin(angle)
        # The time derivative cancels the first-derivative term of ½Δu.
        return jnp.sin(angle), 2 / d * rate * jnp.cos(angle) * x, 2 / d * radius * second

    problem = manufactured(solution, lambda y, z: jnp.sum(z**2), T, x0=x0)
    return Entry(problem, exact(math.sin((T + np.mean(x0**2)) ** power)))


def reaction_diffusion(d: int = 100, T: float = 1.0, x0: Any = 0.0) -> Entry:
    """An oscillating solution with a capped quadratic reaction (E, Han and Jentzen, 2017)."""
    x0 = point(x0, d)

    def u(t: Any, x: Array) -> Scalar:
        return 1.6 + jnp.sin(jnp.sum(x) / d**0.5) * jnp.exp((t - T) / 2)

    problem = Problem(
        lambda t, x, y, z: jnp.minimum(1, (y - u(t, x)) ** 2), lambda x: u(T, x), x0, T
    )
    return Entry(problem, exact(1.6 + math.sin(x0.sum() / d**0.5) * math.exp(-T / 2)))


def sine_gordon(d: int = 100, T: float = 1.0, x0: Any = 0.0) -> Entry:
    """The sine–Gordon reaction (Becker and others, 2020)."""
    return radial_entry(jnp.sin, np.sin, d, T, x0)


def cosine_wave(d: int = 10, T: float = 1.0, x0: Any = 1.0) -> Entry:
    """A travelling cosine with the driver (yΣz)²/2d, manufactured (Huré, Pham and Warin, 2020)."""
    x0 = point(x0, d)

    def solution(t: Scalar, x: Array) -> tuple[Scalar, Array, Scalar]:
        size, s = jnp.exp((T - t) / 2), jnp.sum(x)
        u, slope = size * jnp.cos(s), -size * jnp.sin(s)
        return u, jnp.full(d, slope / d**0.5), 0.2 * slope - u

    def h(y: Scalar, z: Array) -> Scalar:
        return (y * jnp.sum(z)) ** 2 / (2 * d)

    problem = manufactured(solution, h, T, x0=x0, mu=0.2 / d, sigma=d**-0.5)
    return Entry(problem, exact(math.exp(T / 2) * math.cos(x0.sum())))
