"""Stratified paths are Brownian motions, and their groups measure the error of their mean."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxfbsde as fb
from jaxfbsde.correction.strata import grouped_moments, layout, scrambled_normals
from jaxfbsde.noise import seed_of
from jaxfbsde.plan.grid import Grid
from tests.common import KEY, assert_right


@pytest.mark.parametrize("N", [1, 3, 8, 21])
def test_the_increments_are_independent_standard_normals(N):
    B, times = 20_000, jnp.linspace(0, 1, N + 1) ** 2
    driving, grid = np.ones(2, bool), Grid(times, None, jnp.int32(N))
    strata = layout(jnp.array([3.0, -4.0]), grid, None, driving)
    bridges = strata.bridges(seed_of(KEY), jnp.arange(B), B, driving)

    def step(rest, at):
        noise, rest = bridges.step(times, *at, rest)
        return rest, noise

    plain = jax.random.normal(KEY, (N, B, 2))
    noise = np.asarray(jax.lax.scan(step, jnp.zeros((B, 2)), (jnp.arange(1, N + 1), plain))[1])
    columns = noise.transpose(1, 0, 2).reshape(B, -1)
    np.testing.assert_allclose(columns.T @ columns / B, np.eye(2 * N), atol=5 * (2 / B) ** 0.5)
    ends = np.sqrt(np.diff(times)) @ (noise @ [0.6, -0.8])
    assert abs(ends.mean()) < 0.1 / B**0.5


def test_each_group_has_one_point_in_every_stratum():
    points = scrambled_normals(seed_of(KEY), jnp.arange(32 * 64), jnp.float32)
    strata = np.floor(64 * norm.cdf(points)).reshape(64, 32, 8)
    assert np.mean(np.sort(strata, axis=0) == np.arange(64)[:, None, None]) > 0.999
    assert len(np.unique(points[:, 0])) > 2040


@pytest.mark.parametrize("is_even", [True, False])
def test_the_groups_cover_the_truth(is_even):
    def estimate(key):
        points = scrambled_normals(seed_of(key), jnp.arange(2000), jnp.float32)[:, 0]
        points = points if is_even else jax.random.normal(key, points.shape)
        sample = jnp.where(points > 0.3, 1.0, 0.0)
        found = grouped_moments(sample, jnp.ones(sample.shape, bool))
        return found.mean - norm.sf(0.3), found.half_width

    errors, bars = jax.jit(jax.vmap(estimate))(jax.random.split(KEY, 400))
    assert np.mean(np.abs(errors) <= bars) > 0.95 - 3 * (0.95 * 0.05 / 400) ** 0.5
    assert np.median(bars) < 3 * errors.std()
    plain = (norm.sf(0.3) * norm.cdf(0.3) / 2000) ** 0.5
    assert (errors.std() < plain / 3) == is_even


@pytest.mark.slow
def test_a_jump_along_one_direction_gets_a_tight_bar():
    """A path deviates by 15% of u, so this many plain ones would leave a bar of 1.6e-3."""
    entry, scheme = fb.problems.digital(d=1), fb.LocalRegression(fit_particles=1024)
    solution = fb.solve(entry.problem, KEY, 32768, 32, scheme=scheme)
    print(solution.error / entry.reference.value)
    assert_right(solution, entry.reference.value, 0.65 * 1.6e-3)
