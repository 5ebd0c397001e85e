"""A call on the mean of 10 assets by `solve_to`, beside plain jitted Monte Carlo. Both start cold.

Each runs in a new process with an empty cache, until its 95% bar is under the tolerance. The
median of three runs is shown.
"""

import functools
import time
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm, qmc

import jaxfbsde as fb

from .measure import cold, header, matching, row

ASSETS, SPOT, STRIKE, RATE, T = 10, 100.0, 100.0, 0.05, 1.0
VOLATILITIES = np.linspace(0.15, 0.35, ASSETS)
CORRELATION = 0.3 + 0.7 * np.eye(ASSETS)
TOLERANCES = {"1e-3": 1e-3, "1e-4": 1e-4}
_BATCH, _TURNS = 2**16, 3
_ROOT = np.sqrt(T) * VOLATILITIES[:, None] * np.linalg.cholesky(CORRELATION)


def payoffs(normals: jax.Array, xp: ModuleType = jnp) -> jax.Array:
    """Discounted, for rows of independent standard normals."""
    spots = SPOT * xp.exp((RATE - VOLATILITIES**2 / 2) * T + normals @ _ROOT.T)
    return xp.exp(-RATE * T) * xp.maximum(spots.mean(axis=1) - STRIKE, 0)


def reference() -> float:
    """By 2²⁴ scrambled Sobol points along the principal axes, in float64."""
    turn, points = np.linalg.svd(_ROOT)[2], qmc.Sobol(ASSETS, bits=52, seed=0)
    batches = (norm.ppf(points.random(2**18)) @ turn for _ in range(64))
    return float(np.mean([payoffs(normals, np).mean() for normals in batches]))


def by_monte_carlo(rtol: float, seed: int) -> tuple[float, float]:
    """One exact step to T."""

    @jax.jit
    def moments(number: int) -> jax.Array:
        key = jax.random.fold_in(jax.random.key(seed), number)
        sample = payoffs(jax.random.normal(key, (_BATCH, ASSETS)))
        return jnp.stack([sample.mean(), jnp.mean(sample**2)])

    total, batches, mean, bar = np.zeros(2), 0, 0.0, np.inf
    while bar > rtol * mean:
        total, batches = total + np.asarray(moments(batches)), batches + 1
        mean, square = total / batches
        bar = 1.96 * np.sqrt((square - mean**2) / (batches * _BATCH))
    return mean, bar


def by_solve_to(rtol: float, seed: int) -> tuple[float, float]:
    problem = fb.Problem(
        fb.drivers.discounting(RATE),
        lambda x: jnp.maximum(jnp.mean(x) - STRIKE, 0),
        np.full(ASSETS, SPOT),
        T,
        forward=fb.GeometricBrownian(RATE, VOLATILITIES, CORRELATION),
    )
    solution = fb.solve_to(problem, jax.random.key(seed), rtol=rtol)
    return float(solution.y0), float(solution.error)


def _timed(method: Callable, rtol: float, seed: int) -> tuple[float, float, float]:
    began = time.perf_counter()
    return *method(rtol, seed), time.perf_counter() - began


def main(only: str) -> None:
    header("rtol", "method", "RMS error", "bar", "seconds", "over Monte Carlo's")
    truth = reference()
    for name in matching(only, TOLERANCES):
        plain = 0.0
        for label, method in ("Monte Carlo", by_monte_carlo), ("solve_to", by_solve_to):
            run = functools.partial(cold, _timed, method, TOLERANCES[name])
            values, bars, times = np.transpose([run(seed) for seed in range(_TURNS)])
            error, seconds = np.sqrt(np.mean((values / truth - 1) ** 2)), np.median(times)
            plain = plain or seconds
            row(name, label, f"{error:.1e}", f"{max(bars) / truth:.1e}", seconds, seconds / plain)
