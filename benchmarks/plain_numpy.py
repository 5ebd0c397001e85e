"""Algorithm 1 as the paper describes it: one matrix-free CG in R^d for each particle."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

_NEWTON_STEPS = 3  # more than enough at these steps


def local_slope(x: np.ndarray, y: np.ndarray, anchor: np.ndarray, ridge: float) -> np.ndarray:
    """The Gaussian-weighted ridge regression around one particle."""
    distances = np.linalg.norm(x - anchor, axis=1)
    if not distances.any():
        return np.zeros_like(anchor)
    w = np.exp(-((distances / distances.max()) ** 2))
    w /= w.sum()
    centred = x - w @ x

    def normal(v: np.ndarray) -> np.ndarray:
        return (w * (centred @ v)) @ centred + ridge * v

    operator = LinearOperator((len(anchor),) * 2, normal, dtype=x.dtype)
    return cg(operator, (w * (y - w @ y)) @ centred, rtol=1e-5)[0]


def algorithm_1(
    f: Callable, g: Callable, x0: np.ndarray, T: float, sigma: float, M: int, N: int
) -> float:
    """u(0, x0), for an f(y, z) and a g(x) that take all the particles at once."""
    dt, d = T / N, len(x0)
    paths = np.random.default_rng(0).standard_normal((N + 1, M, d), x0.dtype) * (sigma * dt**0.5)
    paths[0] = x0
    paths = paths.cumsum(axis=0)
    y = g(paths[-1])
    for x in paths[-2::-1]:
        ridge = 1e-4 * x.var(axis=0).sum() / min(M, d)
        z = sigma * np.array([local_slope(x, y, anchor, ridge) for anchor in x])
        mean = y.mean()
        y = np.full_like(y, mean)
        for _ in range(_NEWTON_STEPS):
            value = f(y, z)
            y = y - (y - mean - dt * value) / (1 - dt * (f(y + 1e-3, z) - value) / 1e-3)
    return float(y.mean())
