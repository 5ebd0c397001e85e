"""Control problems with a price on leaving a domain, where u has a thin layer along the walls."""

import math

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import jaxfbsde as fb
from jaxfbsde.problems import Entry, Reference

from .grids import differences, extrapolated, march


def _by_survival(problem: fb.Problem, gamma: float, penalty: float, chance: float) -> Entry:
    """For f = −γ|z|²/2 and g = 0, given the chance that a path without control stays inside."""
    value = -math.log(chance + (1 - chance) * math.exp(-gamma * penalty)) / gamma
    return Entry(problem, lambda: Reference(value, 0.0, "Cole and Hopf's transform"))


def costly_corridor() -> Entry:
    """Stay within |x| < 1, which a path without control does one time in three."""
    wall = fb.Absorbing(lambda x: jnp.concatenate([1 - x, 1 + x]), 3.0)
    problem = fb.Problem(lambda t, x, y, z: -z @ z / 2, lambda x: 0 * x[0], 0.3, 1.0, boundary=wall)
    k = np.pi * (np.arange(20) + 0.5)
    chance = np.sum(2 * np.sin(k) / k * np.cos(0.3 * k) * np.exp(-(k**2) / 2))
    return _by_survival(problem, 1.0, 3.0, chance)


def costly_cliff(d: int = 50) -> Entry:
    """One slanted wall, and a drift toward it."""
    e = np.full(d, d**-0.5, np.float32)
    problem = fb.Problem(
        lambda t, x, y, z: -z @ z,
        lambda x: 0 * x[0],
        e,
        1.0,
        mu=-0.4 * e,
        sigma=0.8,
        boundary=fb.Absorbing(lambda x: e @ x, 1.0),
    )
    return _by_survival(problem, 2.0, 1.0, ndtr(0.6 / 0.8) - math.exp(1.25) * ndtr(-1.4 / 0.8))


def costly_sphere() -> Entry:
    """A curved wall, in three dimensions, under a convex f: it is a reward that is maximised."""
    wall = fb.Absorbing(lambda x: 4 - x @ x, -2.0)
    problem = fb.Problem(
        lambda t, x, y, z: z @ z / 2, lambda x: 0 * x[0], [0.5, 0.0, 0.0], 1.0, boundary=wall
    )
    n = np.arange(1, 20)
    chance = np.sum(2 * (-1.0) ** (n + 1) * np.sinc(n / 4) * np.exp(-((n * np.pi) ** 2) / 8))
    return _by_survival(problem, -1.0, -2.0, chance)


def limited_escape() -> Entry:
    """The control's speed stays under 2, so f is not quadratic. The two walls differ in price."""
    wall = fb.Absorbing(lambda x: 1 - x**2, lambda t, x: jnp.where(x[0] > 0, 2.0, 1.0))
    problem = fb.Problem(
        lambda t, x, y, z: 4 - 2 * jnp.sqrt(4 + z @ z) - 0.2 * y,
        lambda x: x[0] ** 2 / 2,
        0.2,
        1.0,
        sigma=0.8,
        boundary=wall,
    )

    def on_grid(n: int) -> float:
        s, h = np.linspace(-1, 1, n + 1, retstep=True)

        def rate(t: float, u: np.ndarray) -> np.ndarray:
            slope, bend = differences(np.r_[1.0, u[1:-1], 2.0], h, 2.0)
            return 0.32 * bend + 4 - 2 * np.sqrt(4 + 0.64 * slope**2) - 0.2 * u

        return float(np.interp(0.2, s, march(rate, s**2 / 2, 1.0, 1.0, h * h)))

    return Entry(problem, lambda: extrapolated(on_grid, 200))


EXITS = {
    build.__name__: build
    for build in (costly_corridor, costly_cliff, costly_sphere, limited_escape)
}
