"""A plane front is solved on a lattice, against Cole and Hopf's formula and travelling waves."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_ndtr

import jaxfbsde as fb
from benchmarks.problems.hard import shock
from benchmarks.problems.kindred import moving_front
from tests.common import KEY, approx, assert_right

pytestmark = pytest.mark.long_running


def wave(height=1.0, x0=0.53, viscosity=0.02):
    """Burgers' front between `height` and 0, which moves at half that height."""
    sigma = math.sqrt(2 * viscosity)

    def g(x):
        return height * jax.nn.sigmoid(-height * x[0] / (2 * viscosity))

    return fb.Problem(lambda t, x, y, z: -y * z[0] / sigma, g, x0, 1.0, sigma=sigma)


def exact_wave(height, x, t=0.0, viscosity=0.02):
    return height * jax.nn.sigmoid(-height * (x - height * (1 - t) / 2) / (2 * viscosity))


@pytest.mark.parametrize("entry", [shock(), shock(0.004), moving_front(0.002, 0.51)])
def test_a_front_has_its_place(entry):
    assert_right(fb.solve(entry.problem, KEY, 256, 32), entry.reference.value, 1e-2)


@pytest.mark.parametrize(("sigma", "distance"), [(0.2, 0.55), (0.1, 0.503), (0.13, 0.49)])
def test_a_jump_across_an_oblique_plane(sigma, distance):
    normal = np.array([2, -1, 2], np.float32) / 3
    problem = fb.Problem(
        lambda t, x, y, z: -y * (z @ normal) / sigma,
        lambda x: jnp.where(x @ normal < 0, 1.0, 0.0),
        distance * normal + np.array([1, 2, 0], np.float32),
        1.0,
        sigma=sigma,
    )
    odds = log_ndtr((1 - distance) / sigma) - log_ndtr(distance / sigma)
    odds += (0.5 - distance) / sigma**2
    assert_right(fb.solve(problem, KEY, 256, 32), 1 / (1 + math.exp(-odds)), 5e-3)


def test_the_table_is_the_whole_solution_and_is_saved(tmp_path):
    solution, x = fb.solve(wave(), KEY, 256, 32), jnp.linspace(0.1, 0.5, 41)[:, None]
    assert solution.grad0[0] == approx(jax.grad(exact_wave, 1)(1.0, 0.53), rel=1e-3)
    np.testing.assert_allclose(solution.u(0.5, x), exact_wave(1.0, x[:, 0], 0.5), atol=3e-3)
    fb.save(solution, tmp_path / "wave.npz")
    np.testing.assert_array_equal(
        fb.load(tmp_path / "wave.npz", wave()).u(0.5, x), solution.u(0.5, x)
    )


@pytest.mark.heavy
def test_solve_to_takes_the_finest_lattice_for_a_front_that_needs_it():
    entry = moving_front(0.0006, 0.501)
    solution = fb.solve_to(entry.problem, KEY, rtol=1e-2)
    assert_right(solution, entry.reference.value, 1e-2)
    assert solution.settings.N == 128 and solution.stats["on_lattice"]
    assert "lattice" in solution.advice


@pytest.mark.slow
def test_derivatives_see_the_front_move():
    def value(point):
        return fb.solve(wave(point[0], point[1:]), KEY, 64, 8).y0

    point = jnp.array([1.0, 0.53])
    found, truth = jax.jit(jax.value_and_grad(value)), jax.value_and_grad(lambda p: exact_wave(*p))
    np.testing.assert_allclose(np.hstack(found(point)), np.hstack(truth(point)), rtol=1e-2)


@pytest.mark.slow
def test_a_curved_front_gets_no_table_and_a_bar_that_says_so():
    plane = wave(viscosity=0.005)
    problem = fb.Problem(
        lambda t, x, y, z: -y * z[0] / 0.1,
        lambda x: plane.g(x[:1] - x[1:] ** 2),
        [0.51, 0.0],
        1.0,
        sigma=0.1,
    )
    solution = fb.solve(problem, KEY, 1024, 32)
    assert solution.error >= 1 and "front" in solution.advice
