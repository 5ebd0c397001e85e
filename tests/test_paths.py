import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, approx, slope

import jaxfbsde as fb

MATRIX = np.array([[1.0, 0.0], [0.5, 0.8], [-0.3, 0.2]])
CORRELATION = np.array([[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]])
LOADINGS = np.array([[0.6], [0.8], [0.0]])
M = 40_000


def ends(N=2, x0=(0, 0, 0), T=1.0, **dynamics):
    problem = fb.Problem(lambda t, x, y, z: 0.0, jnp.sum, x0, T, **dynamics)
    return np.asarray(fb.forward_paths(problem, KEY, M, N).x[-1], float)


def assert_gaussian(sample, mean, covariance):
    """To within 4.5 standard errors, entry by entry."""
    variances = np.diag(covariance)
    assert np.all(np.abs(sample.mean(0) - mean) <= 4.5 * np.sqrt(variances / M))
    noise = np.sqrt((np.outer(variances, variances) + covariance**2) / M)
    assert np.all(np.abs(np.cov(sample.T) - covariance) <= 4.5 * noise)


@pytest.mark.parametrize(
    "sigma, covariance",
    [
        (2, 4 * np.eye(3)),
        ([1, 2, 3], np.diag([1, 4, 9])),
        (MATRIX, MATRIX @ MATRIX.T),
        (lambda t, x: jnp.asarray(MATRIX), MATRIX @ MATRIX.T),
        (fb.LowRank([1, 2, 3], MATRIX), np.diag([1, 4, 9]) + MATRIX @ MATRIX.T),
    ],
)
def test_every_shape_of_sigma_has_its_covariance(sigma, covariance):
    assert_gaussian(ends(mu=[1, 0, -1], sigma=sigma), [1, 0, -1], covariance)


def test_euler_paths_are_of_first_order(float64):
    # With additive noise, the exact solution on the same increments is known to second order.
    problem = fb.Problem(lambda t, x, y, z: 0.0, jnp.sum, 1.0, 1.0, mu=lambda t, x: -2 * x)
    steps, errors = [16, 32, 64, 128], []
    for N in steps:
        t, x, dw, _ = map(np.asarray, fb.forward_paths(problem, KEY, 2000, N))
        exact = np.exp(-2) + np.exp(-2 * (1 - (t[1:] + t[:-1]) / 2)) @ dw[..., 0]
        errors.append(np.sqrt(np.mean((x[-1, :, 0] - exact) ** 2)))
    assert slope(steps, errors) == approx(-1, abs=0.1)


@pytest.mark.parametrize(
    "given, matrix",
    [
        (None, np.eye(3)),
        (CORRELATION, CORRELATION),
        (0.4, 0.4 + 0.6 * np.eye(3)),
        (-0.3, 1.3 * np.eye(3) - 0.3),
        (np.ones((3, 3)), np.ones((3, 3))),
        (fb.LowRank([0.8, 0.6, 1], LOADINGS), np.diag([0.64, 0.36, 1]) + LOADINGS @ LOADINGS.T),
    ],
)
def test_geometric_brownian_motion_is_exact_in_one_step(given, matrix):
    volatility = np.array([0.2, 0.5, 0.9])
    logs = np.log(ends(1, [1, 1, 1], 2.0, forward=fb.GeometricBrownian(0.1, volatility, given)))
    assert_gaussian(logs, 0.2 - volatility**2, 2 * matrix * np.outer(volatility, volatility))


@pytest.mark.parametrize("rate", [[3.0, 3.0, 3.0], [0.0, 1.0, 6.0]])
def test_ornstein_uhlenbeck_is_exact_in_one_step(rate):
    rate = np.array(rate)
    sample = ends(1, [2, 2, 2], forward=fb.OrnsteinUhlenbeck(rate, 1.0, 0.5, CORRELATION))
    total = np.maximum(rate[:, None] + rate, 1e-12)
    assert_gaussian(sample, 1 + np.exp(-rate), 0.25 * CORRELATION * -np.expm1(-total) / total)


def test_the_users_step_replaces_eulers():
    def step(t, x, dt, dw):
        return x * jnp.exp(dw - dt / 2)

    assert_gaussian(np.log(ends(1, [1, 1, 1], sigma=lambda t, x: x, step=step)), -0.5, np.eye(3))


@pytest.mark.parametrize(
    "correlation, message",
    [
        ([[1, 0.5], [0.2, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive semidefinite"),
        ([[2, 0], [0, 1]], "ones on its diagonal"),
        ([0.1, 0.2], "square matrix"),
        (1.5, "not positive semidefinite"),
    ],
)
def test_a_bad_correlation_is_refused(correlation, message):
    with pytest.raises(ValueError, match=message):
        fb.GeometricBrownian(0.0, [0.2, 0.2], correlation)
