"""The forward step: substeps, their damping, and the square-root models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfbsde as fb
from jaxfbsde.equation.problem import dynamics_of, lowered
from jaxfbsde.equation.transition import Increments, Resolution, Transition
from jaxfbsde.noise import Stream, seed_of
from jaxfbsde.plan.substeps import resolve
from jaxfbsde.runtime.loops import repeat
from tests.common import KEY

PATHS = 40_000


def linear(x0=1.0, T=1.0, **dynamics):
    return lowered(fb.Problem(lambda t, x, y, z: 0.0, lambda x: x[0], x0, T, **dynamics))


def assert_mean(sample, truth, bias=0.0):
    sample = np.asarray(sample, np.float64)
    assert abs(sample.mean() - truth) <= 4 * sample.std() / len(sample) ** 0.5 + bias


def increments(dt, q=1):
    return dt**0.5 * jax.random.normal(KEY, (PATHS, q))


@pytest.mark.parametrize("count", [0, 1, 7, 8, 21])
def test_a_loop_of_unknown_length_has_the_derivative_of_a_plain_one(count):
    def step(rate, i, x):
        return jnp.sin(rate * x + 0.1 * jnp.asarray(i, x.dtype))

    def plainly(rate, x):
        for i in range(count):
            x = step(rate, i, x)
        return x

    found = jax.grad(lambda rate, x: repeat(step, jnp.int32(count), rate, x), (0, 1))
    point = jnp.float32(1.3), jnp.float32(0.4)
    np.testing.assert_allclose(found(*point), jax.grad(plainly, (0, 1))(*point), rtol=1e-4)


def test_substeps_follow_a_brownian_bridge():
    """∫W dt has the variance 1/3, of which the bridge holds 1/12."""
    problem = linear([0.0, 0.0], mu=lambda t, x: jnp.array([0.0, x[0]]), sigma=[[1.0], [0.0]])
    transition, dw = (
        Transition(problem, Resolution(jnp.int32(16), None), seed_of(KEY), Stream.FRESH),
        increments(1.0),
    )
    advance = jax.vmap(transition, (0, None, None, None, None, 0))
    x = advance(jnp.arange(PATHS), jnp.int32(0), 0 * problem.T, problem.x0, problem.T, dw)
    np.testing.assert_allclose(x[:, 0], dw[:, 0], atol=1e-5)
    assert_mean((x[:, 1] - dw[:, 0] / 2) ** 2, 1 / 12, bias=1 / (12 * 16**2))


def test_a_coarse_walk_takes_the_noise_of_the_fine_one():
    problem = linear(mu=0.0, sigma=lambda t, x: 0.5 * x)
    transition = Transition(problem, Resolution(jnp.int32(64), None), seed_of(KEY), Stream.FRESH)
    lengths, dw, zero = jnp.full(2, 0.5), jnp.array([[0.9], [-0.4]]), jnp.int32(0)
    both = Increments(zero, zero, jnp.int32(2), lengths, dw)
    found = transition.diffuse(both, 0 * problem.T, problem.x0, jnp.zeros(1))
    np.testing.assert_allclose(found.x, np.exp(0.5 * 0.5 - 0.125), rtol=0.05)
    np.testing.assert_allclose(found.shock, found.x - problem.x0, atol=1e-5)


@pytest.mark.parametrize("mu", [lambda t, x: -1e5 * x, lambda t, x: -(x**5)])
def test_a_substep_decays_under_a_stiff_or_superlinear_drift(mu):
    substep = dynamics_of(linear(mu=mu)).substep
    x = jnp.array([[-300.0], [3.0], [40.0]])
    moved = jax.vmap(lambda x: substep(jnp.float32(0), x, jnp.float32(0.1), jnp.zeros(1)))(x)
    assert np.all(np.abs(moved) <= 0.6 * np.abs(x))


def test_only_dynamics_that_need_substeps_get_them():
    def found(**dynamics):
        substeps, is_rough = resolve(linear(**dynamics), seed_of(KEY))
        return int(substeps), bool(is_rough)

    assert found(mu=lambda t, x: -x) == (1, False)
    stiff, is_rough = found(mu=lambda t, x: -200 * x)
    assert stiff * 8 >= 200 and not is_rough
    frozen, is_rough = found(sigma=lambda t, x: jnp.where(x > 0.5, 1.0, 0.0))
    assert frozen > 1 and is_rough


@pytest.mark.parametrize(("x0", "volatility"), [(0.05, 0.5), (0.0, 0.5), (0.05, 0.05)])
def test_a_square_root_step_has_the_exact_mean_and_variance(x0, volatility):
    rate, mean, dt = 0.4, 0.1, 0.5
    step = jax.vmap(fb.CoxIngersollRoss(rate, mean, volatility).step, (None, None, 0))
    x = step(jnp.array([x0]), jnp.float32(dt), increments(dt))[:, 0]
    kept = np.exp(-rate * dt)
    expected = mean + (x0 - mean) * kept
    variance = volatility**2 * (1 - kept) / rate * (x0 * kept + mean * (1 - kept) / 2)
    assert x.min() >= 0
    assert_mean(x, expected)
    assert_mean((np.asarray(x) - expected) ** 2, variance)


def test_heston_paths_price_a_call_without_fellers_condition():
    problem = linear([100.0, 0.04], forward=fb.Heston(0.0, 0.5, 0.04, 1.0, 0.1))
    price = fb.forward_paths(problem, KEY, 4 * PATHS, 16).x[-1, :, 0]
    assert_mean(price, 100)
    assert_mean(jnp.maximum(100 - price, 0), 5.5312)  # by Fourier inversion, and parity


def test_heston_without_volatility_of_variance_is_lognormal():
    step = fb.Heston(0.05, 2.0, 0.04, 0.0, -0.7).step
    x = jax.vmap(step, (None, None, 0))(jnp.array([1.0, 0.04]), jnp.float32(1), increments(1.0, 2))
    assert_mean(x[:, 0], np.exp(0.05))
    assert_mean((jnp.log(x[:, 0]) - 0.03) ** 2, 0.04)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fb.CoxIngersollRoss(1.0, -0.1, 0.2), "mean must not be negative"),
        (lambda: linear(-0.1, forward=fb.CoxIngersollRoss(1.0, 0.1, 0.2)), "x0 must not be neg"),
        (lambda: fb.Heston(0.0, 1.0, 0.1, 0.2, 1.5), "correlation must lie in"),
        (lambda: linear(100.0, forward=fb.Heston(0.0, 1.0, 0.1, 0.2, 0.0)), "their variances"),
        (lambda: linear([1.0, 0.1], forward=fb.Heston([0, 0], 1.0, 0.1, 0.2, 0.0)), "each price"),
    ],
)
def test_a_bad_square_root_model_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_shared_part_of_the_state_counts_once_in_a_derivative():
    def total(rate):
        def walk(x):
            return repeat(lambda c, i, s: (s[0] * c, s[1] + c), jnp.int32(3), rate, (x, 0 * rate))

        x, t = jax.vmap(walk)(jnp.arange(4.0))
        return jnp.sum(x * t)  # 6·rate³ · 3·rate

    assert jax.grad(total)(2.0) == pytest.approx(72 * 2.0**3)
