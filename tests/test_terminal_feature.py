"""Whether g leads the model, or ridges that have learnt it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right
from jaxfbsde.local.sweep.lead import Trial, decided

import jaxfbsde as fb

POWERS, VOLATILITY, RATE = np.array([0.1, 0.2, 0.3, 0.1, 0.2]), 0.3, 0.02


def product_of_powers():
    """u is a multiple of g at all times, and g is no sum of plane ridges."""
    problem = fb.Problem(
        lambda t, x, y, z: -RATE * y,
        lambda x: jnp.exp(POWERS @ jnp.log(x)),
        np.ones(5),
        2.0,
        forward=fb.GeometricBrownian(RATE, VOLATILITY, d=5),
    )
    growth = RATE * POWERS.sum() + VOLATILITY**2 * POWERS @ (POWERS - 1) / 2
    return problem, np.exp(2 * (growth - RATE))


def is_lost(u, g, seed):
    x = np.random.default_rng(seed).normal(size=(512, 3))
    values, gradients = jax.vmap(jax.value_and_grad(u))(x)
    trial = Trial(jnp.array(1e-4), jnp.array(False))
    return bool(decided(trial, values, gradients, jax.vmap(jax.grad(g))(x)).is_lost)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_ridges_lose_only_to_a_g_that_keeps_its_shape_and_is_no_ridge(seed, unit):
    def g(x):
        return unit * jnp.prod(jnp.cos(x))

    def ridge(x):
        return unit * jnp.sin(x[0] - 2 * x[1])

    assert is_lost(lambda x: -0.7 * g(x) + unit * (x[0] + 3), g, seed)
    assert not is_lost(lambda x: g(x + 0.1), g, seed)
    assert not is_lost(lambda x: 0.7 * ridge(x), ridge, seed)


def test_a_second_sweep_led_by_g_narrows_the_bar():
    problem, value = product_of_powers()
    led = fb.solve(problem, KEY, 1024, 32)
    once = fb.solve(problem, KEY, 1024, 32, scheme=fb.LocalRegression(sweeps=1))
    assert (led.stats["sweeps"], once.stats["sweeps"]) == (2, 1)
    assert led.stderr < once.stderr / 2
    assert_right(led, value, 1e-4)
    assert_right(once, value, 1e-3)


@pytest.mark.thorough
def test_the_lead_changes_under_jit_too():
    problem, value = product_of_powers()
    led = jax.jit(lambda key: fb.solve(problem, key, 1024, 32))(KEY)
    assert led.stats["sweeps"] == 2
    assert_right(led, value, 1e-4)


@pytest.mark.thorough
def test_only_the_component_that_keeps_its_shape_is_led_by_g():
    entry = fb.problems.xva()
    solution = fb.solve(entry.problem, KEY, 1024, 32)
    gains = solution._field.model.slices.unpack(16).scaling.gain[:, 0]
    assert gains[0] != 0 and gains[1] == 0
    assert np.all(np.abs(solution.y0 - entry.reference.value) < 2 * solution.error)
