"""The search for the best control, against SciPy and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxfbsde.equation.control import optimum
from jaxfbsde.tracing.structure import curvature_reads, is_quadratic, is_separable

R = (np.eye(3) + 0.4 * np.ones((3, 3))).astype(np.float32)
SLOPES = 2 * np.random.RandomState(0).standard_normal((12, 3)).astype(np.float32)


def box(low=-np.inf, high=np.inf, centre=0.0):
    return optimum.Box(*(jnp.full(3, side, jnp.float32) for side in (low, high, centre, 0.5)))


def search(method, cost, where):
    return jax.jit(jax.vmap(lambda p: method(lambda a: cost(a) + p @ a, where)))(SLOPES)


@pytest.mark.parametrize(
    ("fn", "quadratic", "separable"),
    [
        (lambda a, x: a @ a + x @ (R @ a), True, True),
        (lambda a, x: jnp.sum(jnp.where(x > 0, 1.0, 2.0) * a**2), True, True),
        (lambda a, x: a[0] ** 2 + jnp.square(a[1]) * x[0] + a[2], True, True),
        (lambda a, x: a @ R @ a, True, False),
        (lambda a, x: jnp.sum(a) ** 2, True, False),
        (lambda a, x: a[0] * a[1], True, False),
        (lambda a, x: a @ a[::-1], True, False),
        (lambda a, x: jnp.sum(a**3), False, True),
        (lambda a, x: jnp.abs(a[0]) + a[1] ** 2, False, True),
        (lambda a, x: jnp.sum(jax.nn.relu(a) ** 2), False, True),
        (lambda a, x: (a @ a) ** 2, False, False),
        (lambda a, x: jnp.max(a), False, False),
    ],
)
def test_the_form_of_a_cost(fn, quadratic, separable):
    a = jnp.zeros(3)
    assert (is_quadratic(fn, a, a), is_separable(fn, a, a)) == (quadratic, separable)


def test_a_curvature_that_moves_is_seen():
    a = jnp.zeros(3)
    assert curvature_reads(lambda a, x, p: jnp.sum(x * a**2 + p * a), a, a, a) == [True, False]


@pytest.mark.parametrize(
    ("method", "one"),
    [
        (optimum.of_parabolas, lambda a: a**2),
        (optimum.of_parabolas, lambda a: -(a**2)),
        (optimum.of_parabolas, lambda a: 0 * a),
        (optimum.of_sum, lambda a: abs(a - 0.3)),
        (optimum.of_sum, lambda a: abs(a) + a**2),
        (optimum.of_sum, lambda a: 3 * (a**2 - 1) ** 2),
    ],
)
def test_a_sum_has_the_least_value_on_a_grid(method, one):
    found = search(method, lambda a: jnp.sum(one(a)), box(-1.5, 2.0))
    grid, a = np.linspace(-1.5, 2, 7001), np.asarray(found.a, float)
    least = np.min(one(grid) + SLOPES[..., None] * grid, axis=-1)
    assert found.is_found.all() and (a >= -1.5).all() and (a <= 2).all()
    np.testing.assert_allclose(one(a) + SLOPES * a, least, atol=1e-3)


def test_a_sum_that_is_infinite_on_its_bound():
    found = search(optimum.of_sum, lambda a: jnp.sum(7 * a - jnp.log(a)), box(0.0, centre=0.5))
    np.testing.assert_allclose(found.a, 1 / (7 + SLOPES), rtol=1e-4)


@pytest.mark.parametrize("bound", [0.7, np.inf])
@pytest.mark.parametrize(
    "cost",
    [
        lambda a: a @ R @ a,
        lambda a: (a @ R @ a) ** 2,
        lambda a: (1 + a @ a) ** 0.75 + 50 * (a[0] - a[1]) ** 2,
    ],
)
def test_coupled_controls_match_scipy(cost, bound, full_precision):
    found = search(optimum.of_any, cost, box(-bound, bound))
    assert found.is_found.all()
    for a, p in zip(np.asarray(found.a, float), SLOPES, strict=True):
        best = minimize(lambda a, p=p: cost(a) + p @ a, a * 0, bounds=[(-bound, bound)] * 3)
        assert cost(a) + p @ a == pytest.approx(best.fun, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("method", "cost"),
    [
        (optimum.of_parabolas, lambda a: -a @ a),
        (optimum.of_parabolas, lambda a: 0.0),
        (optimum.of_sum, lambda a: jnp.sum(jnp.abs(a)) / 100),
        (optimum.of_sum, lambda a: jnp.sum(a**3 - a**4)),
        (optimum.of_any, lambda a: a[0] * a[1]),
        (optimum.of_any, lambda a: jnp.log1p(a @ a) / 100),
    ],
)
def test_a_cost_without_a_minimum_is_never_found(method, cost):
    assert not search(method, cost, box()).is_found.any()
