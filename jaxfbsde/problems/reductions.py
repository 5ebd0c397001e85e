"""Reference values from one-dimensional reductions, in NumPy and independent of the solver."""

import math
from collections.abc import Callable

import numpy as np

from .entry import Reference


def normal_cdf(x: float) -> float:
    """Φ(x)."""
    return math.erfc(-x / math.sqrt(2)) / 2


def radial_reaction(reaction: Callable, g: Callable, d: int, T: float) -> Reference:
    """u(0, 0) for u_t + Δu + reaction(u) = 0 and u(T) = g(|x|²).

    In s = |x|² the Laplacian is 4s·∂² + 2d·∂. Chebyshev collocation gives its exponential, which
    alternates with Runge–Kutta steps of the reaction. Two resolutions give the accuracy.
    """
    from scipy.linalg import expm  # a dependency of JAX; slow to import

    def solve(points: int, steps: int) -> float:
        # The nodes are even in log(1 + s), since g varies fastest near the origin.
        top = math.log1p(2000 * T * (d + 60))
        nodes = -np.cos(np.pi * np.arange(points + 1) / points)
        signs = (-1.0) ** np.arange(points + 1) * np.r_[2, np.ones(points - 1), 2]
        D = np.outer(signs, 1 / signs) / (nodes[:, None] - nodes + np.eye(points + 1))
        D -= np.diag(D.sum(axis=1))
        s = np.expm1(top * (nodes + 1) / 2)
        D *= (2 / top / (1 + s))[:, None]
        laplacian = 4 * s[:, None] * (D @ D) + 2 * d * D
        laplacian[-1] = 0  # no path gets this far
        dt = T / steps
        diffuse, u = expm(dt / 2 * laplacian), g(s)
        for _ in range(steps):
            u = diffuse @ u
            k1 = reaction(u)
            k2 = reaction(u + dt / 2 * k1)
            k3 = reaction(u + dt / 2 * k2)
            u = diffuse @ (u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + reaction(u + dt * k3)))
        return float(u[0])

    rough, fine = solve(96, 500), solve(128, 2000)
    return Reference(fine, abs(fine - rough), "Chebyshev collocation of the radial equation")


def chi_square_log_mean(log_h: Callable, d: int) -> float:
    """log E h(χ²_d), by the trapezoid rule in log χ²."""
    width = 12 * math.sqrt(2 / d)
    log_s = math.log(d) + np.linspace(-width - 80 / d - 3, width + 1, 200_001)
    density = d / 2 * log_s - np.exp(log_s) / 2
    return float(np.logaddexp.reduce(density + log_h(np.exp(log_s))) - np.logaddexp.reduce(density))


def normal_mean(h: Callable) -> np.ndarray:
    """E h(ξ) for a standard normal ξ, by Gauss–Hermite quadrature along the first axis."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(96)
    return weights @ h(nodes[:, None]) / weights.sum()


def binomial_put(
    spot: float,
    strike: float,
    rate: float,
    growth: float,
    volatility: float,
    T: float,
    dates: int | None,
    steps: int = 4000,
) -> float:
    """A put on a lognormal price with E dS/S = growth·dt: American, or with even dates."""
    steps += -steps % (dates or 1)
    dt, every = T / steps, steps // (dates or steps)
    up = math.exp(volatility * math.sqrt(dt))
    p = (math.exp(growth * dt) - 1 / up) / (up - 1 / up)

    def payoff(k: int) -> np.ndarray:
        return np.maximum(strike - spot * up ** np.arange(-k, k + 1, 2.0), 0)

    value = payoff(steps)
    for k in range(steps - 1, -1, -1):
        value = math.exp(-rate * dt) * (p * value[1:] + (1 - p) * value[:-1])
        if k % every == 0 and (k > 0 or dates is None):
            value = np.maximum(value, payoff(k))
    return float(value[0])
