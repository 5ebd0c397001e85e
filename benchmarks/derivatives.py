"""Derivatives of y0 against closed forms: relative errors over 8 keys."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxfbsde as fb
from jaxfbsde.problems import CATALOGUE

from .measure import header, matching, row
from .problems import entry

_KEYS = 8


def _call(key: jax.Array | None, spot: jax.Array, volatility: jax.Array) -> jax.Array:
    """A call struck at 100 with a rate of 5%. Without a key, its closed form."""
    if key is None:
        high = (jnp.log(spot / 100) + 0.05) / volatility + volatility / 2
        return spot * norm.cdf(high) - 100 * np.exp(-0.05) * norm.cdf(high - volatility)
    problem = fb.Problem(
        fb.drivers.discounting(0.05),
        lambda x: jnp.maximum(x[0] - 100, 0),
        spot,
        1.0,
        forward=fb.GeometricBrownian(0.05, volatility),
    )
    return fb.solve(problem, key, 16384, 16).y0


def _regulator(key: jax.Array | None, x0: jax.Array) -> jax.Array:
    """`lq_control`. Without a key, the part of its closed form that depends on x0."""
    problem = fb.problems.lq_control().problem
    if key is None:
        A = jax.hessian(problem.g)(x0) / 2
        return x0 @ jnp.linalg.solve(jnp.eye(len(x0)) + 4 * A, A @ x0)
    return fb.solve(problem.replace(x0=x0), key, 4096, 16).y0


def _report(names: list[str], derivatives: Callable, *point: object) -> None:
    exact = derivatives(None, *point)
    found = [derivatives(jax.random.key(seed), *point) for seed in range(_KEYS)]
    for i, name in enumerate(names):
        errors = np.array([np.linalg.norm(run[i] - exact[i]) for run in found])
        errors /= np.linalg.norm(exact[i])
        row(name, f"{np.sqrt(np.mean(errors**2)):.1%}", f"{errors.max():.1%}")


def calls() -> None:
    greeks = jax.jit(jax.jacfwd(jax.grad(_call, 1), (1, 2)))
    for spot in (80.0, 100.0, 120.0):
        _report([f"{name}, spot {spot:g}" for name in ("gamma", "vanna")], greeks, spot, 0.2)


def regulator() -> None:
    x0 = fb.problems.lq_control().problem.x0

    @jax.jit
    def product(key: jax.Array | None, direction: jax.Array) -> list[jax.Array]:
        return [jax.jvp(jax.grad(lambda x: _regulator(key, x)), (x0,), (direction,))[1]]

    _report(["lq_control, the Hessian's first column"], product, jnp.eye(len(x0))[0])
    _report(["lq_control, the sum of its columns"], product, jnp.ones(len(x0)))


def deltas(names: list[str]) -> None:
    """Over 8 keys, against a central difference of the reference."""
    header("problem", "delta", "RMS error", "worst")
    for name in names:
        up, down = (CATALOGUE[name](x0=100 + h).reference.value for h in (0.05, -0.05))
        truth, problem = (up - down) / 0.1, entry(name).problem

        def price(x0: jax.Array, key: jax.Array, problem: fb.Problem = problem) -> jax.Array:
            return fb.solve(problem.replace(x0=x0), key, 4096, 32).y0

        delta = jax.jit(jax.grad(price))
        errors = np.array([delta(100.0, jax.random.key(seed)) for seed in range(8)]) / truth - 1
        row(name, f"{truth:.4f}", f"{np.sqrt(np.mean(errors**2)):.1%}", f"{abs(errors).max():.1%}")


def main(only: str) -> None:
    header("derivative", "RMS error", "worst")
    parts = {"call": calls, "lq_control": regulator}
    for name in matching(only, parts):
        parts[name]()
    deltas(matching(only, ["barrier_call", "dividend_call", "merton_put"]))
