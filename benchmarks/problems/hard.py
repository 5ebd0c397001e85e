"""Small problems that defeat a naive scheme, each written as a newcomer would write it.

Each stands for a kind, so its constants are arguments where the truth has a formula.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

import jaxfbsde as fb
from jaxfbsde.problems import Entry, Reference
from jaxfbsde.problems.entry import exact
from jaxfbsde.problems.reductions import binomial_put, normal_cdf


def known(value: float, accuracy: float, origin: str) -> Callable[[], Reference]:
    """A reference that was worked out beforehand."""
    return lambda: Reference(value, accuracy, origin)


def no_driver(t: Scalar, x: Array, y: Scalar, z: Array) -> float:
    """f = 0."""
    return 0.0


def quadratic_cost(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
    """f for a control of the drift that costs half its square."""
    return -z @ z / 2


def _lognormal(drift: float, volatility: float) -> dict[str, Callable]:
    return {"mu": lambda t, x: drift * x, "sigma": lambda t, x: volatility * x}


def black_scholes(spot: float, strike: float, rate: float, volatility: float, T: float) -> float:
    """A European call."""
    width = volatility * math.sqrt(T)
    high = (math.log(spot / strike) + rate * T) / width + width / 2
    return spot * normal_cdf(high) - strike * math.exp(-rate * T) * normal_cdf(high - width)


def lost_mode(d: int = 20, modes: int = 4, distance: float = 9.0) -> Entry:
    """Control toward any of several distant targets."""
    targets = distance * np.eye(modes, d, dtype=np.float32)
    problem = fb.Problem(
        quadratic_cost,
        lambda x: -jax.nn.logsumexp(-jnp.sum((x - targets) ** 2, 1)),
        np.zeros(d),
        1.0,
    )
    return Entry(problem, exact(distance**2 / 3 - math.log(modes) + d / 2 * math.log(3)))


def deep_well() -> Entry:
    """Control across the barrier of a stiff double well."""
    problem = fb.Problem(
        quadratic_cost,
        lambda x: 3 * (x[0] - 1) ** 2,
        -1.0,
        1.0,
        mu=lambda t, x: -20 * x * (x**2 - 1),
    )
    return Entry(problem, known(8.6675, 1e-3, "Cole–Hopf and finite differences"))


def bond(**dynamics: object) -> Entry:
    """A ten-year bond, whose short rate has these dynamics."""
    rate, mean, volatility, x0, T = 0.1, 0.1, 0.5, 0.05, 10.0
    root = math.sqrt(rate**2 + 2 * volatility**2)
    scale = (root + rate) * math.expm1(root * T) + 2 * root
    level = (2 * root * math.exp((root + rate) * T / 2) / scale) ** (
        2 * rate * mean / volatility**2
    )
    problem = fb.Problem(lambda t, x, y, z: -x[0] * y, lambda x: 1.0, x0, T, **dynamics)
    return Entry(problem, exact(level * math.exp(-2 * math.expm1(root * T) / scale * x0)))


def cir_bond() -> Entry:
    """A bond under a square-root short rate that is far from Feller's condition."""
    return bond(forward=fb.CoxIngersollRoss(0.1, 0.1, 0.5))


def reflected_bond() -> Entry:
    """The same with a reflecting step, which hardly converges. Only the bar can be right."""

    def mu(t: Scalar, x: Array) -> Array:
        return 0.1 * (0.1 - x)

    def sigma(t: Scalar, x: Array) -> Array:
        return 0.5 * jnp.sqrt(jnp.abs(x))

    def step(t: Scalar, x: Array, dt: Scalar, dw: Array) -> Array:
        return jnp.abs(x + mu(t, x) * dt + sigma(t, x) * dw)

    return bond(mu=mu, sigma=sigma, step=step)


def frozen_barrier(barrier: float = 90.0) -> Entry:
    """A down-and-out call, whose price stops moving under the barrier."""
    problem = fb.Problem(
        lambda t, x, y, z: -0.05 * y,
        lambda x: jnp.maximum(x[0] - 100, 0),
        100.0,
        1.0,
        mu=lambda t, x: jnp.where(x > barrier, 0.03 * x, 0.0),
        sigma=lambda t, x: jnp.where(x > barrier, 0.2 * x, 0.0),
    )
    plain, image = (black_scholes(spot, 100, 0.03, 0.2, 1) for spot in (100, barrier**2 / 100))
    return Entry(problem, exact(math.exp(-0.02) * (plain - (barrier / 100) ** 0.5 * image)))


def consumption(volatility: float = 0.0) -> Entry:
    """Spending a wealth that has little noise or none."""

    def sigma(t: Scalar, x: Array) -> Array:
        return volatility * x

    noise = sigma if volatility else 0.0
    f = fb.from_gradient(lambda t, x, y, grad: -2 * jnp.sqrt(grad[0]) - 0.01 * y, noise)
    problem = fb.Problem(f, lambda x: -1 / x[0], 1.0, 5.0, lambda t, x: 0.01 * x, noise)
    rate = 0.01 - volatility**2 / 2
    return Entry(problem, exact(-((math.exp(-5 * rate) - math.expm1(-5 * rate) / rate) ** 2)))


def far_regulator(d: int = 1, x0: float = 10.0) -> Entry:
    """A far start under a cheap control."""
    problem = fb.Problem(lambda t, x, y, z: -25 * z @ z, lambda x: x @ x, np.full(d, x0), 0.25)
    return Entry(problem, exact(d * (x0**2 / 26 + math.log(26) / 100)))


def shock(x0: float = 0.02) -> Entry:
    """Burgers' equation, just beside a standing shock."""
    viscosity, T = 0.01 / math.pi, 0.99
    sigma = math.sqrt(2 * viscosity)
    problem = fb.Problem(
        lambda t, x, y, z: -y * z[0] / sigma, lambda x: -jnp.sin(jnp.pi * x[0]), x0, T, sigma=sigma
    )
    s = np.linspace(-3, 3, 60_001)
    logs = -np.cos(np.pi * s) / (2 * np.pi * viscosity) - (x0 - s) ** 2 / (4 * viscosity * T)
    value = np.average(-np.sin(np.pi * s), weights=np.exp(logs - logs.max()))
    return Entry(problem, exact(value, "Cole–Hopf and quadrature"))


def put_by_reaction() -> Entry:
    """An American put, as an equation whose driver jumps in y."""

    def g(x: Array) -> Scalar:
        return jnp.maximum(40 - x[0], 0)

    def f(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        return -0.06 * y + jnp.where((g(x) >= y) & (x[0] < 40), 2.4, 0.0)

    problem = fb.Problem(f, g, 40.0, 1.0, **_lognormal(0.06, 0.4))
    return Entry(problem, _tree(40, 1))


def _tree(spot: float, T: float) -> Callable[[], Reference]:
    return lambda: Reference(binomial_put(spot, 40, 0.06, 0.06, 0.4, T, None), 5e-4, "a tree")


def heston_call() -> Entry:
    """A call under a variance that is mostly near zero."""

    def sigma(t: Scalar, x: Array) -> Array:
        rows = jnp.array([[x[0], 0.0], [0.1, math.sqrt(0.99)]])
        return jnp.sqrt(jnp.maximum(x[1], 0)) * rows

    problem = fb.Problem(
        no_driver,
        lambda x: jnp.maximum(x[0] - 100, 0),
        [100.0, 0.04],
        1.0,
        mu=lambda t, x: jnp.array([0.0, 0.5 * (0.04 - jnp.maximum(x[1], 0))]),
        sigma=sigma,
    )
    return Entry(problem, known(5.5312, 1e-4, "Fourier inversion"))


def heston_model() -> Entry:
    """The same on the forward model, whose step is made for it."""
    plain, market = heston_call().problem, fb.Heston(0.0, 0.5, 0.04, 1.0, 0.1)
    problem = fb.Problem(plain.f, plain.g, plain.x0, plain.T, forward=market)
    return Entry(problem, known(5.5312, 1e-4, "Fourier inversion"))


def _call(strike: float, volatility: float, T: float) -> Entry:
    problem = fb.Problem(
        lambda t, x, y, z: -0.05 * y,
        lambda x: jnp.maximum(x[0] - strike, 0),
        100.0,
        T,
        **_lognormal(0.05, volatility),
    )
    return Entry(problem, exact(black_scholes(100, strike, 0.05, volatility, T)))


def long_call(volatility: float = 0.3) -> Entry:
    """A call over thirty years, whose payoff has a heavy tail."""
    return _call(100, volatility, 30)


def far_call(strike: float = 200.0) -> Entry:
    """A call that one path in two thousand reaches."""
    return _call(strike, 0.2, 1)


def american_put() -> Entry:
    """A volatile put over two years."""
    problem = fb.Problem(
        lambda t, x, y, z: -0.06 * y,
        lambda x: jnp.maximum(40 - x[0], 0),
        44.0,
        2.0,
        forward=fb.GeometricBrownian(0.06, 0.4),
        obstacle=lambda t, x: jnp.maximum(40 - x[0], 0),
    )
    return Entry(problem, _tree(44, 2))


def langevin() -> Entry:
    """The mean position of a damped particle in a tilted double well, after a long time."""

    def mu(t: Scalar, x: Array) -> Array:
        return jnp.array([x[1], 3 * jnp.sin(x[0] + jnp.pi / 16) - 2 * x[0] - x[1]])

    problem = fb.Problem(no_driver, lambda x: x[0], [0.0, -1.0], 20.0, mu, [0.0, math.sqrt(2)])
    return Entry(problem, known(0.583, 1e-3, "the Gibbs mean"))


def far_front() -> Entry:
    """A travelling wave of Fisher's equation, which starts five deviations away."""
    problem = fb.Problem(
        lambda t, x, y, z: 6 * y * (1 - y),
        lambda x: jax.nn.sigmoid(-x[0]) ** 2,
        10.0,
        2.0,
        sigma=math.sqrt(2),
    )
    return Entry(problem, exact(0.25))


HARD: dict[str, Callable[[], Entry]] = {
    build.__name__: build
    for build in (
        lost_mode,
        deep_well,
        cir_bond,
        frozen_barrier,
        consumption,
        far_regulator,
        shock,
        put_by_reaction,
        heston_call,
        heston_model,
        long_call,
        far_call,
        american_put,
        langevin,
        far_front,
    )
}
