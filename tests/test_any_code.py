"""Any JAX code in a user's function gives a result, or an error that names it. Nothing hangs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, approx, assert_right
from jax import lax
from jax.scipy.special import log_ndtr

import jaxfbsde as fb

X = jnp.array([0.7, -0.4, 1.3])


def on_host(fn, value):
    shape = jax.ShapeDtypeStruct(value.shape, value.dtype)
    return jax.pure_callback(lambda v: fn(np.asarray(v)), shape, value)


@jax.custom_jvp
def host_cos(x):
    return on_host(np.cos, x)


host_cos.defjvp(lambda p, t: (host_cos(*p), -on_host(np.sin, *p) * t[0]))
reversed_sin = jax.custom_vjp(lambda x: jnp.sin(x))
reversed_sin.defvjp(lambda x: (reversed_sin(x), x), lambda x, ct: (jnp.cos(x) * ct,))
host_flip = jax.custom_vjp(lambda x: x[::-1])
host_flip.defvjp(lambda x: (x[::-1], None), lambda _, ct: (on_host(np.flip, ct),))


def matrix(x):
    return jnp.diag(2 + jnp.arange(3.0)) + jnp.outer(jnp.sin(x), jnp.sin(x))


def halved(x):
    return lax.while_loop(lambda v: v @ v > 1, lambda v: v / 2, x)


CODE = {
    "scan": lambda x: lax.scan(lambda s, v: (s * v + x[0], s), x[1], x, reverse=True)[1],
    "switch": lambda x: lax.switch(jnp.argmax(x), [jnp.sin, jnp.cos, lambda v: v * x], x),
    "library rules": lambda x: jax.nn.softplus(x) * log_ndtr(x) + jax.nn.relu(x),
    "reverse rule": lambda x: reversed_sin(x * x),
    "cholesky": lambda x: jnp.linalg.cholesky(matrix(x)) @ x,
    "solve": lambda x: jnp.linalg.solve(matrix(x), x),
    "eigh": lambda x: jnp.linalg.eigvalsh(matrix(x)),
    "svd and qr": lambda x: jnp.linalg.pinv(matrix(x)) @ jnp.linalg.qr(matrix(x))[1][0],
    "determinant": lambda x: jnp.linalg.slogdet(matrix(x))[1] * x,
    "cg": lambda x: jax.scipy.sparse.linalg.cg(matrix(x), x)[0],
    "sort and interp": lambda x: jnp.interp(jnp.sort(x), jnp.arange(-2.0, 3), jnp.arange(5.0) ** 2),
    "random": lambda x: x**2 * jax.random.normal(KEY, x.shape),
}


def held(fn):
    return fb.Problem(lambda t, x, y, z: 0.0, lambda x: jnp.sum(fn(x) ** 2), X, 1.0).g


@pytest.mark.parametrize("name", CODE)
def test_a_held_function_has_the_derivatives_of_the_original(name):
    def orders(fn):
        slope = jax.grad(fn)
        each = jax.vmap(lambda x: (fn(x), slope(x), jax.grad(lambda x: slope(x) @ X)(x)))
        return jax.jit(each).lower(points := jnp.stack([X, X**2])), points

    (ours, points), (theirs, _) = orders(held(CODE[name])), orders(held(CODE[name])._function)
    for a, b in zip(ours.compile()(points), theirs.compile()(points), strict=True):
        np.testing.assert_allclose(a, b, rtol=2e-4, atol=2e-4)
    assert not batched_lapack_calls(ours)


def test_a_reverse_rule_that_calls_back_serves_in_forward_mode():
    np.testing.assert_allclose(
        jax.jacfwd(held(lambda x: X * host_flip(x)))(X), 2 * X[::-1] ** 2 * X, rtol=1e-6
    )


def batched_lapack_calls(lowered):
    """These can deadlock XLA's threads, up to the version that mends it."""
    calls = re.findall(r"@lapack_\w+\(.*num_batch_dims = \"[1-9].*", lowered.as_text())
    return calls if jax.__version_info__ < (0, 12, 1) else []


def test_the_check_for_batched_calls_sees_one():
    traced = jax.jit(jax.vmap(CODE["cholesky"])).trace(jnp.ones((2, 3)))
    lowered = traced.lower(lowering_platforms=("cpu",))
    assert bool(batched_lapack_calls(lowered)) == (jax.__version_info__ < (0, 12, 1))


@pytest.mark.parametrize("scheme", [fb.LocalRegression(), fb.EnsembleMean()], ids=type)
@pytest.mark.heavy
def test_no_batch_reaches_lapack_under_vmap_and_grad(scheme):
    def value(scale):
        def sigma(t, x):
            return jnp.linalg.cholesky(scale * (jnp.eye(len(x)) + jnp.outer(x, x)))

        problem = fb.Problem(lambda t, x, y, z: z[0], jnp.sum, np.zeros(16), 1.0, sigma=sigma)
        return fb.solve(problem, KEY, 16, 2, scheme=scheme).y0

    lowered = jax.jit(jax.vmap(jax.grad(value))).lower(jnp.ones(2))
    assert "lapack" in lowered.as_text() and not batched_lapack_calls(lowered)


@pytest.mark.slow
def test_a_cholesky_factor_inside_sigma():
    def sigma(t, x):
        return jnp.linalg.cholesky(jnp.eye(16) + jnp.outer(x, x) / 16)

    # E|X|² has the slope 16 + E|X|²/16.
    problem = fb.Problem(lambda t, x, y, z: 0.0, lambda x: x @ x, np.zeros(16), 1.0, sigma=sigma)
    assert_right(fb.solve(problem, KEY, 512, 8), 256 * np.expm1(1 / 16), 0.02)


@pytest.mark.slow
def test_rules_that_call_back_or_serve_reverse_mode_only():
    problem = fb.Problem(
        lambda t, x, y, z: -y,
        lambda x: host_cos(x[0]),
        0.3,
        1.0,
        mu=lambda t, x: 0 * reversed_sin(x),
    )
    assert_right(fb.solve(problem, KEY, 1024, 4), np.cos(0.3) * np.exp(-1.5), 0.1)


@pytest.mark.parametrize(
    "code, remedy", [(halved, "lax.scan"), (lambda x: on_host(np.negative, x), "jax.custom_jvp")]
)
@pytest.mark.parametrize("name", ["f", "mu", "sigma", "step"])
def test_what_cannot_be_differentiated_is_named(name, code, remedy):
    functions = {
        "f": lambda t, x, y, z: code(z)[0],
        "mu": lambda t, x: code(x),
        "sigma": lambda t, x: code(x),
        "step": lambda t, x, dt, dw: code(x) + dw,
    }
    arguments = {"f": lambda t, x, y, z: 0.0, "g": jnp.sum, "x0": X, "T": 1.0}
    with pytest.raises(TypeError, match=f"^{name} must be differentiable.*{remedy}"):
        fb.solve(fb.Problem(**arguments | {name: functions[name]}), KEY, 16, 2)


@pytest.mark.parametrize("code", [halved, lambda x: on_host(lambda v: v / 2, x)])
def test_the_papers_scheme_needs_no_derivative_of_the_drift(code):
    def value(x0):
        problem = fb.Problem(lambda t, x, y, z: 0.0, jnp.sum, x0, 1.0, lambda t, x: code(x), 0.0)
        return fb.solve(problem, KEY, 2, 1, scheme=fb.EnsembleMean()).y0

    assert value(1.5) == approx(2.25)
    with pytest.raises(NotImplementedError, match="^mu uses"):
        jax.grad(value)(1.5)
