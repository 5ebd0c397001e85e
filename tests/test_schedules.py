"""A switch, a pulse or a cycle in time never hides between the nodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right
from scipy.stats import kstest

import jaxfbsde as fb
from jaxfbsde.noise import GROUPS, seed_of, stratified

PIECES = 6


def schedule(random, mean, swing):
    """Constants between random dates, or a wave whose period may be that of some grid."""
    dates, levels = np.sort(random.uniform(0, 1, PIECES - 1)), random.uniform(-1, 1, PIECES)
    frequency, phase = random.choice([3.3, 4, 8, 16, 32]), random.choice([0, random.uniform(0, 6)])
    is_wave = float(random.integers(2))

    def at(t, xp=jnp):
        pieces = xp.asarray(levels, t.dtype)[xp.searchsorted(xp.asarray(dates, t.dtype), t)]
        wave = xp.cos(float(2 * np.pi * frequency) * t + float(phase))
        return mean + swing * (is_wave * wave + (1 - is_wave) * pieces)

    return at


@pytest.mark.parametrize("seed", range(10))
def test_random_schedules_of_the_drift_the_noise_and_the_discount(seed):
    random = np.random.default_rng(seed)
    mu, sigma, rate = (schedule(random, *size) for size in [(0.2, 1.0), (0.8, 0.5), (0.3, 0.6)])
    problem = fb.Problem(
        lambda t, x, y, z: -rate(t) * y,
        lambda x: jnp.cos(x[0]) + x[0] ** 2,
        0.5,
        1.0,
        lambda t, x: mu(t),
        lambda t, x: sigma(t),
    )
    t = (np.arange(10**6) + 0.5) / 10**6
    mean, variance = 0.5 + np.mean(mu(t, np)), np.mean(sigma(t, np) ** 2)
    truth = np.cos(mean) * np.exp(-variance / 2) + mean**2 + variance
    solution = fb.solve(problem, jax.random.key(seed), 1024, 16)
    assert_right(solution, np.exp(-np.mean(rate(t, np))) * truth, 0.03)


def test_a_brief_toll_gets_nodes_of_its_own():
    def f(t, x, y, z):
        return jnp.where((t > 0.7) & (t < 0.702), -500 * y, 0.0)

    solution = fb.solve(fb.Problem(f, lambda x: 1 + jnp.sin(x[0]), 0.0, 1.0), KEY, 1024, 16)
    assert_right(solution, np.exp(-1), 5e-3)
    coarsest = np.asarray(solution.stats["t"])[::4]
    assert np.abs(coarsest[:, None] - [0.7, 0.702]).min(axis=0).max() < 1e-6


def test_a_cycle_is_seen_on_a_grid_of_your_own():
    problem = fb.Problem(lambda t, x, y, z: jnp.cos(8 * jnp.pi * t) ** 2, jnp.sum, 0.0, 1.0)
    assert_right(fb.solve(problem, KEY, 1024, 8, times=np.linspace(0, 1, 9)), 0.5, 0.01)


def test_a_seasonal_coupling_in_a_system():
    def f(t, x, y, z):
        return jnp.array([(1 + jnp.cos(32 * jnp.pi * t)) * y[1], 0])

    problem = fb.Problem(f, lambda x: jnp.array([0, 1 + jnp.sin(x[0])]), 0.0, 1.0, equations=2)
    assert_right(fb.solve(problem, KEY, 512, 16), [1, 1], 0.05)


def test_a_price_of_control_that_alternates():
    """The cost of the drift is a²/2 and a²/8 in turn, so it earns ½ and 2."""

    def running(t, x, a):
        return a @ a * jnp.where(16 * t % 1 < 0.5, 1 / 2, 1 / 8)

    problem = fb.ControlProblem(running, jnp.sum, 0.0, 1.0, lambda t, x, a: a, controls=1)
    assert_right(fb.solve(problem, KEY, 512, 16), -1.25, 0.02)


def test_each_group_has_a_path_in_every_stratum():
    paths, seed = jnp.arange(GROUPS * 64), seed_of(KEY)
    draws = np.array([stratified(seed, paths, k, 64, jnp.float32) for k in range(40)])
    strata = np.sort(np.floor(64 * draws).reshape(40, 64, GROUPS), axis=1)
    assert np.all(strata == np.arange(64)[None, :, None])
    assert kstest(draws[:, ::67].ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(draws[:-1].ravel(), draws[1:].ravel())[0, 1]) < 0.02


def test_a_strong_pulse_that_gets_no_node_is_no_success():
    def f(t, x, y, z):
        return jnp.where((t > 0.703) & (t < 0.707), -250 * y, 0.0)

    problem = fb.Problem(f, lambda x: 1 + jnp.sin(x[0]), 0.0, 1.0)
    even = fb.solve(problem, KEY, 4096, 8, times=np.linspace(0, 1, 9), throw=False)
    assert even.status == fb.Status.UNRESOLVED
