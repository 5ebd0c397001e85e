"""Pricing problems: nonlinear funding and default, a digital payoff, and early exercise."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ..equation.problem import Problem
from ..inputs import count, positive
from ..markets.forward import GeometricBrownian
from .entry import Entry, Reference, exact, geometric_mean, point
from .reductions import binomial_put, normal_cdf

# The 95% intervals of Becker, Cheridito and Jentzen (2019); at d = 2 a binomial value.
_MAX_CALL = {
    2: (13.9015, 13.9025),
    3: (18.673, 18.699),
    5: (26.138, 26.174),
    10: (38.300, 38.367),
    20: (51.549, 51.803),
    50: (69.560, 69.945),
}


def default_risk(d: int = 100, T: float = 1.0, x0: Any = 100.0) -> Entry:
    """A claim on the worst asset, whose issuer may default (Han, Jentzen and E, 2018)."""
    x0 = point(x0, d)

    def f(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        intensity = jnp.clip(0.2 - 0.009 * (y - 50), 0.02, 0.2)
        return -(intensity / 3 + 0.02) * y

    problem = Problem(f, jnp.min, x0, T, forward=GeometricBrownian(0.02, 0.2))
    known = (d, T) == (100, 1) and all(x0 == 100)
    return Entry(problem, lambda: Reference(57.30, 57.30e-3, "published") if known else None)


def _spread(d: int, T: float, x0: Any, strikes: tuple, drift: float, lend: float) -> Problem:
    """Long one call on the best asset and short two, when borrowing costs 6%."""

    def f(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        held = jnp.sum(z) / 0.2
        return -lend * y - (drift - lend) * held + (0.06 - lend) * jnp.maximum(held - y, 0)

    def g(x: Array) -> Scalar:
        best = jnp.max(x)
        return jnp.maximum(best - strikes[0], 0) - 2 * jnp.maximum(best - strikes[1], 0)

    return Problem(f, g, point(x0, d), T, forward=GeometricBrownian(drift, 0.2))


def different_rates(d: int = 100, T: float = 0.5, x0: Any = 100.0) -> Entry:
    """A spread on the best asset, with two interest rates (E, Han and Jentzen, 2017).

    The published value, 21.299, is high by 6e-3 of itself. The reference lies between a lower and
    an upper bound from `benchmarks/different_rates.py`.
    """
    problem = _spread(d, T, x0, (120, 150), drift=0.06, lend=0.04)
    known = (d, T) == (100, 0.5) and all(point(x0, d) == 100)
    reference = Reference(21.172, 0.002, "two bounds by simulation; the published value is 21.299")
    return Entry(problem, lambda: reference if known else None)


def call_spread(d: int = 1, T: float = 0.25, x0: Any = 100.0) -> Entry:
    """A call spread with two interest rates (Gobet, Lemor and Warin, 2005)."""
    problem = _spread(d, T, x0, (95, 105), drift=0.05, lend=0.01)
    known = (d, T) == (1, 0.25) and all(point(x0, d) == 100)
    return Entry(
        problem, lambda: Reference(2.958454, 1e-5, "finite differences") if known else None
    )


def barenblatt(d: int = 100, T: float = 1.0, rate: float = 0.05, volatility: float = 0.4) -> Entry:
    """Black–Scholes–Barenblatt with g = |x|² (Raissi, 2018)."""
    x0 = np.resize([1.0, 0.5], count("d", d, 1))
    volatility = positive("volatility", volatility)
    problem = Problem(
        f=lambda t, x, y, z: -rate * (y - jnp.sum(z) / volatility),
        g=lambda x: jnp.sum(x**2),
        x0=x0,
        T=T,
        forward=GeometricBrownian(0.0, volatility),
    )
    return Entry(problem, exact(x0 @ x0 * math.exp((rate + volatility**2) * T)))


def digital(
    d: int = 20, T: float = 1.0, x0: Any = 1.0, rate: float = 0.03, volatility: float = 0.25
) -> Entry:
    """Pays 1 if the geometric mean of the assets ends above 1."""
    x0, volatility = _prices(x0, d), positive("volatility", volatility)
    problem = Problem(
        f=lambda t, x, y, z: -rate * y,
        g=lambda x: jnp.where(jnp.sum(jnp.log(x)) > 0, 1.0, 0.0),
        x0=x0,
        T=T,
        forward=GeometricBrownian(rate, volatility),
    )
    score = (np.log(x0).mean() + (rate - volatility**2 / 2) * T) / (volatility * math.sqrt(T / d))
    return Entry(problem, exact(math.exp(-rate * T) * normal_cdf(score)))


def max_call(d: int = 5, T: float = 3.0, x0: Any = 100.0, dates: int = 9) -> Entry:
    """A Bermudan call on the best of d assets that pay a 10% dividend."""
    x0, dates = _prices(x0, d), count("dates", dates, 1)

    def payoff(x: Array) -> Scalar:
        return jnp.maximum(jnp.max(x) - 100, 0)

    problem = Problem(
        f=lambda t, x, y, z: -0.05 * y,
        g=payoff,
        x0=x0,
        T=T,
        forward=GeometricBrownian(-0.05, 0.2),
        obstacle=lambda t, x: payoff(x),
        exercise_times=T * np.arange(1, dates + 1) / dates,
    )

    def reference() -> Reference | None:
        if d not in _MAX_CALL or (T, dates) != (3, 9) or any(x0 != 100):
            return None
        low, high = _MAX_CALL[d]
        return Reference((low + high) / 2, (high - low) / 2, "Becker, Cheridito and Jentzen (2019)")

    return Entry(problem, reference)


def geometric_put(
    d: int = 10,
    T: float = 1.0,
    x0: Any = 100.0,
    strike: float = 100.0,
    rate: float = 0.05,
    volatility: float = 0.3,
    correlation: float = 0.4,
    dates: int | None = None,
) -> Entry:
    """A put on the geometric mean of correlated assets: American, or Bermudan given `dates`."""
    x0, volatility = _prices(x0, d), positive("volatility", volatility)
    dates = None if dates is None else count("dates", dates, 1)

    def payoff(x: Array) -> Scalar:
        return jnp.maximum(strike - geometric_mean(x), 0)

    problem = Problem(
        f=lambda t, x, y, z: -rate * y,
        g=payoff,
        x0=x0,
        T=T,
        forward=GeometricBrownian(rate, volatility, correlation if d > 1 else None, d=d),
        obstacle=lambda t, x: payoff(x),
        exercise_times=None if dates is None else T * np.arange(1, dates + 1) / dates,
    )

    def reference() -> Reference:
        variance = volatility**2 * (correlation + (1 - correlation) / d)
        growth, spot = rate - (volatility**2 - variance) / 2, math.exp(np.log(x0).mean())
        rough, fine = (
            binomial_put(spot, strike, rate, growth, variance**0.5, T, dates, steps)
            for steps in (3000, 6000)
        )
        return Reference(fine, 2 * abs(fine - rough), "a binomial tree for the geometric mean")

    return Entry(problem, reference)


def _prices(x0: Any, d: int) -> np.ndarray:
    prices = point(x0, d)
    if any(prices <= 0):
        raise ValueError(f"x0 holds prices, which must be positive; got {x0}.")
    return prices
