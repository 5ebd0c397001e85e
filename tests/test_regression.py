import jax
import numpy as np
import pytest

from jaxfbsde import llr_gradient


def sample(seed, M, d):
    random = np.random.default_rng(seed)
    return random.normal(size=(M, d)), random.normal(size=M), random.uniform(0.1, 1, M)


def dense(x, y, weights, ridge):
    design, w = np.column_stack([np.ones(len(x)), x]), weights / weights.sum()
    penalty = ridge * np.diag([0] + [1] * x.shape[1])
    return np.linalg.solve(design.T * w @ design + penalty, design.T * w @ y)[1:]


@pytest.mark.parametrize("shape", [(12, 40), (60, 5), (30, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_matches_a_dense_weighted_ridge_solve(float64, shape, seed):
    data = sample(seed, *shape)
    found, info = llr_gradient(*data, 0.01)
    assert info.converged
    np.testing.assert_allclose(found, dense(*data, 0.01), atol=1e-8)


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_float32_holds_at_any_scale_of_y(scale):
    x, y, w = sample(0, 60, 5)
    found, _ = llr_gradient(x, scale * y, w, 0.01)
    np.testing.assert_allclose(found / scale, dense(x, y, w, 0.01), atol=1e-5)


def test_failures_are_reported():
    x, y, w = sample(0, 60, 5)
    assert not llr_gradient(x * [1, 10, 100, 0.1, 3], y, w, max_iterations=1)[1].converged
    y[3] = np.nan
    found, info = llr_gradient(x, y, w)
    assert np.isnan(found).all() and not info.converged
    with pytest.raises(ValueError, match=r"shape \(M, d\)"):
        llr_gradient(x, y[:5], w)


def test_the_derivative_matches_a_finite_difference(float64):
    x, y, w = sample(1, 60, 5)
    found = jax.grad(lambda ridge: llr_gradient(x, y, w, ridge)[0][0])(0.1)
    expected = (dense(x, y, w, 0.1 + 1e-5) - dense(x, y, w, 0.1 - 1e-5))[0] / 2e-5
    np.testing.assert_allclose(found, expected, rtol=1e-6)
