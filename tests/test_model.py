"""The parts of the model and its fit, against finite differences and dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfbsde as fb
from jaxfbsde.correction.estimate import Tally, confirm, estimate, moments
from jaxfbsde.equation.problem import dynamics_of, lowered
from jaxfbsde.model import profiles
from jaxfbsde.model.features import Basis, Frame
from jaxfbsde.model.slice import evaluate_one
from jaxfbsde.model.transform import Transform, squashed, stretched
from jaxfbsde.regression.start import blank_slice, moved_ridges, moved_trend, moved_warp, resized
from jaxfbsde.regression.trend import cloud_of, form_update
from jaxfbsde.scaling import Scaling

pytestmark = pytest.mark.usefixtures("float64")


def random_slice(seed, particles=64):
    problem = fb.Problem(
        lambda t, x, y, z: jnp.sin(x).sum(), lambda x: jnp.cos(x).prod(), np.ones(3), 1.0
    )
    basis = Basis(lowered(problem), None, jnp.ones(3), jnp.ones(()), Transform(), None)
    random = np.random.default_rng(seed)
    fitted = jax.tree.map(
        lambda a: random.normal(0, 0.2, a.shape), blank_slice(basis, particles, 4)
    )
    form = fitted.trend.form + fitted.trend.form.T
    fitted = fitted._replace(
        frame=Frame(np.float64(0.5), Scaling(np.ones(3), random.uniform(1, 2, 3)), np.float64(0)),
        scaling=fitted.scaling._replace(gain=np.abs(fitted.scaling.gain) + 0.5),
        trend=fitted.trend._replace(form=form),
        is_terminal=np.float64(0),
    )
    return basis, jax.tree.map(jnp.asarray, fitted), random


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_that_of_the_value(seed):
    basis, fitted, random = random_slice(seed)
    x = random.normal(1, 0.5, 3) + 1e-5 * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    values, gradients, _ = jax.vmap(lambda x: evaluate_one(basis, fitted, x))(x)
    np.testing.assert_allclose((values[1:4] - values[4:]) / 2e-5, gradients[0], atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_slice_is_the_same_function_in_a_new_frame(seed):
    basis, fitted, random = random_slice(seed)
    frame = fitted.frame._replace(scaling=Scaling(*(1.05 * part for part in fitted.frame.scaling)))
    scaling = Scaling(*(0.9 * part for part in fitted.scaling))
    ridges = moved_ridges(fitted, frame, scaling, random.normal(size=(3 + len(scaling.gain), 200)))
    ridges = ridges._replace(warp=moved_warp(fitted, frame))
    moved = fitted._replace(
        frame=frame, scaling=scaling, ridges=ridges, trend=moved_trend(fitted, frame)
    )
    x = random.normal(1, 0.4, (50, 3))
    old, new = (
        jax.vmap(lambda x, s=s: evaluate_one(basis, s, x).gradient)(x) for s in (fitted, moved)
    )
    assert np.linalg.norm(new - old) < 0.01 * np.linalg.norm(old)


def test_a_ridge_keeps_its_width_under_a_feature_that_grows_fast():
    _, fitted, random = random_slice(0)
    inputs = random.normal(size=(3 + len(fitted.scaling.gain), 200))
    widths = np.std(fitted.ridges.weights[:, :-1] @ inputs, axis=1)
    fitted = fitted._replace(argument_scaling=Scaling(0 * widths, 1 / widths))
    grown = fitted.scaling._replace(gain=1e-6 * fitted.scaling.gain)
    weights = moved_ridges(fitted, fitted.frame, grown, inputs).weights
    found = np.std(weights[:, :-1] @ inputs, axis=1)
    np.testing.assert_allclose(found, np.maximum(widths, 0.25), rtol=0.05)


def test_a_larger_model_takes_over_a_smaller_one_exactly():
    basis, fitted, random = random_slice(0, particles=4)
    large, x = resized(fitted, blank_slice(basis, 64, 9)), jnp.asarray(random.normal(1, 0.5, 3))
    assert large.trend.form.shape == (3, 3) and fitted.trend.form.shape == (3,)
    np.testing.assert_allclose(*(evaluate_one(basis, s, x).gradient for s in (large, fitted)))


@pytest.mark.parametrize("gain", [1e-6, 1.0, 1e6])
def test_the_transform_is_asinh_and_has_an_inverse(gain):
    v, gain = jnp.array([-1e9, -3.0, -1e-9, 0.0, 1e-3, 1e5]), jnp.asarray(gain)
    found, slope = squashed(v, gain)
    np.testing.assert_allclose(found, np.arcsinh(gain * v) / gain, rtol=1e-12)
    np.testing.assert_allclose(jax.vmap(jax.grad(lambda v: squashed(v, gain)[0]))(v), slope)
    np.testing.assert_allclose(stretched(found, gain), (v, 1 / slope), rtol=1e-9)


def test_profiles_hold_a_wave_a_quartic_and_a_kink():
    s = np.linspace(-3, 3, 301)
    for width, slope in ((1 / 3, np.sin(2 * s)), (1 / 3, s**3), (30, np.sign(s))):
        terms = profiles.term_slopes(width * s, profiles.RIDGE_TERMS).T
        coefficients = np.linalg.lstsq(terms, slope)[0]
        found = profiles.with_slope(jnp.asarray(coefficients), jnp.asarray(width * s))[1]
        assert np.linalg.norm(found - slope) < 0.02 * np.linalg.norm(slope)


@pytest.mark.parametrize("seed", range(3))
def test_the_form_is_the_symmetric_least_squares_fit(seed):
    random = np.random.default_rng(seed)
    s, field = random.normal(size=(3, 3)) @ random.normal(size=(3, 40)), random.normal(size=(3, 40))
    weights = random.dirichlet(np.ones(40))
    form, _ = form_update(
        cloud_of(jnp.asarray(s), jnp.asarray(weights), True), field, jnp.zeros(())
    )
    units = [
        np.outer(a, b) + np.outer(b, a) for i, a in enumerate(np.eye(3)) for b in np.eye(3)[i:]
    ]
    offsets = (s - (s @ weights)[:, None]) * weights**0.5
    design = np.stack([(unit @ offsets).ravel() for unit in units], axis=1)
    found = np.linalg.lstsq(design, (field * weights**0.5).ravel())[0]
    np.testing.assert_allclose(form, np.tensordot(found, units, 1), atol=1e-9)


def test_a_constant_sigma_gets_a_step_of_second_order():
    problem = fb.Problem(lambda t, x, y, z: y, jnp.sum, [1.0], 1.0, mu=lambda t, x: -t * x**2)
    dynamics, errors = dynamics_of(lowered(problem)), []
    for N in (16, 32):
        x = problem.x0
        for t in jnp.arange(N, dtype=float) / N:
            x = dynamics.advance(t, x, jnp.asarray(1 / N), jnp.zeros(1))
        errors.append(x[0] - 2 / 3)
    assert dynamics.order == 2 and 3.5 < errors[0] / errors[1] < 4.5
    assert dynamics_of(lowered(problem.replace(sigma=lambda t, x: x))).order == 1


def test_only_a_bias_that_is_exact_and_clear_of_its_noise_moves_the_answer():
    noise, nothing = np.random.default_rng(0).normal(0, 0.01, 1000), moments(jnp.zeros(9))

    def found(bias, is_exact):
        bias, zero = moments(jnp.asarray(noise - noise.mean() + bias)), jnp.zeros(())
        exact = bias if is_exact else nothing
        answer = estimate(
            Tally(zero + 1, *7 * [nothing], bias, exact, *3 * [zero], jnp.int32(0)), 0.0
        )
        return answer.y0, answer.regression

    np.testing.assert_allclose(found(0.1, True), (1.1, 0.05), rtol=0.01)
    np.testing.assert_allclose(found(0.1, False), (1.0, 0.15), rtol=0.01)
    assert found(3e-4, True) == found(3e-4, False)


def test_two_fits_that_disagree_widen_the_bar():
    noise, nothing = np.random.default_rng(0).normal(0, 0.01, (2, 1000)), moments(jnp.zeros(9))

    def tally(start, sample):
        found, zero = moments(jnp.asarray(sample)), jnp.zeros(())
        return Tally(
            zero + start, found, *3 * [nothing], found, *4 * [nothing], *3 * [zero], jnp.int32(0)
        )

    agreed = estimate(confirm(tally(1, noise[0]), tally(3, noise[1] - 2)), 0.0)
    assert abs(agreed.y0 - 1) < 4 * agreed.stderr < 1e-3 and agreed.regression == 0
    apart = estimate(confirm(tally(1, noise[0]), tally(1, noise[1] + 0.1)), 0.0)
    assert apart.regression > 0.09
