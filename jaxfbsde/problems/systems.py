"""Systems: regimes that switch, species that compete, and a value with its adjustment."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ..dynamics.jumps import Jumps
from ..equation.problem import Problem
from ..inputs import count, positive
from ..markets.forward import GeometricBrownian, LowRank
from .entry import Entry, Reference, geometric_mean, point, recorded


def regime_put(d: int = 10, regime: int = 0) -> Entry:
    """A put on a geometric mean, in a market that switches between calm (0) and wild (1)."""
    rate, rho, volatilities, leaving = 0.05, 0.3, np.array([0.15, 0.45]), np.array([2.0, 1.0])
    if count("regime", regime, 0) > 1:
        raise ValueError(f"regime must be 0 or 1; got {regime}.")

    def of_regime(values: np.ndarray, x: Array) -> Scalar:
        return float(values[0]) + float(values[1] - values[0]) * x[-1]

    def sigma(t: Scalar, x: Array) -> LowRank:
        scale = of_regime(volatilities, x) * x.at[-1].set(0)
        return LowRank(math.sqrt(1 - rho) * scale, math.sqrt(rho) * scale[:, None])

    # The regimes differ in σ, so they cannot share paths. The last coordinate holds the regime.
    problem = Problem(
        f=lambda t, x, y, z: -rate * y,
        g=lambda x: jnp.maximum(100 - geometric_mean(x[:-1]), 0),
        x0=np.append(point(100.0, d), regime),
        T=1.0,
        mu=lambda t, x: rate * x.at[-1].set(0),
        sigma=sigma,
        jumps=Jumps(lambda t, x: of_regime(leaving, x), lambda key, t, x: x.at[-1].set(1 - x[-1])),
    )

    def reference() -> Reference:
        """By Lewis's formula, with E (G/100)^s from the exponential of a 2 × 2 matrix."""
        from scipy.linalg import expm  # slow to import

        w, step = np.linspace(0, 150, 3001, retstep=True)
        s, variances = (0.5 + 1j * w)[:, None], volatilities**2 * (rho + (1 - rho) / d)
        growth = s * (rate - volatilities**2 / 2) + s**2 * variances / 2
        switching = leaving[:, None] * (1 - 2 * np.eye(2))
        moments = expm(switching + growth[..., None] * np.eye(2)).sum(axis=-1)[:, regime]
        least = np.trapezoid(moments.real / (w**2 + 0.25), dx=step) / np.pi  # E min(G/100, 1)
        return Reference(100 * math.exp(-rate) * (1 - float(least)), 1e-8, "Fourier inversion")

    return Entry(problem, reference)


def competition(d: int = 20) -> Entry:
    """Two species that spread and compete. They start out varying along two directions."""
    halves = np.array_split(np.eye(count("d", d, 2)), 2)
    axes = np.stack([half.sum(axis=0) / len(half) ** 0.5 for half in halves])

    def g(x: Array) -> Array:
        p, q = axes.astype(x.dtype) @ x
        return (1 + jnp.stack([jnp.cos(p), jnp.sin(p + q)])) / 2

    problem = Problem(
        lambda t, x, y, z: 3 * y * (1 - y - 2 * y[::-1]), g, point(0.0, d), 1.0, equations=2
    )
    value = np.array([0.620423, 0.142813])
    return Entry(problem, recorded(True, value, "the equations in the plane"))


def xva(d: int = 10) -> Entry:
    """A forward on a geometric mean, and the adjustment of its value for default and funding."""

    def f(t: Scalar, x: Array, y: Array, z: Array) -> Array:
        clean, adjustment = y
        costs = 0.06 * jax.nn.relu(clean) + 0.1 * jax.nn.relu(clean + adjustment)
        return jnp.stack([-0.02 * clean, -0.1 * adjustment - costs])

    problem = Problem(
        f,
        g=lambda x: jnp.stack([geometric_mean(x) - 100, jnp.zeros_like(x[0])]),
        x0=point(100.0, d),
        T=2.0,
        forward=GeometricBrownian(0.02, 0.3, 0.3, d=d),
        equations=2,
    )
    value = np.array([-1.591195, -1.53010])
    return Entry(problem, recorded(d == 10, value, "the equations in the mean alone"))


def cross_gradient(d: int = 10, T: float = 1.0, x0: float = 1.0) -> Entry:
    """The two parts of a complex Hamilton–Jacobi equation, which are coupled through z."""
    start, T = point(x0, d), positive("T", T)
    problem = Problem(
        f=lambda t, x, y, z: jnp.stack([(z[0] @ z[0] - z[1] @ z[1]) / 2, z[0] @ z[1]]),
        g=lambda x: jnp.stack([jnp.sum(jnp.cos(x)), jnp.sum(jnp.sin(x))]),
        x0=start,
        T=T,
        equations=2,
    )
    terms = (np.exp(1j * n * start - n * n * T / 2) / math.factorial(n) for n in range(20))
    u = np.sum(np.log(sum(terms)))
    return Entry(problem, lambda: Reference(np.array([u.real, u.imag]), 0.0, "Cole–Hopf"))
