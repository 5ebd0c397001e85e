"""Ordinary input on which a shortcut would give a wrong answer, a crash or a riddle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right

import jaxfbsde as fb
from jaxfbsde.equation.traits import has_exact_paths


def expectation(g, x0, T=1.0, **more):
    return fb.Problem(lambda t, x, y, z: 0 * y, g, x0, T, **more)


def test_debug_nans_points_at_the_users_own_line():
    with jax.debug_nans(True):
        assert fb.solve(expectation(jnp.sum, [0.0]), KEY, 64, 4).ok
        with pytest.raises(FloatingPointError, match="sqrt"):
            fb.solve(expectation(lambda x: jnp.sqrt(x[0] + 1), [0.0]), KEY, 64, 4)


def test_a_solve_runs_under_disable_jit():
    with jax.disable_jit():
        solution = fb.solve(expectation(lambda x: x @ x, [1.0]), KEY, 64, 4)
    assert_right(solution, 2, 0.05)


@pytest.mark.parametrize(
    ("correlation", "is_exact"),
    [(None, True), ([[1, 0.8], [0.8, 1]], True), (0.8, False), ([[1, 1], [1, 1]], False)],
)
def test_only_an_exact_step_may_span_the_horizon(correlation, is_exact):
    market = fb.OrnsteinUhlenbeck([0.1, 5.0], 0.0, 1.0, correlation)
    assert has_exact_paths(expectation(jnp.prod, np.zeros(2), forward=market)) == is_exact


@pytest.mark.parametrize("rho", [-0.45, -0.1, 0.0, 0.6])
def test_a_traced_correlation_of_either_sign(rho):
    @jax.jit
    def covariance(rho):
        market = fb.GeometricBrownian(0.0, 1.0, rho, d=3)
        root = jax.jacobian(market.correlated)(jnp.zeros(market.noises(3)))
        return root @ root.T, market.decorrelated(root.T @ jnp.arange(3.0))

    matrix, recovered = covariance(rho)
    np.testing.assert_allclose(matrix, rho + (1 - rho) * np.eye(3), atol=1e-6)
    np.testing.assert_allclose(recovered, np.arange(3), atol=1e-5)
    assert jax.grad(lambda rho: covariance(rho)[0][0, 1])(rho) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("sigma", [1.0, lambda t, x: 1 + t])
def test_a_coordinate_that_is_lost_in_rounding_is_refused_if_it_matters(sigma):
    lost = expectation(lambda x: abs(x[1] - 3e7) + x[0], [0.0, 3e7], sigma=sigma)
    with pytest.raises(ValueError, match="lost in the rounding"):
        fb.solve(lost, KEY, 64, 4)


def test_one_that_does_not_matter_is_not():
    idle = expectation(lambda x: x[0] ** 2 + x[1], [0.0, 5.0], sigma=np.array([1, 1e-9]))
    assert_right(fb.solve(idle, KEY, 64, 4), 6, 0.05)


def test_what_cannot_fit_is_refused_at_once():
    problem = expectation(lambda x: x @ x, [1.0])
    swarm = problem.replace(jumps=fb.Jumps(1e9, lambda key, t, x: x))
    solution = fb.solve(problem, KEY, 64, 4)
    for call, cause in [
        (lambda: solution.paths(KEY, 10**10), "paths of 4 steps"),
        (lambda: fb.forward_paths(problem, KEY, 10**6, 10**6), "paths of"),
        (lambda: fb.solve(problem, KEY, 64, 10**7), "N must be"),
        (lambda: fb.solve(swarm, KEY, 64, 4), "jumps"),
    ]:
        with pytest.raises(MemoryError, match=cause):
            call()


@pytest.mark.heavy
def test_a_point_beside_a_thin_cloud_is_not_covered(tmp_path):
    loadings = np.float32([[1, 0], [1, 1], [0, 1]])  # so x₀ − x₁ + x₂ stays as it is
    problem = expectation(lambda x: x @ x, np.zeros(3), sigma=loadings)
    fb.save(solution := fb.solve(problem, KEY, 256, 4), file := tmp_path / "thin.npz")
    for found in solution, fb.load(file, problem):
        assert found.covers(0.5, solution.paths(KEY, 200).x[2]).all()
        assert not found.covers(0.5, [0.5, -0.5, 0.5])
