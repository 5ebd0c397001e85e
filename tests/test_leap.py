"""`solve_to` on a plain expectation, which it takes in one step to T."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right, black_scholes, call, cpu_mesh
from scipy.stats import norm

import jaxfbsde as fb
from jaxfbsde.equation.problem import lowered
from jaxfbsde.schemes.leap import may_leap


def has_leapt(solution):
    return solution.errors.time == 0 and solution.errors.regression == 0


def geometric_basket(d, strike=100.0, pays=lambda excess: jnp.maximum(excess, 0)):
    """The geometric mean is lognormal. Also returns its forward, and its log's deviation."""
    volatilities = np.linspace(0.15, 0.35, d)
    problem = fb.Problem(
        fb.drivers.discounting(0.05),
        lambda x: pays(jnp.exp(jnp.mean(jnp.log(x))) - strike),
        np.full(d, 100.0),
        1.0,
        forward=fb.GeometricBrownian(0.05, volatilities, 0.3),
    )
    width = np.sqrt(volatilities @ (0.3 + 0.7 * np.eye(d)) @ volatilities) / d
    return problem, 100 * np.exp(0.05 - np.mean(volatilities**2) / 2 + width**2 / 2), width


def test_a_call_with_its_gradient_and_its_field():
    solution = fb.solve_to(call(), KEY, rtol=1e-4)
    assert has_leapt(solution)
    assert_right(solution, black_scholes(), 1.01e-4)
    assert solution.grad0[0] == pytest.approx(float(jax.grad(black_scholes)(100.0)), rel=0.02)
    assert solution.u(0.5, [110.0]) == pytest.approx(float(black_scholes(110.0, 0.5)), rel=0.02)


@pytest.mark.heavy
def test_a_basket_in_more_dimensions_than_there_are_sobol_axes():
    problem, forward, width = geometric_basket(30)
    high = np.log(forward / 100) / width + width / 2
    truth = np.exp(-0.05) * (forward * norm.cdf(high) - 100 * norm.cdf(high - width))
    solution = fb.solve_to(problem, KEY, rtol=2e-4)
    assert has_leapt(solution)
    assert_right(solution, truth, 2.01e-4)
    delta = np.exp(-0.05) * forward * norm.cdf(high) / 100
    assert solution.grad0.sum() == pytest.approx(delta, rel=0.03)


@pytest.mark.heavy
@pytest.mark.long_running
def test_the_bar_covers_a_jump():
    """A 95% bar misses more than 4 of 20 with a chance of 0.3%."""
    problem, forward, width = geometric_basket(3, 110.0, lambda excess: jnp.where(excess > 0, 1, 0))
    truth = np.exp(-0.05) * norm.cdf(np.log(forward / 110) / width - width / 2)
    solutions = [fb.solve_to(problem, jax.random.key(seed), rtol=3e-3) for seed in range(20)]
    assert all(solution.ok and has_leapt(solution) for solution in solutions)
    assert np.sum([abs(solution.y0 - truth) > solution.error for solution in solutions]) <= 4


@pytest.mark.usefixtures("float64")
def test_a_source_and_a_reverting_path():
    rates, x0, T = np.array([0.5, 2.0]), np.array([1.0, -2.0]), 1.5
    problem = fb.Problem(
        lambda t, x, y, z: 0.7 - 0.4 * y,
        lambda x: x @ x,
        x0,
        T,
        forward=fb.OrnsteinUhlenbeck(rates, 0.0, 0.8),
    )
    decay = np.exp(-2 * rates * T)
    mean = np.sum(x0**2 * decay + 0.8**2 * (1 - decay) / (2 * rates))
    solution = fb.solve_to(problem, KEY, rtol=1e-4)
    assert has_leapt(solution) and solution.y0.dtype == np.float64
    assert_right(solution, np.exp(-0.4 * T) * mean - 0.7 * np.expm1(-0.4 * T) / 0.4, 1.01e-4)


@pytest.mark.heavy
def test_a_g_that_is_not_finite_is_named():
    problem = fb.Problem(lambda t, x, y, z: -y, lambda x: jnp.log(x[0]), 0.5, 1.0)
    assert fb.solve_to(problem, KEY, throw=False).status == fb.Status.NONFINITE_G


@pytest.mark.parametrize(
    "changes",
    [
        {"f": lambda t, x, y, z: -t * y},
        {"f": lambda t, x, y, z: -x[0] * y},
        {"f": lambda t, x, y, z: z[0]},
        {"f": lambda t, x, y, z: -jnp.maximum(y, 0)},
        {"f": lambda t, x, y, z: jnp.where(y > 0, 1.0, 0.0)},
        {"f": lambda t, x, y, z: jnp.floor(y)},
        {"f": lambda t, x, y, z: -y * jax.lax.stop_gradient(y)},
        {"f": lambda t, x, y, z: -jax.lax.stop_gradient(y)},
        {"obstacle": lambda t, x: 100 - x[0]},
        {"forward": None, "sigma": lambda t, x: 0.2 * x},
        {"forward": fb.CoxIngersollRoss(1.0, 100.0, 2.0)},
    ],
)
def test_no_other_problem_leaps(changes):
    assert may_leap(lowered(call())) and not may_leap(lowered(call().replace(**changes)))


@pytest.mark.slow
def test_a_mesh_gives_the_same():
    mesh = cpu_mesh()
    solution = fb.solve_to(call(), KEY, rtol=1e-4, mesh=mesh)
    assert has_leapt(solution)
    assert_right(solution, black_scholes(), 1.01e-4)
