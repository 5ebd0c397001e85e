"""More problems of the kinds in `blind_spots`, on which the remedies were not developed."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar
from scipy.integrate import quad
from scipy.special import ndtr

import jaxfbsde as fb
from jaxfbsde.problems.entry import Entry, exact

from .blind_spots import square
from .hard import black_scholes, known, no_driver, quadratic_cost


def _put_price(strike: float, volatility: float) -> float:
    """At the spot 100, for one year and without interest."""
    return black_scholes(100, strike, 0.0, volatility, 1.0) - 100 + strike


def earnings_day() -> Entry:
    """A call on a stock whose volatility is ten times its usual for one trading day."""

    def sigma(t: Scalar, x: Array) -> Array:
        return x * jnp.where((t > 0.41) & (t < 0.414), 2.0, 0.2)

    problem = fb.Problem(no_driver, lambda x: jax.nn.relu(x[0] - 100), 100.0, 1.0, sigma=sigma)
    variance = 0.996 * 0.04 + 0.004 * 4
    return Entry(problem, exact(black_scholes(100, 100, 0.0, math.sqrt(variance), 1.0)))


def night_shift() -> Entry:
    """Control in five dimensions, with a noise that is low by night on each of 64 days."""

    def sigma(t: Scalar, x: Array) -> Scalar:
        return jnp.where(64 * t % 1 < 0.4, 1.5, 0.5)

    variance = 0.4 * 1.5**2 + 0.6 * 0.5**2
    problem = fb.Problem(quadratic_cost, lambda x: square(x) / 2, jnp.ones(5), 1.0, sigma=sigma)
    return Entry(problem, exact(2.5 * (1 / (1 + variance) + math.log1p(variance))))


def cull() -> Entry:
    """Logistic growth, with a cull that is smooth and very brief."""

    def f(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        return y * (1 - y) - y * jnp.exp(-(((t - 0.6137) / 0.002) ** 2)) / 0.002 / math.pi**0.5

    def grown(y: float, time: float) -> float:
        return 1 / (1 + (1 / y - 1) * math.exp(-time))

    value = grown(grown(0.5, 1 - 0.6137) / math.e, 0.6137)
    return Entry(
        fb.Problem(f, lambda x: 0.5, 0.0, 1.0), known(value, 2e-4, "the limit of a brief pulse")
    )


def rush_hours() -> Entry:
    """Unit jumps, which come only in a fifth of each of 128 days."""
    jumps = fb.Jumps(lambda t, x: 10.0 * (128 * t % 1 < 0.2), lambda key, t, x: x + 1)
    return Entry(fb.Problem(no_driver, square, 0.0, 1.0, jumps=jumps), exact(1 + 2 + 2**2))


def exercise_window() -> Entry:
    """A put that lapses, unless it is exercised on one given day."""

    def obstacle(t: Scalar, x: Array) -> Scalar:
        return jnp.maximum(100 - x[0], 0) * ((t > 0.64) & (t < 0.643))

    market = fb.GeometricBrownian(0.0, 0.25)
    problem = fb.Problem(no_driver, lambda x: 0.0, 100.0, 1.0, forward=market, obstacle=obstacle)
    return Entry(problem, exact(_put_price(100, 0.25 * math.sqrt(0.643))))


def crash_cover(d: int = 30) -> Entry:
    """A book of 30 stocks, with a large digital on the crash of each."""

    def g(x: Array) -> Scalar:
        return jnp.mean(x) + 1e4 * jnp.sum(x < 38)

    market = fb.GeometricBrownian(0.0, 0.2)
    problem = fb.Problem(no_driver, g, jnp.full(d, 100.0), 1.0, forward=market)
    return Entry(problem, exact(100 + 1e4 * d * ndtr(math.log(0.38) / 0.2 + 0.1)))


def overload(d: int = 20) -> Entry:
    """A fine for the time that a sum of mean-reverting loads spends above a high level."""

    def f(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        return 1e5 * (jnp.sum(x) / d**0.5 > 4.6)

    def chance(t: float) -> float:
        return ndtr(-4.6 / math.sqrt(-math.expm1(-4 * t)))

    loads = fb.OrnsteinUhlenbeck(2.0, 0.0, 2.0)
    problem = fb.Problem(f, lambda x: square(x) / d, jnp.zeros(d), 1.0, forward=loads)
    return Entry(problem, exact(-math.expm1(-4) + 1e5 * quad(chance, 0, 1)[0], "quadrature"))


def distant_ruin(d: int = 50) -> Entry:
    """A large loss at a slanted wall that one path in 150,000 reaches."""
    wall = fb.Absorbing(lambda x: 4.5 - jnp.sum(x) / d**0.5, lambda t, x: x[0] - x[1] - 2e4)
    problem = fb.Problem(no_driver, lambda x: 1 + x[0] - x[1], jnp.zeros(d), 1.0, boundary=wall)
    return Entry(problem, exact(1 - (2e4 + 1) * 2 * ndtr(-4.5)))


def narrow_pipe() -> Entry:
    """The mean square in a reflecting disc that a step of 1/32 of the time would cross."""
    wall = fb.Reflecting(lambda x: 0.01 - x @ x)
    return Entry(fb.Problem(no_driver, square, jnp.zeros(2), 1.0, boundary=wall), exact(0.005))


def resonance() -> Entry:
    """Two coupled controls, whose gain has a narrow peak far from the broad one."""

    def gain(a: Array) -> Scalar:
        return jnp.exp(-square(a)) + 2 * jnp.exp(-4 * square(a - jnp.array([5.0, -3.0])))

    problem = fb.ControlProblem(
        lambda t, x, a: 0.0,
        lambda x: x[0],
        0.0,
        1.0,
        lambda t, x, a: gain(a),
        0.5,
        controls=2,
        bounds=(-20, 20),
        maximise=True,
    )
    return Entry(problem, exact(2, "the best steady control"))


def cake() -> Entry:
    """Eating a store with no noise and a slack bound. Once it is gone, the penalty stays fixed."""
    problem = fb.ControlProblem(
        lambda t, x, c: jnp.log(c[0]),
        lambda x: jnp.log(jnp.maximum(x[0], 1e-9)),
        6.0,
        2.0,
        lambda t, x, c: -c,
        0.0,
        controls=1,
        bounds=(0.05, 200.0),
        maximise=True,
    )
    return Entry(problem, exact(3 * math.log(6 / 3), "equal shares"))


HELD_OUT: dict[str, Callable[[], Entry]] = {
    build.__name__: build
    for build in (
        *(earnings_day, night_shift, cull, rush_hours, exercise_window),
        *(crash_cover, overload, distant_ruin, narrow_pipe, resonance, cake),
    )
}
