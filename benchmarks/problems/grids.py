"""Finite differences in one dimension, for reference values."""

import math
from collections.abc import Callable

import numpy as np

from jaxfbsde.problems import Reference


def differences(u: np.ndarray, h: float, beyond: float) -> tuple[np.ndarray, np.ndarray]:
    padded = np.r_[u[0], u, beyond]
    return (padded[2:] - padded[:-2]) / (2 * h), np.diff(padded, 2) / h**2


def march(rate: Callable, u: np.ndarray, end: float, length: float, longest: float) -> np.ndarray:
    """Backward in time, by the midpoint rule."""
    steps = math.ceil(length / longest)
    dt = length / steps
    for t in end - dt * np.arange(steps):
        u = u + dt * rate(t - dt / 2, u + dt / 2 * rate(t, u))
    return u


def extrapolated(on_grid: Callable[[int], float], n: int) -> Reference:
    rough, fine = on_grid(n), on_grid(2 * n)
    return Reference(fine + (fine - rough) / 3, abs(fine - rough), "finite differences")
