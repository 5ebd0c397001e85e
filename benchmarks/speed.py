"""Times beside baselines from the same run, in float32. They are warm unless the row says so."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxfbsde as fb

from .ladder import climb
from .measure import header, matching, row, warm_seconds
from .plain_numpy import algorithm_1
from .problems import entry

_BURGERS = "burgers d=10000 nu=1/d"


def _solver(name: str, M: int, N: int, scheme: fb.EnsembleMean | None = None) -> Callable:
    problem = entry(name).problem
    return lambda: fb.solve(problem, jax.random.key(0), M, N, scheme=scheme).y0


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _bare_scan(key: jax.Array, M: int, N: int, d: int) -> jax.Array:
    def add(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        return x + jax.random.normal(key, x.shape), None

    return jax.lax.scan(add, jnp.zeros((M, d)), jax.random.split(key, N))[0]


def against_numpy() -> str:
    d, T, M, N = 10_000, 0.3, 100, 10

    def plain() -> float:
        return algorithm_1(
            lambda y, z: (y - 1.5) * z.sum(axis=1) / d**0.5,
            lambda x: expit(T + x.mean(axis=1)),
            np.ones(d, np.float32),
            T,
            d**0.5,
            M,
            N,
        )

    ours, theirs = warm_seconds(_solver(_BURGERS, M, N, fb.EnsembleMean()), plain, repeats=3)
    return f"{theirs / ours:.0f} times faster: {ours:.2f} s and {theirs:.1f} s"


def against_scan(name: str, M: int, N: int, scheme: fb.EnsembleMean | None = None) -> str:
    scan = functools.partial(_bare_scan, jax.random.key(0), M, N, entry(name).problem.d)
    ours, bare = warm_seconds(_solver(name, M, N, scheme), scan)
    return f"{ours / bare:.1f} times its time: {ours:.2f} s and {bare:.2f} s"


def to_four_digits(name: str) -> str:
    rung = climb(functools.partial(entry, name), 1e-4)
    return f"{rung.seconds:.2f} s, for an RMS error of {rung.rms:.1e} at M = {rung.M}, N = {rung.N}"


def under_jit() -> str:
    solve, began = jax.jit(_solver("allen_cahn", 4096, 32)), time.perf_counter()
    solve().block_until_ready()
    first = time.perf_counter() - began
    return f"{first:.0f} s at first, and then {warm_seconds(solve)[0]:.2f} s"


def cached_command() -> str:
    command = [sys.executable, "-m", "jaxfbsde", "run", "allen_cahn"]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAXFBSDE_CACHE": folder}
        run = functools.partial(subprocess.run, env=environment, check=True, capture_output=True)
        (seconds,) = warm_seconds(lambda: run(command), repeats=2)
    return f"{seconds:.1f} s"


MEASURES: dict[str, Callable[[], str]] = {
    "EnsembleMean, d = 10⁴, M = 100, N = 10, against NumPy": against_numpy,
    "EnsembleMean, d = 10⁴, M = 100, N = 100, against a bare scan": lambda: against_scan(
        _BURGERS, 100, 100, fb.EnsembleMean()
    ),
    "the default, allen_cahn, M = 4096, N = 32, against a bare scan": lambda: against_scan(
        "allen_cahn", 4096, 32
    ),
    "allen_cahn to 1e-4": lambda: to_four_digits("allen_cahn"),
    "hjb to 1e-4": lambda: to_four_digits("hjb"),
    "allen_cahn under jit": under_jit,
    "`jaxfbsde run allen_cahn` again, with the cache": cached_command,
}


def main(only: str) -> None:
    header("measure", "result")
    for name in matching(only, MEASURES):
        row(name, MEASURES[name]())
