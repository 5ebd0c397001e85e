"""Early exercise, against binomial trees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, approx, assert_right
from scipy.stats import norm

import jaxfbsde as fb
from jaxfbsde.problems import geometric_put
from jaxfbsde.problems.reductions import binomial_put


@pytest.mark.heavy
def test_an_american_put_and_its_stopping_rule():
    entry = geometric_put(d=1)
    solution, tree = fb.solve(entry.problem, KEY, 2048, 32), entry.reference.value
    assert_right(solution, tree, 0.02)
    assert solution.lower <= tree <= solution.upper
    # Halfway, the tree's exercise boundary is near 74.
    assert solution.should_stop(0.5, [65, 70, 80, 100]).tolist() == [True, True, False, False]


@pytest.mark.heavy
def test_a_bermudan_basket_and_its_delta():
    entry = geometric_put(d=3, dates=4)

    def price(spot):
        solution = fb.solve(entry.problem.replace(x0=jnp.full(3, spot)), KEY, 4096, 16)
        return solution.y0, solution

    delta, solution = jax.jit(jax.grad(price, has_aux=True))(100.0)
    assert_right(solution, entry.reference.value, 0.02)
    up, down = (geometric_put(d=3, dates=4, x0=s).reference.value for s in (101, 99))
    assert delta == approx((up - down) / 2, rel=0.02)
    assert not solution.should_stop(0.3, np.full(3, 70)) and solution.should_stop(0.5, [70] * 3)


@pytest.mark.slow
def test_uneven_dates_with_a_nonlinear_driver():
    # A long put is hedged by lending, so the borrowing rate must not matter.
    market, dates = fb.GeometricBrownian(0.1, 0.3), [0.0, 0.37, 0.5]
    problem = geometric_put(d=1, x0=60.0).problem.replace(
        f=fb.drivers.different_rates(market, lend=0.05, borrow=0.2),
        forward=market,
        exercise_times=dates,
    )
    at_once = fb.solve(problem, KEY, 2048, 16)
    assert at_once.y0 == approx(40, rel=1e-4)
    assert all(np.isclose(at_once.stats["t"], date).any() for date in dates)
    thirds = problem.replace(x0=100.0, exercise_times=[1 / 3, 2 / 3, 1])
    tree = binomial_put(100, 100, 0.05, 0.05, 0.3, 1, dates=3)
    assert_right(fb.solve(thirds, KEY, 8192, 24), tree, 0.02)


@pytest.mark.slow
def test_the_payoffs_kink_is_gone_two_steps_before_T():
    # After the last date the put is European, and its delta at the strike is near −1/2.
    entry, left = geometric_put(d=10, dates=4), 2 / 64
    solution = fb.solve(entry.problem, KEY, 16384, 64)
    variance = 0.3**2 * (0.4 + 0.6 / 10)
    growth, spots = 0.05 - (0.3**2 - variance) / 2, np.array([99.5, 100.5])
    d1 = (np.log(spots / 100) + (growth + variance / 2) * left) / np.sqrt(variance * left)
    deltas = -np.exp((growth - 0.05) * left) * norm.cdf(-d1)
    found = solution.grad(1 - left, spots[:, None] * np.ones(10)).sum(axis=1)
    assert np.abs(found - deltas).max() < 0.1
    assert_right(solution, entry.reference.value, 0.006)
