"""The test equations of Fang, Sheng, Su and Zhou (arXiv:2510.02635), misprints mended."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ..equation.problem import Problem
from ..inputs import positive
from .entry import Entry, exact, manufactured, point
from .reductions import radial_reaction


def radial_entry(reaction: Callable, numpy_reaction: Callable, d: int, T: float, x0: Any) -> Entry:
    """u_t + Δu + reaction(u) = 0, with g = 1/(2 + 0.4|x|²). The reference is for x0 = 0."""
    x0 = point(x0, d)

    def g(s: Any) -> Any:
        return 1 / (2 + 0.4 * s)

    problem = Problem(
        lambda t, x, y, z: reaction(y), lambda x: g(jnp.sum(x**2)), x0, T, sigma=2**0.5
    )
    return Entry(problem, lambda: None if x0.any() else radial_reaction(numpy_reaction, g, d, T))


def allen_cahn(d: int = 100, T: float = 0.3, x0: Any = 0.0) -> Entry:
    """Allen–Cahn with the double-well potential.

    The literature's 0.052802 for the defaults is high by 4e-4 of itself.
    """

    def double_well(y: Any) -> Any:
        return y - y**3

    return radial_entry(double_well, double_well, d, T, x0)


def allen_cahn_log(
    d: int = 100,
    T: float = 1.0,
    x0: Any = 0.0,
    a: float = 0.3,
    theta: float = 0.5,
    theta_c: float = 1.0,
) -> Entry:
    """Allen–Cahn with the logarithmic potential, manufactured.

    u = a·cos(Πx)·exp(cos t − |x|²). The printed solution has a = 1, and so leaves the logarithm's
    domain |u| < 1.
    """
    x0 = point(x0, d)
    if not abs(a) * math.e < 1:
        raise ValueError(f"a must be below 1/e in size, so that |u| < 1; got {a}.")

    def solution(t: Scalar, x: Array) -> tuple[Scalar, Array, Scalar]:
        squares = jnp.maximum(x**2, 1e-30)
        radius = jnp.sum(x**2)
        # P = |Πx|, through logarithms. Past the cap the envelope is below rounding.
        log_p = jnp.minimum(jnp.sum(jnp.log(squares)) / 2, 15.0)
        p, grad_p_squared = jnp.exp(log_p), jnp.exp(2 * log_p) * jnp.sum(1 / squares)
        envelope = a * jnp.exp(jnp.cos(t) - radius)
        u = envelope * jnp.cos(p)
        laplacian = u * (4 * radius - 2 * d - grad_p_squared) + 4 * d * p * jnp.sin(p) * envelope
        return u, x, laplacian - jnp.sin(t) * u  # h ignores z

    def h(y: Scalar, z: Array) -> Scalar:
        return theta / 2 * (jnp.log1p(y) - jnp.log1p(-y)) - theta_c * y

    value = a * math.cos(np.prod(x0)) * math.exp(1 - x0 @ x0)
    return Entry(manufactured(solution, h, T, x0=x0, sigma=2**0.5), exact(value))


def burgers(d: int = 50, nu: float | None = 1.0, T: float = 0.2, x0: Any = 1.0) -> Entry:
    """A Burgers front, u = sigmoid(t + Σx/d). `nu=None` means 1/d.

    The printed equation lacks the factor dν on u. At x0 = 0 even f = 0 gives the right value.
    """
    x0 = point(x0, d)
    nu = 1 / d if nu is None else positive("nu", nu)
    sigma = d * math.sqrt(nu)

    def f(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        return (d * nu * y - (2 + d * nu) / 2) / sigma * jnp.sum(z)

    def g(x: Array) -> Scalar:
        return (1 + jnp.tanh((T + jnp.mean(x)) / 2)) / 2

    return Entry(Problem(f, g, x0, T, sigma=sigma), exact((1 + math.tanh(x0.mean() / 2)) / 2))


def hamilton_jacobi(d: int = 500, T: float = 0.5, x0: Any = 0.0, kappa: float = 0.1) -> Entry:
    """A Hamilton–Jacobi equation whose source acts within t < 1/d, manufactured.

    u = (1 + 4t)^(−d/2)·exp(−|x|²/(1 + 4t)). The printed equation has u for Δu, and another source.
    """
    x0 = point(x0, d)

    def solution(t: Scalar, x: Array) -> tuple[Scalar, Array, Scalar]:
        width, radius = 1 + 4 * t, jnp.sum(x**2)
        u = jnp.exp(-d / 2 * jnp.log1p(4 * t) - radius / width)
        return u, -(8**0.5) * u / width * x, u * (8 * radius / width**2 - 4 * d / width)

    def h(y: Scalar, z: Array) -> Scalar:
        return -kappa / 2 * y * jnp.sum(z**2)

    return Entry(manufactured(solution, h, T, x0=x0, sigma=2**0.5), exact(math.exp(-x0 @ x0)))
