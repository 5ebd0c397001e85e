"""A slice of the scoreboard's `hard` set: each is right, or its bar says that it may not be."""

import jax
import pytest

import jaxfbsde as fb
from benchmarks.problems import entry
from benchmarks.problems.hard import reflected_bond
from tests.common import assert_right

# One case of each kind, and the widest relative bar that is of use. The scoreboard has the others.
WIDEST = dict.fromkeys(["lost_mode", "frozen_barrier", "put_by_reaction", "cev_put"], 0.05)
WIDEST |= {"far_call": 0.15, "deep_well": 0.15}


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize("name", WIDEST)
def test_a_hard_case(name):
    case = entry(name)
    solution = fb.solve(case.problem, jax.random.key(3), 4096, 32)
    assert_right(solution, case.reference.value, WIDEST[name])


@pytest.mark.slow
def test_a_step_that_hardly_converges_gets_a_bar_to_match():
    case = reflected_bond()
    solution = fb.solve(case.problem, jax.random.key(0), 4096, 32)
    assert 0.1 < abs(solution.y0 - case.reference.value) < 2 * solution.error
    assert "raise N" in solution.advice
