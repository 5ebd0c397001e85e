"""Problems with closed forms, shared so that tests share their compiled solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxfbsde as fb

KEY = jax.random.key(0)
WEIGHTS = np.array([1.0, 0.5, 0.25, 0.2, 0.1], np.float32)
POINT = np.array([0.5, -0.7, 0.3, 1.0, -0.2], np.float32)


def control(x0=POINT, T=1.0, lam=1.0, sigma=1.0):
    """Linear-quadratic control in five dimensions."""
    return fb.Problem(
        lambda t, x, y, z: -lam / 2 * z @ z,
        lambda x: WEIGHTS.astype(x.dtype) @ x**2,
        x0,
        T,
        sigma=sigma,
    )


def control_value(x0=POINT, T=1.0, lam=1.0, sigma=1.0):
    """Its solution, by the Riccati equation."""
    shrink = 1 + 2 * lam * sigma**2 * T * WEIGHTS
    return jnp.sum(WEIGHTS * x0**2 / shrink + jnp.log(shrink) / (2 * lam), axis=-1)


def call(spot=100.0, T=1.0, rate=0.05, volatility=0.2):
    """A European call struck at 100."""
    market = fb.GeometricBrownian(rate, volatility)
    return fb.Problem(
        fb.drivers.discounting(rate), lambda x: jnp.maximum(x[0] - 100, 0), spot, T, forward=market
    )


def walked_call(spot=100.0):
    """A rate that depends on time rules out a leap. Its mean is the usual one."""
    return call(spot).replace(f=lambda t, x, y, z: -(0.04 + 0.02 * t) * y)


def black_scholes(spot=100.0, T=1.0, rate=0.05, volatility=0.2):
    """Its price."""
    width = volatility * jnp.sqrt(T)
    high = (jnp.log(spot / 100) + rate * T) / width + width / 2
    return spot * norm.cdf(high) - 100 * jnp.exp(-rate * T) * norm.cdf(high - width)


def assert_right(solution, truth, tight):
    """The truth is within twice the 95% bar, or four standard errors, and the bar is tight."""
    report = f"{solution}\n  truth     {truth}"
    assert solution.ok, report
    y0, error, truth = (np.asarray(part, float) for part in (solution.y0, solution.error, truth))
    assert np.all(abs(y0 - truth) <= 2 * error), report
    assert np.all(error <= tight * abs(truth)), report


def programs(compilations):
    """Those of the compiled programs that do a solve's real work."""
    return [
        name for name in compilations if name in ("jit(_as_one_program)", "jit(fit)", "jit(_batch)")
    ]


def approx(expected, **tolerances):
    """`pytest.approx` for a JAX scalar."""
    return pytest.approx(float(expected), **tolerances)


def slope(sizes, errors):
    """The fitted order."""
    return np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


def cpu_mesh(shape=(2,), names=("devices",)):
    """Of the virtual devices, which a machine with an accelerator has too."""
    return jax.make_mesh(shape, names, devices=jax.devices("cpu")[: np.prod(shape)])
