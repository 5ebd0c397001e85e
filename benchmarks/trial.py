"""One row of the scoreboard, in a process of its own: `python -m benchmarks.trial ROW M N KEYS`.

It prints JSON, and uses only public names, since it also runs against other commits.
"""

import json
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfbsde as fb

from .problems import entry


def solver(problem: Any, mode: str, M: int, N: int) -> Callable:
    """A function from a key to y0 and its bar, which under `grad` also takes the slope in x0."""

    def plain(key: jax.Array, x0: jax.Array | None = None) -> tuple:
        solution = fb.solve(
            problem if x0 is None else problem.replace(x0=x0), key, M, N, throw=False
        )
        return jnp.sum(solution.y0), (solution.y0, solution.error)

    def with_slope(key: jax.Array) -> tuple:
        return jax.grad(plain, 1, has_aux=True)(key, problem.x0)

    return {"plain": plain, "jit": jax.jit(plain), "grad": jax.jit(with_slope)}[mode]


def steps_for(problem: Any, N: int) -> int:
    """At least four for each date."""
    lists = getattr(problem, "exercise_times", None), getattr(problem, "events", None)
    dates = [getattr(part, "times", part) for part in lists if part is not None]
    return max(N, 4 * len(np.union1d(np.concatenate([[], *dates]), [problem.T])))


def main(row: str, M: int, N: int, keys: int) -> None:
    """A row is a problem's name, which may end in ":jit" or ":grad"."""
    name, _, mode = row.partition(":")
    problem = entry(name).problem
    solve, runs = solver(problem, mode or "plain", M, steps_for(problem, N)), []
    for seed in range(keys):
        began = time.process_time()
        slope, (y0, bar) = jax.block_until_ready(solve(jax.random.key(seed)))
        seconds = time.process_time() - began
        y0 = np.ravel(y0) if np.all(np.isfinite(slope)) else np.full(y0.size, math.nan)
        runs.append({"y0": y0.tolist(), "bar": np.ravel(bar).tolist(), "seconds": seconds})
    print(json.dumps(runs))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
