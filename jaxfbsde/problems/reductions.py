"""Reference values from one-dimensional reductions, in NumPy and independent of the solver."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .entry import Reference


def normal_cdf(x: float) -> float:
    """Φ(x)."""
    return math.erfc(-x / math.sqrt(2)) / 2


def black_scholes_call(spot: Any, strike: float, T: float, rate: float, volatility: float) -> Any:
    """The price of a European call, at one spot or at many."""
    from scipy.special import ndtr  # slow to import

    width = volatility * math.sqrt(T)
    high = (np.log(spot / strike) + rate * T) / width + width / 2
    return spot * ndtr(high) - strike * math.exp(-rate * T) * ndtr(high - width)


def radial_reaction(reaction: Callable, g: Callable, d: int, T: float) -> Reference:
    """u(0, 0) for u_t + Δu + reaction(u) = 0 and u(T) = g(|x|²).

    In s = |x|² the Laplacian is 4s·∂² + 2d·∂. Chebyshev collocation gives its exponential, which
    alternates with Runge–Kutta steps of the reaction. Two resolutions give the accuracy.
    """
    from scipy.linalg import expm  # slow to import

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
            u = diffuse @ runge_kutta(reaction, diffuse @ u, dt, 1)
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


class Lines(NamedTuple):
    """Equations u_t + ½u_ss + drift(s)·u_s − hamiltonian(u_s) = 0 with u(T) = g(s), side by side.

    The functions act on the columns of an array. Without a hamiltonian it is u_s²/2, and the linear
    equation of exp(−u) is solved. No path gets as far as ±extent.
    """

    g: Callable
    extent: float
    drift: Callable | None = None
    hamiltonian: Callable | None = None
    source: Callable | None = None  # of s, added to the equation if it has a hamiltonian

    def __call__(self, left: float, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u and u_s when this time is left, by fourth-order differences and Runge–Kutta steps."""
        from scipy.interpolate import CubicSpline  # slow to import

        s, h = np.linspace(-self.extent, self.extent, 401, retstep=True)
        drift = 0 if self.drift is None else self.drift(s[2:-2, None])
        source = 0 if self.source is None else self.source(s[2:-2, None])

        def rate(u: np.ndarray) -> np.ndarray:
            slope = (8 * (u[3:-1] - u[1:-3]) - u[4:] + u[:-4]) / (12 * h)
            bend = (16 * (u[3:-1] + u[1:-3]) - u[4:] - u[:-4] - 30 * u[2:-2]) / (12 * h * h)
            cost = 0 if self.hamiltonian is None else self.hamiltonian(slope)
            return np.pad(bend / 2 + drift * slope - cost + source, ((2, 2), (0, 0)))

        steps = 1 + int(left * (1.2 / h**2 + np.max(np.abs(drift)) / h))
        end, linear = self.g(s[:, None]), self.hamiltonian is None
        u = runge_kutta(rate, np.exp(-end) if linear else end, left, steps)
        splines = [(CubicSpline(s, line), at) for line, at in zip(u.T, points.T, strict=True)]
        value, slope = (np.transpose([f(at, order) for f, at in splines]) for order in (0, 1))
        return (-np.log(value), -slope / value) if linear else (value, slope)


def runge_kutta(rate: Callable, u: np.ndarray, length: float, steps: int) -> np.ndarray:
    """u after this length of time under u′ = rate(u), by the classical rule."""
    dt = length / steps
    for _ in range(steps):
        k1 = rate(u)
        k2 = rate(u + dt / 2 * k1)
        k3 = rate(u + dt / 2 * k2)
        u = u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(u + dt * k3))
    return u


def chain_solution(links: Callable, left: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """−ln E exp(−Σ links(diff(x + W_left))) and its gradient, by transfer matrices."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    moves, weights = left**0.5 * nodes, weights / weights.sum()

    def at(x: np.ndarray) -> tuple[float, np.ndarray]:
        gaps = np.diff(x) + (moves[None] - moves[:, None])[..., None]
        transfer = np.exp(-links(gaps)).transpose(2, 0, 1)
        before, after = [weights], [np.ones_like(weights)]
        for first, last in zip(transfer, transfer[::-1], strict=True):
            before.append(before[-1] @ first * weights)
            after.append(last @ (weights * after[-1]))
        laws = np.array(before) * after[::-1]
        return -math.log(laws[0].sum()), -(laws @ moves) / laws[0].sum() / left

    values, gradients = zip(*map(at, x), strict=True)
    return np.array(values), np.array(gradients)


def riccati(
    A: np.ndarray, running: np.ndarray, final: np.ndarray, left: float
) -> tuple[np.ndarray, float]:
    """P and c in u = xᵀPx + c, for μ = Ax, σ = 1, f = xᵀ·running·x − |z|²/2 and g = xᵀ·final·x.

    P = V·U⁻¹, where (U, V) follows the linear Hamiltonian flow.
    """
    from scipy.linalg import expm

    identity = np.eye(len(A))
    flow = expm(left * np.block([[-A, 2 * identity], [running, A.T]]))
    U, V = np.split(flow @ np.vstack([identity, final]), 2)
    return np.linalg.solve(U.T, V.T), float(np.linalg.slogdet(U)[1] + left * np.trace(A)) / 2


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
