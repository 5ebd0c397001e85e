"""Ordinary problems on which a grid, a sample or a search can miss what matters, and not know."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar
from scipy.integrate import solve_ivp

import jaxfbsde as fb
from jaxfbsde.problems.entry import Entry, exact

from .hard import known, no_driver, quadratic_cost


def square(x: Array) -> Scalar:
    """|x|²."""
    return x @ x


def _call(x: Array) -> Scalar:
    return jnp.maximum(x[0] - 100, 0)


def term_structure() -> Entry:
    """The volatility doubles on a date."""
    problem = fb.Problem(
        no_driver, square, 0.0, 1.0, sigma=lambda t, x: jnp.where(t < 0.37, 1.0, 2.0)
    )
    return Entry(problem, exact(0.37 + 4 * 0.63))


def daily_cycle() -> Entry:
    """The drift has one period in each of 32 equal steps."""
    problem = fb.Problem(no_driver, jnp.sum, 1.0, 32.0, lambda t, x: jnp.cos(2 * jnp.pi * t))
    return Entry(problem, exact(1))


def pulse() -> Entry:
    """A source that pays 1 within a hundredth of the time."""

    def f(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        return jnp.where(abs(t - 0.375) < 0.005, 100.0, 0.0)

    return Entry(fb.Problem(f, square, 0.0, 1.0), exact(2))


def far_puts() -> Entry:
    """A call at the money, and 1000 puts that are four deviations out of it."""

    def g(x: Array) -> Scalar:
        return _call(x) + 1e3 * jnp.maximum(45 - x[0], 0)

    market = fb.GeometricBrownian(0.05, 0.2)
    problem = fb.Problem(fb.drivers.discounting(0.05), g, 100.0, 1.0, forward=market)
    return Entry(problem, known(10.48150, 1e-5, "Black and Scholes' formula"))


def rare_source() -> Entry:
    """The time that a Brownian motion spends above 3.5."""
    problem = fb.Problem(lambda t, x, y, z: 1.0 * (x[0] > 3.5), lambda x: 0.0, 0.0, 1.0)
    return Entry(problem, known(2.7946e-5, 1e-9, "quadrature"))


def double_touch() -> Entry:
    """1 at T, if the price has left a wide corridor within 30 days."""
    T = 30 / 365
    walls = fb.Absorbing(
        lambda x: jnp.concatenate([x - 80, 125 - x]), lambda t, x: jnp.exp(0.02 * (t - T))
    )
    f, market = fb.drivers.discounting(0.02), fb.GeometricBrownian(0.02, 0.2)
    problem = fb.Problem(f, lambda x: 0.0, 100.0, T, forward=market, boundary=walls)
    return Entry(problem, known(1.98756e-4, 1e-9, "the method of images"))


def growing_payoff() -> Entry:
    """A g that grows so fast that it has no third moment."""
    problem = fb.Problem(no_driver, lambda x: jnp.exp(0.2 * x @ x), 0.0, 1.0)
    return Entry(problem, exact(0.6**-0.5))


def runaway_put() -> Entry:
    """An American put, on an asset that soon leaves the strike far behind."""

    def put(x: Array) -> Scalar:
        return jnp.maximum(90 - x[0], 0)

    f, market = fb.drivers.discounting(0.5), fb.GeometricBrownian(1.0, 0.4)
    problem = fb.Problem(f, put, 100.0, 1.5, forward=market, obstacle=lambda t, x: put(x))
    return Entry(problem, known(0.7447, 2e-4, "a binomial tree"))


def heston_ten_years() -> Entry:
    """A far call under Heston's model, which is stated by μ and σ."""

    def mu(t: Scalar, x: Array) -> Array:
        return jnp.array([0, 0.16 - jnp.maximum(x[1], 0)])

    def sigma(t: Scalar, x: Array) -> Array:
        return jnp.sqrt(jnp.maximum(x[1], 0)) * jnp.array([[x[0], 0], [-1.6, 1.2]])

    problem = fb.Problem(no_driver, lambda x: _call(x - 100), [100.0, 0.16], 10.0, mu, sigma)
    return Entry(problem, known(4.95211, 1e-5, "a Fourier integral"))


def exit_time() -> Entry:
    """The mean time to leave the unit ball, with a horizon that is 15 times as long."""
    wall = fb.Absorbing(lambda x: 1 - x @ x)
    problem = fb.Problem(lambda t, x, y, z: 1.0, lambda x: 0.0, jnp.zeros(3), 5.0, boundary=wall)
    return Entry(problem, exact(1 / 3))


def heston_knock_out() -> Entry:
    """An up-and-out call, with a variance that is often near zero."""
    market, wall = fb.Heston(0.05, 2.5, 0.04, 0.66, -0.8), fb.Absorbing(lambda x: 135 - x[0])
    f = fb.drivers.discounting(0.05)
    problem = fb.Problem(f, _call, [100.0, 0.04], 1.0, forward=market, boundary=wall)
    return Entry(problem, known(9.1548, 5e-3, "finite differences"))


def s_shaped_return(highest: float = 100.0) -> Entry:
    """A little effort earns less than it costs, and the best effort is far below its bound."""
    problem = fb.ControlProblem(
        lambda t, x, a: -a[0],
        lambda x: x[0],
        0.0,
        1.0,
        lambda t, x, a: 4 * a**2 / (1 + a**2),
        0.3,
        controls=1,
        bounds=(0, highest),
        maximise=True,
    )
    a = np.linspace(0, 4, 40_001)
    return Entry(problem, exact(np.max(4 * a**2 / (1 + a**2) - a), "the best steady effort"))


def saver() -> Entry:
    """Consumption out of savings and a switching income. In deep debt, g is flat."""
    problem = fb.ControlProblem(
        lambda t, x, c: -1 / c[0],
        lambda x: -1 / 0.035**2 / jnp.maximum(x[0] + 50 / 3, 0.1),
        [0.0, 0.5],
        30.0,
        lambda t, x, c: jnp.array([x[1] + 0.03 * x[0] - c[0], 0]),
        0.0,
        controls=1,
        bounds=(0.01, 10.0),
        discount=0.04,
        maximise=True,
        jumps=fb.Jumps(0.2, lambda key, t, x: x.at[1].set(2 - x[1])),
    )
    return Entry(problem, known(-33.270, 2e-3, "upwind differences"))


def unstable_plant(growth: float = 4.0) -> Entry:
    """A scalar regulator whose uncontrolled paths grow 3000-fold."""
    problem = fb.ControlProblem(
        lambda t, x, a: x @ x + a @ a,
        square,
        0.2,
        2.0,
        lambda t, x, a: growth * x + a,
        0.4,
        controls=1,
    )

    def riccati(t: float, y: np.ndarray) -> list[float]:
        return [1 + 2 * growth * y[0] - y[0] ** 2, 0.16 * y[0]]

    curvature, level = solve_ivp(riccati, (0, 2), [1, 0], rtol=1e-9).y[:, -1]
    return Entry(problem, exact(0.04 * curvature + level, "Riccati's equation"))


def _pole_drift(t: Scalar, x: Array, a: Array) -> Array:
    """Of the cart's place and speed, and the pole's angle and spin, under the force a."""
    sine, cosine = jnp.sin(x[2]), jnp.cos(x[2])
    push = (a[0] + 0.05 * x[3] ** 2 * sine) / 1.1
    turn = (9.8 * sine - push * cosine) / (2 / 3 - cosine**2 / 22)
    return jnp.array([x[1], push - turn * cosine / 22, x[3], turn])


def _balancing(tilt_cost: Callable, mu: Callable, bounds: tuple | None) -> fb.Problem:
    def g(x: Array) -> Scalar:
        return x[0] ** 2 + 0.1 * (x[1] ** 2 + x[3] ** 2) + tilt_cost(x[2])

    x0, sigma = np.array([0, 0, 0.2, 0]), np.array([0, 0.2, 0, 0.4])
    return fb.ControlProblem(
        lambda t, x, a: g(x) + 0.05 * a @ a, g, x0, 2.0, mu, sigma, controls=1, bounds=bounds
    )


def linear_cart_pole() -> Entry:
    """A pole on a cart, linearised about upright."""
    A, B = jax.jacobian(_pole_drift, (1, 2))(0.0, jnp.zeros(4), jnp.zeros(1))
    problem = _balancing(lambda angle: 5 * angle**2, lambda t, x, a: A @ x + B @ a, None)
    return Entry(problem, known(0.86212, 1e-5, "Riccati's equation"))


def cart_pole() -> Entry:
    """The same in full, with a bounded force. Only a range is known."""
    problem = _balancing(lambda angle: 10 * (1 - jnp.cos(angle)), _pole_drift, (-15, 15))
    return Entry(problem, known(0.88, 0.05, "from the linear cost to that of a clipped regulator"))


def long_regulator() -> Entry:
    """A discounted regulator, whose horizon is 280 times its time to settle."""
    problem = fb.ControlProblem(
        lambda t, x, a: x @ x + a @ a / 2,
        lambda x: 0.0,
        1.0,
        200.0,
        lambda t, x, a: a,
        controls=1,
        discount=0.05,
    )
    curvature = (math.sqrt(0.05**2 + 8) - 0.05) / 4
    return Entry(problem, known(21 * curvature, 2e-3, "the stationary Riccati equation"))


def ten_wells() -> Entry:
    """Each of ten coordinates pays to be steered over a barrier."""
    problem = fb.Problem(
        quadratic_cost,
        lambda x: 2 * square(x - 1),
        -jnp.ones(10),
        1.0,
        lambda t, x: 8 * x * (1 - x**2),
    )
    return Entry(problem, known(39.051, 2e-3, "Cole–Hopf, and finite differences"))


def eight_modes() -> Entry:
    """Sampling from a ring of eight unequal Gaussians, as a control problem."""
    angles = np.arange(8) * np.pi / 4
    centres, weights = 4 * np.stack([np.cos(angles), np.sin(angles)], 1), np.arange(1, 9) / 36

    def g(x: Array) -> Scalar:
        logs = np.log(4 * weights) - 2 * jnp.sum((x - centres) ** 2, 1)
        return 1 - jax.nn.logsumexp(logs) - x @ x / 2

    return Entry(fb.Problem(quadratic_cost, g, jnp.zeros(2), 1.0), exact(1))


BLIND_SPOTS: dict[str, Callable[[], Entry]] = {
    build.__name__: build
    for build in (
        *(term_structure, daily_cycle, pulse),
        *(far_puts, rare_source, double_touch, growing_payoff, runaway_put, heston_ten_years),
        *(exit_time, heston_knock_out),
        *(s_shaped_return, saver, unstable_plant, linear_cart_pole, cart_pole, long_regulator),
        *(ten_wells, eight_modes),
    )
}
