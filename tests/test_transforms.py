"""`jit`, `vmap`, `grad`, `jvp` and `scan` around `solve`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, POINT, approx, black_scholes, call, control, control_value, programs

import jaxfbsde as fb
from jaxfbsde.runtime import workers

PAPER = fb.EnsembleMean()


@pytest.mark.heavy
def test_derivatives_of_a_control_problem():
    def value(*parameters):
        solution = fb.solve(control(*parameters), KEY, 16384, 16)
        return solution.y0, solution.grad0

    parameters = POINT, 1.0, 0.8, 1.2
    found, grad0 = jax.jit(jax.grad(value, range(4), has_aux=True))(*parameters)
    expected = jax.grad(control_value, range(4))(*parameters)
    for a, b in zip(found, expected, strict=True):
        assert np.linalg.norm(a - b) <= 0.02 * np.linalg.norm(b)
    assert np.linalg.norm(grad0 - expected[0]) <= 0.03 * np.linalg.norm(expected[0])


@pytest.mark.heavy
def test_greeks_of_a_call_in_forward_mode():
    def value(parameters):
        solution = fb.solve(call(*parameters), KEY, 16384, 16)
        return solution.y0, solution.grad0

    parameters = jnp.array([105.0, 1.0, 0.05, 0.2])
    found, grad0 = jax.jit(jax.jacfwd(value, has_aux=True))(parameters)
    expected = jax.grad(lambda p: black_scholes(*p))(parameters)
    np.testing.assert_allclose(found, expected, rtol=0.02)
    np.testing.assert_allclose(grad0, expected[:1], rtol=0.03)


@pytest.mark.heavy
def test_a_failed_lane_spoils_no_other():
    def lane(lam, T):
        return fb.solve(control(T=T, lam=lam), KEY, 128, 8)

    batch = jax.jit(jax.vmap(lane))
    mixed = batch(jnp.array([1, np.nan, 1, 0.5]), jnp.array([1.0, 1, -1, 1]))
    clean = batch(jnp.array([1, 1, 1, 0.5]), jnp.ones(4))
    assert mixed.ok.tolist() == [True, False, False, True]
    assert mixed.status[2] == fb.Status.INVALID_INPUT and np.isnan(mixed.y0[1:3]).all()
    np.testing.assert_array_equal(mixed.y0[::3], clean.y0[::3])
    assert abs(mixed.y0[3] - control_value(lam=0.5)) < 2 * mixed.error[3]
    assert "False" in repr(mixed)


@pytest.mark.heavy
def test_a_run_by_stages_agrees_with_the_single_program(monkeypatch, float64):
    monkeypatch.setattr(workers, "cores", lambda: 3)

    def found(problem):
        solution = fb.solve(problem, KEY, 300, 8, batch_size=64)
        return solution.y0, solution.error, solution.grad0

    problem = control(POINT.astype(float))
    for apart, whole in zip(found(problem), eqx.filter_jit(found)(problem), strict=True):
        np.testing.assert_allclose(apart, whole, rtol=1e-6)


@pytest.mark.heavy
def test_new_numbers_and_new_keys_trace_nothing(compilations):
    first = fb.solve(control(), KEY, 1024, 16)
    traced = programs(compilations)
    other = fb.solve(control(POINT + 1, T=0.5, lam=0.3, sigma=2.0), jax.random.key(1), 1024, 16)
    assert programs(compilations) == traced and len(set(traced)) == len(traced)
    assert abs(other.y0 - control_value(POINT + 1, 0.5, 0.3, 2.0)) < 2 * other.error
    assert fb.solve(control(), KEY, 1024, 16).y0 == first.y0


def test_other_sizes_compile_nothing(compilations, capsys):
    fb.solve(control(), KEY, 1024, 16, progress=True)
    settings, truth = dict(jax.config.values), float(control_value())
    compilations.clear()
    for M, N in [(1500, 7), (5000, 24), (300, 32)]:
        solution = fb.solve(control(), KEY, M, N, progress=True)
        assert abs(float(solution.y0) - truth) < 2 * float(solution.error)
    assert not compilations and jax.config.values == settings
    printed = capsys.readouterr()
    assert all(word in printed.err for word in ("compiling", "backward sweep", "fresh paths"))
    assert not printed.out


class Decay(eqx.Module):
    rate: jax.Array

    def __call__(self, t, x, y, z):
        return -self.rate * y


def decayed(f):
    return fb.solve(fb.Problem(f, lambda x: 1.0, 0.0, 1.0), KEY, 4, 10, scheme=PAPER).y0


def test_a_module_is_traced_once_and_differentiated(compilations):
    values = [decayed(Decay(jnp.float32(rate))) for rate in (1, 2, 3)]
    assert compilations.count("jit(_as_one_program)") == 1
    np.testing.assert_allclose(values, np.array([1.1, 1.2, 1.3]) ** -10, rtol=1e-5)
    assert jax.grad(decayed)(Decay(jnp.float32(1))).rate == approx(-(1.1**-11), rel=1e-4)


def test_a_changed_closure_is_seen():
    state = {"rate": 1.0}

    def f(t, x, y, z):
        return -state["rate"] * y

    decayed(f)
    state["rate"] = 2.0
    assert decayed(f) == approx(1.2**-10, rel=1e-5)


@pytest.mark.heavy
def test_gradient_descent_inside_a_scan():
    def loss(rate):
        problem = fb.Problem(Decay(rate), lambda x: 1 + x[0], 0.0, 1.0)
        return (fb.solve(problem, KEY, 64, 4).y0 - 0.5) ** 2

    def descend(rate, _):
        return rate - 1.5 * jax.grad(loss)(rate), None

    assert jax.lax.scan(descend, 0.3, length=15)[0] == approx(np.log(2), abs=0.01)
