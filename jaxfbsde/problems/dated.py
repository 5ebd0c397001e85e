"""Contracts with dates: a dividend, fixings, early redemptions and coupons."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ..dynamics.events import Events
from ..equation.problem import Problem
from ..inputs import count, positive
from ..markets.forward import GeometricBrownian
from .entry import Entry, Reference, geometric_mean, point, recorded
from .reductions import black_scholes_call

_QUARTERS = 0.25, 0.5, 0.75


def dividend_call(x0: float = 100.0, dividend: float = 7.0, exercise: bool = False) -> Entry:
    """A call on a share that drops by a dividend halfway. It may allow `exercise` just before."""
    rate, volatility, x0 = 0.06, 0.3, positive("x0", x0)

    def payoff(x: Array) -> Scalar:
        return jnp.maximum(x[0] - 100, 0)

    problem = Problem(
        f=lambda t, x, y, z: -rate * y,
        g=payoff,
        x0=x0,
        T=1.0,
        forward=GeometricBrownian(rate, volatility),
        obstacle=(lambda t, x: payoff(x)) if exercise else None,
        exercise_times=[0.5] if exercise else None,
        events=Events([0.5], move=lambda t, x: jnp.maximum(x - dividend, 0)),
    )

    def reference() -> Reference:
        xi = np.linspace(-9, 9, 20_001)
        share = x0 * np.exp((rate - volatility**2 / 2) / 2 + volatility * xi / 2**0.5)
        worth = black_scholes_call(np.maximum(share - dividend, 1e-9), 100, 0.5, rate, volatility)
        worth = np.maximum(worth, share - 100) if exercise else worth
        value = math.exp(-rate / 2) * np.average(worth, weights=np.exp(-(xi**2) / 2))
        return Reference(float(value), 1e-6, "quadrature")

    return Entry(problem, reference)


def asian(d: int = 10, fixings: int = 12) -> Entry:
    """A call on the average over the year of the geometric mean of d assets.

    The average is one more coordinate, which has neither drift nor noise.
    """
    is_asset, fixings = np.arange(count("d", d, 1) + 1) < d, count("fixings", fixings, 1)
    problem = Problem(
        f=lambda t, x, y, z: -0.05 * y,
        g=lambda x: jnp.maximum(x[-1] - 100, 0),
        x0=100.0 * is_asset,
        T=1.0,
        forward=GeometricBrownian(0.05 * is_asset, 0.3 * is_asset, 0.3),
        events=Events(
            np.arange(1, fixings + 1) / fixings,
            move=lambda t, x: x.at[-1].add(geometric_mean(x[:-1]) / fixings),
        ),
    )
    return Entry(problem, recorded((d, fixings) == (10, 12), 4.860492, "a recursion on one line"))


def autocall(d: int = 10) -> Entry:
    """A note on the worst of d assets, which is redeemed early if that is at 85 or more."""

    def is_called(t: Scalar, x: Array) -> Array:
        return jnp.min(x) >= 85

    problem = Problem(
        f=lambda t, x, y, z: -0.03 * y,
        g=lambda x: jnp.where(jnp.min(x) >= 80, 108.0, jnp.min(x)),
        x0=point(100.0, d),
        T=1.0,
        forward=GeometricBrownian(0.03, 0.2),
        events=Events(
            _QUARTERS, pay=lambda t, x: jnp.where(is_called(t, x), 100 + 8 * t, 0), ends=is_called
        ),
    )
    return Entry(problem, recorded(d == 10, 91.74986, "inclusion and exclusion over the dates"))


def netted_swap(d: int = 10) -> Entry:
    """Quarterly payments on the geometric mean, with a charge while their sum is an asset."""
    problem = Problem(
        f=lambda t, x, y, z: -0.02 * y - 0.3 * jnp.maximum(y, 0),
        g=lambda x: geometric_mean(x) - 100,
        x0=point(100.0, d),
        T=1.0,
        forward=GeometricBrownian(0.02, 0.3, 0.3 if d > 1 else None, d=d),
        events=Events(_QUARTERS, pay=lambda t, x: geometric_mean(x) - 100),
    )
    return Entry(problem, recorded(d == 10, -4.56279, "the equation in the geometric mean"))
