"""A user's sines and cosines keep their values and derivatives, and are computed once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfbsde as fb
from jaxfbsde.equation.problem import lowered

pytestmark = pytest.mark.usefixtures("float64")

X = np.array([0.7, -0.4, 1e4, 0.0])


def held(g):
    return lowered(fb.Problem(lambda t, x, y, z: 0.0, g, X, 1.0)).g


def test_values_and_two_derivatives():
    g = held(lambda x: jnp.sum(jnp.sin(x) + 2 * jnp.cos(x)))
    np.testing.assert_allclose(jax.jit(lambda x: g(x))(X), np.sum(np.sin(X) + 2 * np.cos(X)))
    np.testing.assert_allclose(jax.jit(jax.grad(g))(X), np.cos(X) - 2 * np.sin(X))
    np.testing.assert_allclose(jax.jit(jax.hessian(g))(X), -np.diag(np.sin(X) + 2 * np.cos(X)))


def test_complex_arguments():
    g = held(lambda x: jnp.sum(jnp.cos(jax.lax.complex(0 * x[:2], x[:2])).real))
    np.testing.assert_allclose(jax.jit(jax.grad(g))(X)[:2], np.sinh(X[:2]))


def test_many_readers_share_one_cosine():
    g = held(lambda x: jnp.sum(jnp.sin(x)))

    def readers(x):
        slope = jax.vmap(jax.grad(g))(x)
        return slope * x, jnp.where(slope > 0, slope, x), slope + x

    compiled = jax.jit(readers).lower(np.stack(8 * [X])).compile().as_text()
    assert compiled.count(" cosine(") == 1
