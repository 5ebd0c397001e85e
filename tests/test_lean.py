"""A lean model serves where it meets the goal of a whole one, and gives way where it does not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right

import jaxfbsde as fb
from jaxfbsde.plan.pilot import _follows_line_and_radius

D = 24
LINE = np.random.default_rng(0).normal(size=D) / D**0.5


def wave(height=0.3):
    """g is a wave along one line."""
    line = jnp.asarray(LINE)

    def g(x):
        return height * jnp.sin(line @ x + 1)

    return fb.Problem(lambda t, x, y, z: -z @ z / 2, g, np.zeros(D), 1.0)


def value(height=0.3):
    """By Cole and Hopf's transform, and quadrature."""
    s, weights = np.polynomial.hermite_e.hermegauss(60)
    payoffs = height * np.sin(np.linalg.norm(LINE) * s + 1)
    return -np.log(np.average(np.exp(-payoffs), weights=weights))


def is_lean(solution):
    return solution._field.model.basis.is_lean


def test_it_solves_a_simple_problem_and_is_saved_whole(tmp_path):
    solution = fb.solve(wave(), KEY, 1024, 16)
    assert is_lean(solution)
    assert_right(solution, value(), 0.01)
    fb.save(solution, tmp_path / "lean.npz")
    loaded, x = fb.load(tmp_path / "lean.npz", wave()), 0.3 * LINE
    assert loaded.u(0.5, x, warn=False) == solution.u(0.5, x, warn=False)


@pytest.mark.slow
def test_it_gives_way_to_a_strong_drift(monkeypatch):
    monkeypatch.setattr(fb.local.lean, "suits", lambda empty: np.True_)
    solution = fb.solve(wave(2.5), KEY, 512, 16)
    assert not is_lean(solution)
    assert_right(solution, value(2.5), 0.05)


@pytest.mark.slow
def test_it_is_the_same_under_jit(float64):
    def found(problem):
        solution = fb.solve(problem, KEY, 512, 8)
        return solution.y0, solution.error, solution.grad0

    assert is_lean(fb.solve(wave(), KEY, 512, 8))
    for apart, whole in zip(found(wave()), eqx.filter_jit(found)(wave()), strict=True):
        np.testing.assert_allclose(apart, whole, rtol=1e-5)


@pytest.mark.parametrize(
    "g, is_simple",
    [
        (lambda x: jnp.log1p(x @ x), True),
        (lambda x: jnp.tanh(x @ LINE.astype(x.dtype)), True),
        (lambda x: jnp.sum((x - 1) ** 2), True),
        (lambda x: jnp.sum(jnp.sin(x)), False),
        (lambda x: x[0] * x[1], False),
    ],
)
def test_the_pilot_tells_a_simple_g(g, is_simple):
    x = jax.random.normal(KEY, (256, D))
    assert _follows_line_and_radius(x, jax.vmap(jax.grad(g))(x)) == is_simple
