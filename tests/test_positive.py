"""A noise that dies out as a root keeps its coordinate above zero, and no other does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxfbsde as fb
from benchmarks.problems.hard import heston_call
from benchmarks.problems.kindred import rooted_bond
from jaxfbsde.equation.problem import dynamics_of
from tests.common import KEY, assert_right
from tests.test_substeps import assert_mean, increments, linear


def heston(t, x):
    return jnp.sqrt(x[2]) * jnp.array([[x[0], 0.0], [1.0, 0.0], [0.6, 0.8]])


@pytest.mark.parametrize(
    ("x0", "sigma", "roots"),
    [
        ([100.0, 0.0, 0.04], heston, [False, False, True]),
        ([0.0, 2.0], lambda t, x: fb.LowRank(x**0.75, jnp.sqrt(x)[:, None]), [True, True]),
        (1.0, lambda t, x: jnp.sqrt(1 + x**2), [False]),
        (1.0, lambda t, x: x**1.5, [False]),
        (-1.0, lambda t, x: jnp.sqrt(jnp.abs(x)), [False]),
    ],
)
def test_which_coordinates_have_roots(x0, sigma, roots):
    assert dynamics_of(linear(x0, sigma=sigma)).roots().tolist() == roots


@pytest.mark.parametrize("x0", [0.0, 0.001, 0.5])
def test_a_step_stays_positive_with_the_right_mean_and_variance(x0):
    dynamics = dynamics_of(linear(x0, mu=0.02, sigma=lambda t, x: jnp.sqrt(x)))
    zero, dt = jnp.float32(0), jnp.float32(0.1)
    x = jax.vmap(lambda dw: dynamics.substep(zero, jnp.array([x0]), dt, dw))(increments(0.1))
    assert x.min() >= 0
    assert_mean(x[:, 0], x0 + 0.002)
    assert_mean((x[:, 0] - x0 - 0.002) ** 2, 0.1 * (x0 + 0.001))


def test_a_drift_still_takes_it_across():
    dynamics = dynamics_of(linear(mu=-1.0, sigma=lambda t, x: jnp.sqrt(jnp.abs(x))))
    end = dynamics.substep(jnp.float32(0), jnp.array([0.01]), jnp.float32(0.1), jnp.zeros(1))
    np.testing.assert_allclose(end, -0.09, rtol=1e-5)


def test_coasting_from_beside_a_root_has_the_slope_of_the_mean():
    dynamics = dynamics_of(linear(mu=lambda t, x: -x, sigma=lambda t, x: jnp.sqrt(x)))
    step = jax.jacobian(dynamics.coast, 1)
    slope = step(jnp.float32(0), jnp.array([1e-3]), jnp.float32(0.1), jnp.zeros(1))
    np.testing.assert_allclose(slope, np.exp(-0.1), rtol=1e-3)


def heston_price(variance, rate=0.5, mean=0.04, rho=0.1):
    """`heston_call` by Lewis's Fourier integral."""

    def integrand(u):
        a, b = u * u + 0.25, rate - rho * (0.5 + 1j * u)
        root = np.sqrt(b * b + a)
        ratio, decay = (b - root) / (b + root), np.exp(-root)
        level = rate * mean * (b - root - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        return np.exp(level + variance * (b - root) * (1 - decay) / (1 - ratio * decay)).real / a

    return 100 - 100 / np.pi * quad(integrand, 0, np.inf)[0]


@pytest.mark.slow
@pytest.mark.long_running
def test_the_slope_in_a_variance_that_is_mostly_near_zero():
    entry, vega = heston_call(), (heston_price(0.041) - heston_price(0.039)) / 0.002
    assert heston_price(0.04) == pytest.approx(entry.reference.value, rel=1e-4)
    found = [fb.solve(entry.problem, jax.random.key(k), 4096, 32).grad0[1] for k in range(6)]
    assert np.sqrt(np.mean((np.array(found) / vega - 1) ** 2)) < 0.2


@pytest.mark.slow
def test_a_bond_and_its_slope_in_the_short_rate():
    entry = rooted_bond()

    def price(x0):
        solution = fb.solve(entry.problem.replace(x0=x0), KEY, 4096, 32)
        return solution.y0, solution

    slope, solution = jax.jit(jax.grad(price, has_aux=True))(0.05)
    assert_right(solution, entry.reference.value, 0.02)
    root = 0.51**0.5
    duration = 2 / (root + 0.1 + 2 * root / np.expm1(10 * root))
    assert slope == pytest.approx(-duration * entry.reference.value, rel=0.1)
