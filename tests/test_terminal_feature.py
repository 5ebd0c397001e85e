"""A g that is no sum of plane ridges, and whose shape u keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right

import jaxfbsde as fb

POWERS, VOLATILITY, RATE = np.array([0.1, 0.2, 0.3, 0.1, 0.2]), 0.3, 0.02


@pytest.mark.parametrize("call", [lambda fn: fn, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_product_of_powers(call):
    problem = fb.Problem(
        lambda t, x, y, z: -RATE * y,
        lambda x: jnp.exp(POWERS @ jnp.log(x)),
        np.ones(5),
        2.0,
        forward=fb.GeometricBrownian(RATE, VOLATILITY, d=5),
    )
    growth = RATE * POWERS.sum() + VOLATILITY**2 * POWERS @ (POWERS - 1) / 2
    solution = call(lambda key: fb.solve(problem, key, 1024, 32))(KEY)
    assert_right(solution, np.exp(2 * (growth - RATE)), 1e-3)
