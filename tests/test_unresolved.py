"""A run that cannot support an answer says so, and its advice works."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right, control

import jaxfbsde as fb
from jaxfbsde import pipeline
from jaxfbsde.pipeline import correct


def time_in_a_slot(T=4.0):
    """Paths leave (−½, ½) after ¼ on average."""
    wall = fb.Absorbing(lambda x: jnp.concatenate([0.5 - x, 0.5 + x]))
    return fb.Problem(lambda t, x, y, z: 1.0, lambda x: 0.0, 0.0, T, boundary=wall)


def test_steps_that_are_long_beside_the_domain():
    with pytest.raises(fb.SolveError, match="UNRESOLVED: The steps are long") as caught:
        fb.solve(time_in_a_slot(), KEY, 512, 8)
    advised = int(re.search(r"Raise N to (\d+)", str(caught.value))[1])
    assert_right(fb.solve(time_in_a_slot(), KEY, 512, advised), 0.25, 0.1)


def test_a_start_beside_a_wall_is_no_small_domain():
    wall = fb.Absorbing(lambda x: x[0])
    problem = fb.Problem(lambda t, x, y, z: 0.0, lambda x: x[0], 0.01, 1.0, boundary=wall)
    assert_right(fb.solve(problem, KEY, 512, 8), 0.01, 0.5)


@pytest.mark.heavy
@pytest.mark.long_running
def test_solve_to_refines_past_it():
    assert_right(fb.solve_to(time_in_a_slot(20.0), KEY, rtol=0.05), 0.25, 0.05)


def test_a_bar_that_is_wider_than_all_that_can_be_paid(monkeypatch):
    problem = fb.Problem(lambda t, x, y, z: 0.0, lambda x: jnp.tanh(x[0]), 0.0, 1.0)
    assert fb.solve(problem, KEY, 256, 8).ok

    def noisy(*arguments):
        tally = correct(*arguments)
        return tally._replace(correction=tally.correction._replace(deviation=np.float32([50])))

    monkeypatch.setattr(pipeline, "correct", noisy)
    solution = fb.solve(problem, KEY, 256, 8, throw=False)
    assert solution.status == fb.Status.UNRESOLVED and np.isnan(solution.y0)
    assert "wider than" in solution.advice
    assert "front" in solution.replace(stats=solution.stats | {"unplaced": 1.0}).advice


def test_advice_speaks_only_of_what_the_problem_has():
    solution = fb.solve(control(), KEY, 256, 8)
    poorly_fitted = solution.replace(errors=solution.errors._replace(regression=jnp.float32(9)))
    assert "regression" in poorly_fitted.advice and "obstacle" not in poorly_fitted.advice


@pytest.mark.heavy
@pytest.mark.long_running
def test_a_regulator_is_told_to_take_more_steps_and_not_less_time():
    def running(t, x, a):
        return x @ x + a @ a / 2

    problem = fb.ControlProblem(
        running, lambda x: 0.0, 1.0, 24.0, lambda t, x, a: a, controls=1, discount=0.5
    )
    failed = fb.solve(problem, KEY, 256, 4, throw=False)
    assert not failed.ok and "Raise N" in failed.advice and "shorten T" not in failed.advice
    curvature = ((0.5**2 + 8) ** 0.5 - 0.5) / 4
    assert "and then M" in failed.advice
    assert_right(fb.solve(problem, KEY, 1024, 64), curvature * (1 + 1 / 0.5), 0.05)


def test_the_bounds_hold_all_of_the_bar():
    """The put's steps are Euler's, and so few that the time part counts."""

    def put(x):
        return jax.nn.relu(1 - x[0])

    problem = fb.Problem(
        fb.drivers.discounting(0.2),
        put,
        1.0,
        1.0,
        lambda t, x: 0.2 * x,
        lambda t, x: 0.4 * x,
        obstacle=lambda t, x: put(x),
    )
    solution = fb.solve(problem, KEY, 1024, 4)
    assert solution.lower <= solution.y0 - solution.errors.time
    assert solution.upper >= solution.y0 + solution.error
