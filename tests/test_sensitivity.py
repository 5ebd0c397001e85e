"""Second derivatives of y0, and first derivatives through a jump that moves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, approx, black_scholes, call
from jax.scipy.stats import norm

import jaxfbsde as fb
from jaxfbsde.derivatives.difference import central_difference
from jaxfbsde.noise import bridge, even_normals, seed_of
from jaxfbsde.problems.reductions import binomial_put


@pytest.mark.heavy
def test_gamma_and_vanna_of_a_call():
    def price(spot, volatility):
        return fb.solve(call(spot, volatility=volatility), KEY, 16384, 4).y0

    def exact(spot, volatility):
        return black_scholes(spot, volatility=volatility)

    ours, right = (jax.jit(jax.jacrev(jax.grad(fn), (0, 1))) for fn in (price, exact))
    for spot in (80.0, 100.0, 120.0):
        np.testing.assert_allclose(ours(spot, 0.2), right(spot, 0.2), rtol=0.05)


@pytest.mark.slow
@pytest.mark.long_running
def test_the_hessian_of_a_function_of_y0_in_a_nonlinear_drivers_parameter():
    def cost(x0, lam, T):
        problem = fb.Problem(lambda t, x, y, z: -lam / 2 * z @ z, lambda x: x @ x, x0, T)
        return fb.solve(problem, KEY, 32768, 16).y0  # the entry in λ and T is a small difference

    def exact(x0, lam, T):
        return x0**2 / (1 + 2 * lam * T) + jnp.log(1 + 2 * lam * T) / (2 * lam)

    point = jnp.array([1.5, 0.7, 0.5])
    found, right = (jax.jit(jax.hessian(lambda p, u=u: u(*p) ** 2))(point) for u in (cost, exact))
    np.testing.assert_allclose(found, right, rtol=0.05)


@pytest.mark.slow
def test_the_gamma_of_a_bermudan_put():
    problem = fb.problems.geometric_put(d=1, dates=4).problem
    gamma = jax.jit(jax.hessian(lambda s: fb.solve(problem.replace(x0=s), KEY, 16384, 16).y0))
    up, here, down = (binomial_put(s, 100, 0.05, 0.05, 0.3, 1, dates=4) for s in (105, 100, 95))
    assert gamma(100.0) == approx((up - 2 * here + down) / 25, rel=0.05)


def test_the_papers_scheme_has_higher_derivatives(float64):
    def value(rate):
        problem = fb.Problem(lambda t, x, y, z: -rate * jax.nn.relu(y), lambda x: 1.0, 0.0, 1.0)
        return fb.solve(problem, KEY, 2, 4, scheme=fb.EnsembleMean()).y0

    assert jax.jit(jax.hessian(value))(1.0) == approx(20 / 16 * 1.25**-6, rel=1e-9)


@pytest.mark.slow
def test_a_driver_of_infinite_curvature_where_g_is_flat():
    def value(x0):
        def f(t, x, y, z):
            return -1e-3 * jnp.abs(z[0]) ** 1.5

        return fb.solve(fb.Problem(f, lambda x: jnp.maximum(x[0], 0), x0, 1.0), KEY, 4096, 8).y0

    assert jax.jit(jax.grad(value))(0.3) == approx(norm.cdf(0.3), rel=0.02)


MOMENTS = (np.arange(4000) + 0.5) / 4000


def digital(spot, strike, cash):
    def g(x):
        return jnp.where(x[0] > strike, cash, 0.0)

    problem = fb.Problem(lambda t, x, y, z: 0.0, g, spot, 1.0, forward=fb.GeometricBrownian(0, 0.2))
    return problem, cash * norm.cdf(jnp.log(spot / strike) / 0.2 - 0.1)


def accrual(level, date, *x0):
    """Pays while the sum of the coordinates is above a level, and more until a date."""

    def f(t, x, y, z):
        return jnp.where(x.sum() > level, 1.0, 0.0) + jnp.where(t < date, 0.5, 0.0)

    above = norm.cdf((sum(x0) - level) / np.sqrt(len(x0) * MOMENTS))
    return fb.Problem(f, lambda x: 0.0, jnp.stack(x0), 1.0), jnp.mean(above) + date / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "case, point, M, N",
    [(digital, [100.0, 110, 2], 2**17, 8), (accrual, [1.0, 0.41, 0, 0, 0, 0, 0, 0], 2**14, 32)],
)
@pytest.mark.long_running
def test_a_parameter_that_moves_a_jump(case, point, M, N):
    """A tenth of the digital's paths end near its strike, so its standard error is about 1%."""
    found = jax.jit(jax.grad(lambda p: fb.solve(case(*p)[0], KEY, M, N).y0))(jnp.array(point))
    np.testing.assert_allclose(found, jax.grad(lambda p: case(*p)[1])(jnp.array(point)), rtol=0.05)


@pytest.mark.slow
def test_grad0_sees_a_jump_in_the_source():
    start = jnp.zeros(1)
    solution = fb.solve(accrual(0.3, 0.0, *start)[0], KEY, 4096, 16)
    exact = jax.grad(lambda x: accrual(0.3, 0.0, *x)[1])(start)
    np.testing.assert_allclose(solution.grad0, exact, rtol=0.1)


@pytest.mark.parametrize("step", [0.01, 1.0, 10.0])
def test_a_difference_finds_its_step_or_gives_up(step):
    def estimate(s):
        return jnp.tile(jnp.stack([jnp.exp(s), s**3, jnp.sign(s)]), (4, 1))

    smooth, flat, jump = jnp.mean(central_difference(estimate, jnp.float32(step))[0], axis=0)
    assert smooth == approx(1, rel=0.01) and abs(flat) < 1e-4 * step**2 and np.isnan(jump)


def test_a_bridge_to_evenly_spread_ends_is_brownian():
    M, shares = 40_000, [0.2, 0.5, 1.0]
    rest = ends = even_normals(seed_of(KEY), jnp.arange(M), 10, jnp.float32)
    steps = []
    for share, noise in zip(shares, jax.random.normal(KEY, (3, M, 10)), strict=True):
        step, rest = bridge(noise, rest, share)
        steps.append(step)
    np.testing.assert_allclose(np.tensordot(np.sqrt([0.2, 0.4, 0.4]), steps, 1), ends, atol=1e-5)
    np.testing.assert_allclose(np.cov(np.hstack(steps).T), np.eye(30), atol=4.5 * (2 / M) ** 0.5)
    assert abs(jnp.mean(ends[:, 0])) < 0.1 / M**0.5
