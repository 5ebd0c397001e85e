"""A slice of `benchmarks/problems/hard.py`: each is right, or its bar says that it may not be."""

import jax
import pytest

import jaxfbsde as fb
from benchmarks.problems.hard import HARD, reflected_bond
from tests.common import assert_right

# The widest relative bar that is of use.
WIDEST = {"heston_call": 0.3, "far_call": 0.15, "deep_well": 0.15}
# CI takes one case of each kind, and `make test-thorough` the others.
IN_CI = "lost_mode", "deep_well", "frozen_barrier", "put_by_reaction", "far_call"


@pytest.mark.long_running
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.slow if n in IN_CI else pytest.mark.thorough) for n in HARD],
)
def test_a_hard_case(name):
    entry = HARD[name]()
    solution = fb.solve(entry.problem, jax.random.key(3), 4096, 32)
    assert_right(solution, entry.reference.value, WIDEST.get(name, 0.05))


@pytest.mark.thorough
def test_a_step_that_hardly_converges_gets_a_bar_to_match():
    entry = reflected_bond()
    solution = fb.solve(entry.problem, jax.random.key(0), 4096, 32)
    assert 0.1 < abs(solution.y0 - entry.reference.value) < 2 * solution.error
    assert "raise N" in solution.advice
