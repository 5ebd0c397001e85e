"""The default scheme on small problems with exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right

import jaxfbsde as fb


def test_hjb_needs_z():
    entry = fb.problems.hjb(lam=10)
    solution = fb.solve(entry.problem, KEY, 256, 8)
    assert_right(solution, entry.reference.value, 3e-3)
    without_z = 4.600226
    assert without_z - solution.y0 > 5 * solution.error


@pytest.mark.heavy
def test_coefficients_that_depend_on_t_and_x_with_a_rectangular_sigma():
    root = jnp.array([[0.6, 0.2, 0.0], [0.1, 0.3, 0.4]])

    def u(t, x):
        return 2 + jnp.sin(x[0] + t) * jnp.exp(-(x[1] ** 2) / 4)

    bare = fb.Problem(
        lambda t, x, y, z: jnp.cos(y) + z[0] * z[2],
        lambda x: u(1.0, x),
        x0=[0.3, -0.2],
        T=1.0,
        mu=lambda t, x: jnp.sin(x[::-1]) - t * x,
        sigma=lambda t, x: (1 + t / 2 + jnp.cos(x[0]) / 4) * root,
    )
    problem = bare.replace(f=lambda t, x, y, z: bare.f(t, x, y, z) - fb.residual(bare, u, t, x))
    assert_right(fb.solve(problem, KEY, 1024, 16), u(0.0, bare.x0), 1e-2)


def test_a_grid_and_features_of_the_users_own():
    def g(x):
        return jnp.sum(x[::2] * x[1::2])

    times = np.linspace(0, 1, 9) ** 2
    problem = fb.Problem(lambda t, x, y, z: -y, g, np.ones(6), 1.0)
    scheme = fb.LocalRegression(features=lambda t, x: x[::2] * x[1::2])
    solution = fb.solve(problem, KEY, 256, 8, scheme=scheme, times=times)
    assert_right(solution, 3 / np.e, 0.05)
    np.testing.assert_allclose(solution.stats["t"], times[:-1])


@pytest.mark.heavy
def test_a_source_with_a_spike_draws_the_steps_to_it():
    entry = fb.problems.hamilton_jacobi(d=50)
    solution = fb.solve(entry.problem, KEY, 128, 32)
    assert_right(solution, 1.0, 2e-2)
    assert solution.stats["t"][8] < 0.1 * entry.problem.T


@pytest.mark.heavy
@pytest.mark.long_running
def test_the_bar_covers_random_problems():
    errors, bars = [], []
    for seed in range(7000, 7040):
        entry = fb.problems.random_problem(seed, d=3)
        solution = fb.solve(entry.problem, jax.random.key(seed), 256, 8, throw=False)
        errors.append(abs(solution.y0 - entry.reference.value) - entry.reference.accuracy)
        bars.append(solution.error)
    assert np.isfinite(bars).all()
    # A true 95% bar misses more than 5 of 40 about once in 70 tries.
    assert np.sum(np.array(errors) > bars) <= 5
