"""Seconds to trace and compile a call on five assets, each way in a new process with no cache."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp

import jaxfbsde as fb

from .measure import cold, header, matching, row

_SPOTS = [90.0, 95.0, 100.0, 105.0, 110.0]


def _price(spots: jax.Array, volatility: jax.Array | float = 0.2) -> jax.Array:
    problem = fb.Problem(
        fb.drivers.discounting(0.05),
        lambda x: jnp.maximum(jnp.mean(x) - 100, 0),
        spots,
        1.0,
        forward=fb.GeometricBrownian(0.05, volatility, d=len(spots)),
    )
    return fb.solve(problem, jax.random.key(0), 4096, 32).y0


def _prices(spots: jax.Array) -> jax.Array:
    return jax.vmap(_price, (None, 0))(spots, jnp.linspace(0.1, 0.45, 8))


WAYS: dict[str, Callable] = {
    "jit": _price,
    "jit(vmap), over 8 volatilities": _prices,
    "jit(grad)": jax.grad(_price),
    "jit(hessian)": jax.hessian(_price),
}


def timed(way: str) -> tuple[float, float]:
    """The seconds to compile, and those of the first run."""
    spots, began = jnp.array(_SPOTS), time.perf_counter()
    program = jax.jit(WAYS[way]).lower(spots).compile()
    compiled = time.perf_counter()
    jax.block_until_ready(program(spots))
    return compiled - began, time.perf_counter() - compiled


def main(only: str) -> None:
    header("under", "tracing and compiling", "the run")
    for way in matching(only, WAYS):
        row(way, *cold(timed, way))
