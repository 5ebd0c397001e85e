"""The fresh pass measures a wrong level at every time, and the solution is rid of it."""

import jax
import jax.numpy as jnp
import numpy as np
from common import KEY

import jaxfbsde as fb
from jaxfbsde import pipeline

RATE, N = 0.8, 16


def test_a_planted_error_of_level_is_taken_off(monkeypatch):
    fit = pipeline.fit

    def spoilt(*args):
        fitted = fit(*args)
        return fitted._replace(model=fitted.model.raised(jnp.cos(5 * fitted.model.times)[:, None]))

    spoilt.ahead = fit.ahead
    monkeypatch.setattr(pipeline, "fit", spoilt)
    problem = fb.Problem(lambda t, x, y, z: RATE * y, lambda x: x @ x, jnp.ones(2), 1.0)
    solution = fb.solve(problem, KEY, 256, N)
    paths = solution.paths(jax.random.key(1), 100)
    left = 1 - np.asarray(paths.t)[:, None]
    exact = np.exp(RATE * left) * (np.sum(np.square(paths.x), axis=-1) + 2 * left)
    assert np.max(np.abs(np.mean(paths.y - exact, axis=1))) < 0.03
