"""A g that is no sum of plane ridges, and whose shape u keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right

import jaxfbsde as fb

POWERS, VOLATILITY, RATE = np.array([0.1, 0.2, 0.3, 0.1, 0.2]), 0.3, 0.02


def product_of_powers():
    growth = RATE * POWERS.sum() + VOLATILITY**2 * POWERS @ (POWERS - 1) / 2
    problem = fb.Problem(
        lambda t, x, y, z: -RATE * y,
        lambda x: jnp.exp(POWERS @ jnp.log(x)),
        np.ones(5),
        2.0,
        forward=fb.GeometricBrownian(RATE, VOLATILITY, d=5),
    )
    return problem, np.exp(2 * (growth - RATE))


@pytest.mark.parametrize("call", [lambda fn: fn, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_product_of_powers(call):
    problem, truth = product_of_powers()
    assert_right(call(lambda key: fb.solve(problem, key, 1024, 32))(KEY), truth, 1e-3)


def test_a_second_sweep_that_starts_from_g_halves_the_bar():
    problem = product_of_powers()[0]

    def bar(sweeps):
        scheme, keys = fb.LocalRegression(sweeps=sweeps), jax.random.split(KEY, 5)
        return np.median([fb.solve(problem, key, 1024, 32, scheme=scheme).error for key in keys])

    assert bar(2) < bar(1) / 2
