"""Bad input is refused with its name and a remedy, before the solver is compiled."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, approx, control, programs

import jaxfbsde as fb

GOOD = {"f": lambda t, x, y, z: -y, "g": jnp.sum, "x0": [0, 1, 2], "T": 1}
EXERCISE = {"obstacle": lambda t, x: x[0], "exercise_times": [0.25, 0.5, 0.75]}


@pytest.mark.parametrize(
    "change, message",
    [
        ({"f": lambda x, y: y}, r"f must take 4 argument"),
        ({"g": lambda t, x: x[0]}, r"g must take 1 argument"),
        ({"f": 3}, "f must be a function"),
        ({"f": lambda t, x, y, z: z}, "f must return one real scalar"),
        ({"g": lambda x: x}, "g must return one real scalar"),
        ({"g": lambda x: None}, "g must return one real scalar"),
        ({"f": lambda t, x, y, z: np.sin(y)}, "jax.numpy"),
        ({"f": lambda t, x, y, z: math.sin(y)}, "jax.numpy"),
        ({"f": lambda t, x, y, z: y if y > 0 else 0.0}, "jnp.where"),
        ({"g": lambda x: x @ jnp.ones(2)}, r"g\(x\) failed"),
        ({"T": 0}, "T must be positive"),
        ({"T": np.inf}, "T must be finite"),
        ({"T": [1, 2]}, "T must be a scalar"),
        ({"x0": [0, np.nan]}, "x0 must be finite"),
        ({"x0": np.zeros((2, 3))}, "x0 must be one point"),
        ({"x0": []}, "x0 must be one point"),
        ({"x0": "origin"}, "x0 must be a real number"),
        ({"mu": [1, 2]}, "mu must be a scalar or"),
        ({"mu": lambda x: x}, "mu must take 2"),
        ({"sigma": np.ones((2, 3))}, "sigma must be a scalar"),
        ({"sigma": lambda t, x: x[:2]}, "sigma must be a scalar"),
        ({"sigma": 1, "forward": fb.GeometricBrownian(0, 1)}, "one or the others"),
        ({"forward": fb.GeometricBrownian(0, [1, 1])}, "volatility must be a scalar or"),
        ({"step": lambda t, x, dt, dw: x[0]}, "step must return the next state"),
        ({"exercise_times": [0.5]}, "needs an obstacle"),
        (EXERCISE | {"exercise_times": [0.5, 2]}, "must not exceed"),
        (EXERCISE | {"exercise_times": [0.5, 0.2]}, "must increase"),
    ],
)
def test_a_bad_problem(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fb.Problem(**GOOD | change)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"M": 1}, "M must be at least"),
        ({"N": 0}, "N must be at least"),
        ({"M": 100.5}, "M must be a whole number"),
        ({"key": 0}, "jax.random.key"),
        ({"scheme": "paper"}, "scheme must be"),
        ({"problem": fb.problems.hjb(d=2)}, "entry.problem"),
        ({"M": 10**9}, "memory_limit"),
        ({"memory_limit": 1000}, "memory_limit"),
        ({"times": [0, 1]}, r"N \+ 1"),
        ({"times": [0, 0.1, 0.2, 0.3, 0.4]}, "end at T"),
        ({"spread": -1}, "spread must be positive"),
        ({"mesh": "cpu"}, "mesh must be"),
        ({"scheme": fb.LocalRegression(features=lambda t, x: jnp.outer(x, x))}, "features must"),
        ({"problem": control(x0=np.full(5, 1e8))}, "lost in the rounding"),
        ({"problem": fb.Problem(**GOOD | EXERCISE), "N": 3}, "Raise N to at least 4"),
        ({"problem": fb.Problem(**GOOD | EXERCISE), "scheme": fb.EnsembleMean()}, "stopping rule"),
    ],
)
def test_a_bad_solve(change, message, compilations):
    with pytest.raises((TypeError, ValueError), match=message):
        fb.solve(**{"problem": fb.Problem(**GOOD), "key": KEY, "M": 64, "N": 4} | change)
    assert not programs(compilations)


def test_a_misspelt_kernel_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'gaussian'"):
        fb.EnsembleMean(kernel="gausian")


def test_lists_integers_and_numpy_are_ordinary_input():
    problem = fb.Problem(**GOOD, mu=np.array([1, 0, 0]), sigma=[0, 0, 0])
    legacy_key = np.array([0, 7], np.uint32)
    solution = fb.solve(problem, legacy_key, np.int64(4), 1e2, scheme=fb.EnsembleMean())
    assert solution.y0 == approx(4 / 1.01**100, rel=1e-4)
