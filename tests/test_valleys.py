"""A control's bar covers a better valley of H, and a slack bound changes nothing."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right

import jaxfbsde as fb


def advertising(most):
    """Sales answer only to a campaign of some size."""
    return fb.ControlProblem(
        lambda t, x, a: -a[0],
        lambda x: x[0],
        0.0,
        1.0,
        lambda t, x, a: 9 * a**4 / (16 + a**4),
        0.2,
        controls=1,
        bounds=(0, most),
        maximise=True,
    )


@pytest.mark.parametrize("most", [8.0, 500.0, 1e7, np.inf])
def test_a_slack_bound_changes_nothing(most):
    a = np.linspace(0, 8, 80_001)
    best = np.max(9 * a**4 / (16 + a**4) - a)
    assert_right(fb.solve(advertising(most), KEY, 256, 8), best, 0.01)


@pytest.mark.heavy
def test_the_particles_start_where_a_sensible_control_takes_them():
    """Half of the bound would spend the budget at once, and g is flat once it is gone."""
    problem = fb.ControlProblem(
        lambda t, x, c: -1 / c[0],
        lambda x: -1 / jnp.maximum(x[0], 0.01),
        4.0,
        1.0,
        lambda t, x, c: -c,
        0.0,
        controls=1,
        bounds=(0.1, 1000),
        maximise=True,
    )
    assert_right(fb.solve(problem, KEY, 256, 16), -1, 0.02)


@pytest.mark.heavy
def test_a_valley_that_the_search_misses_is_in_the_bar():
    def running(t, x, a):
        far = a - jnp.array([-2.0, 3.0], a.dtype)
        return -jnp.exp(-a @ a) - 3 * jnp.exp(-6 * far @ far)

    problem = fb.ControlProblem(running, jnp.sum, 0.0, 1.0, controls=2, bounds=(-6, 6))
    solution = fb.solve(problem, KEY, 128, 4)
    assert abs(solution.y0 + 3) <= solution.error
    assert solution.y0 < -2.9 or "valley" in solution.advice
