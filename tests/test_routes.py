"""The search for where the drift leads: to modes that are hidden from x0, or with a wave."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfbsde as fb
from benchmarks.problems.kindred import hidden_mode, modes, uneven_modes
from jaxfbsde.equation.problem import lowered
from jaxfbsde.noise import SEED
from jaxfbsde.plan.routes import hidden_routes
from jaxfbsde.plan.steering import steering_of
from tests.common import KEY, assert_right, control


def routes(problem):
    return np.asarray(jax.jit(hidden_routes)(lowered(problem), SEED, jnp.float32(2)))


def test_each_mode_gets_an_equal_share_of_the_routes():
    """The best steady drift to a centre c minimises |a|²/2 + |a − c|², at a = 2c/3."""
    best = 2 / 3 * np.diag([4, -10, 7]) @ np.eye(3, 10)
    distances = np.linalg.norm(routes(uneven_modes().problem)[:, None] - best, axis=2)
    assert distances.min(axis=1).max() < 0.05
    assert np.ptp(np.bincount(distances.argmin(axis=1), minlength=3)) <= 1


@pytest.mark.parametrize(
    "build",
    [
        control,
        lambda: hidden_mode(lead=-12).problem,
        lambda: modes(np.array([[5.0, 0], [-5, 0]]), [0, 1]).problem,
    ],
    ids=["one mode", "a far mode of no worth", "both in sight"],
)
def test_there_are_none_if_nothing_is_hidden(build):
    assert not routes(build()).any()


@pytest.mark.slow
@pytest.mark.long_running
def test_a_hidden_mode_is_in_the_answer():
    """Without it the answer is 9% higher."""
    entry = hidden_mode()
    assert_right(fb.solve(entry.problem, KEY, 4096, 32), entry.reference.value, 0.04)


@pytest.mark.parametrize(
    ("f", "is_wave"),
    [
        (lambda t, x, y, z: -5 * y * z[0], True),
        (lambda t, x, y, z: -5 * y * jnp.abs(z[0]), True),
        (lambda t, x, y, z: -5 * y * z @ z, False),
    ],
)
def test_a_wave_is_a_drift_that_y_gives_at_any_slope(f, is_wave):
    problem = lowered(fb.Problem(f, lambda x: jnp.tanh(x[0]), 0.0, 1.0))
    x = jnp.linspace(-3, 3, 64)[:, None]
    of_g = jnp.tanh(x), jnp.cosh(x[..., None]) ** -2, jnp.tanh(4 * x)
    assert (jax.jit(steering_of)(problem, jnp.float32(32), x, *of_g).peak > 9) == is_wave
