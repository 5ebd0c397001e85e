"""The default scheme at full size, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, approx, assert_right
from scipy.stats import chi2, poisson

import jaxfbsde as fb

pytestmark = [pytest.mark.slow, pytest.mark.long_running]


def hjb_value(x, left):
    """−ln E exp(−g), where |X_T|² is a noncentral χ²: a Poisson mixture of central ones."""
    terms = np.arange(400)
    squares = 2 * left * chi2.ppf((np.arange(2000)[:, None] + 0.5) / 2000, x.shape[1] + 2 * terms)
    weights = poisson.pmf(terms, np.sum(x**2, axis=1, keepdims=True) / (4 * left))
    return -np.log(weights @ np.mean(2 / (1 + squares), axis=0))


def lq_value(g, x, T, lam=1.0, sigma=2**0.5):
    """The Riccati solution for g = xᵀAx."""
    a, axes = np.linalg.eigh(jax.hessian(g)(jnp.zeros(x.shape[-1])) / 2)
    shrink = 1 + 2 * lam * sigma**2 * T * a
    return jnp.sum(a * (x @ axes) ** 2 / shrink + jnp.log(shrink) / (2 * lam), axis=-1)


@pytest.mark.parametrize("name", ["hjb", "lq_control"])
def test_u_halfway(name):
    problem = fb.problems.CATALOGUE[name]().problem
    solution = fb.solve(problem, KEY, 4096, 32)
    paths = solution.paths(jax.random.key(1), 1000)
    middle = np.argmin(np.abs(paths.t - 0.5))
    t, x = float(paths.t[middle]), np.asarray(paths.x[middle])
    exact = hjb_value(x, 1 - t) if name == "hjb" else lq_value(problem.g, x, 1 - t)
    error = np.linalg.norm(solution.u(t, x) - exact) / np.linalg.norm(exact)
    print(f"{name}: u is off by {error:.2%}")
    assert error <= 0.01


def test_derivatives_of_lq_control():
    problem = fb.problems.lq_control().problem

    def value(x0, T, lam, sigma):
        changed = problem.replace(f=lambda t, x, y, z: -lam / 2 * z @ z, x0=x0, T=T, sigma=sigma)
        solution = fb.solve(changed, KEY, 16384, 32)
        return solution.y0, solution.grad0

    parameters = problem.x0, 1.0, 1.0, 2**0.5
    found, grad0 = jax.jit(jax.grad(value, range(4), has_aux=True))(*parameters)
    exact = jax.grad(lq_value, range(1, 5))(problem.g, *parameters)
    pairs = zip((*found, grad0), (*exact, exact[0]), strict=True)
    errors = [float(np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in pairs]
    print("errors in x0, T, lam, sigma and grad0:", errors)
    assert max(errors[:4]) <= 0.02 and errors[4] <= 0.03


def test_a_bermudan_max_call():
    entry = fb.problems.max_call(d=5)
    solution, (middle, half, _) = fb.solve(entry.problem, KEY, 16384, 36), entry.reference
    assert solution.y0 == approx(middle, abs=half + 3e-3 * middle)
    assert solution.lower <= middle + half and middle - half <= solution.upper
    assert solution.upper <= 1.02 * solution.lower


def test_a_front_far_narrower_than_the_cloud_is_right_or_flagged():
    entry = fb.problems.burgers(d=10_000, T=0.3)
    solution = fb.solve(entry.problem, KEY, 128, 16, throw=False)
    if solution.ok:
        assert_right(solution, entry.reference.value, tight=np.inf)
    else:
        assert np.isnan(solution.y0)
