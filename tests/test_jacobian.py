"""The derivatives that the fit spells out, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import jaxfbsde as fb
from jaxfbsde.equation.problem import lowered
from jaxfbsde.local.model import profiles
from jaxfbsde.model.features import Frame, make_basis
from jaxfbsde.model.slice import Ridges
from jaxfbsde.scaling import standardise
from jaxfbsde.local.sweep.jacobian import jacobian_at
from jaxfbsde.regression.loss import Data, Loss
from jaxfbsde.local.sweep.rows import Rows
from jaxfbsde.regression.trend import cloud_of
from jaxfbsde.local.sweep.warp import WarpedG, as_rows
from jaxfbsde.correction.strata import _sobol

pytestmark = pytest.mark.usefixtures("float64")
M, D, K, J = 20, 3, 4, profiles.RIDGE_TERMS


def draws(seed):
    random = np.random.default_rng(seed)
    return lambda *shape: jnp.asarray(random.normal(0, 0.5, shape))


def assert_same(ours, theirs):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)


def test_the_jacobian_of_the_ridges_and_its_transpose():
    draw = draws(0)
    problem = fb.Problem(lambda t, x, y, z: 0.0, lambda x: jnp.cos(x).prod(), np.zeros(D), 1.0)
    basis, x, warp = make_basis(lowered(problem), None, jnp.ones(D), 1.0), draw(M, D), draw(2, D)
    ridges, change = (Ridges(draw(K, D + 2), draw(K, J), draw(2, D) / 4) for _ in range(2))
    weights = Rows(draw(M), draw(D, M))

    @jax.jit
    def both():
        frame = Frame(jnp.zeros(()), standardise(x), jnp.zeros(()))
        g = basis.warped_g(frame, warp, x)
        scaling = standardise(g[0])
        rows = as_rows(g, scaling, 1 / frame.scaling.gain)
        warped = WarpedG(basis, frame, x, warp, scaling, rows)
        data = Data(frame.scaling(x).T, [rows], warped, rows, None)
        jacobian = jacobian_at(data, ridges)
        plain = change._replace(profiles=change.profiles @ profiles.orthonormal_profiles(J))
        forward = jax.jvp(lambda ridges: data.see(ridges).rows, (ridges,), (plain,))[1]
        backward = jax.vjp(jacobian, change)[1](weights)[0]
        return (jacobian(change), jacobian.transposed(weights)), (forward, backward)

    assert_same(*both())


@pytest.mark.parametrize("full", [False, True])
def test_the_transpose_of_the_loss(full):
    draw = draws(1)
    weights = jax.nn.softmax(draw(M))
    loss = Loss(cloud_of(draw(D, M), weights, full), weights, jnp.array(0.3), jnp.array(1.0))
    rows = Rows(draw(M), draw(D, M))
    assert_same(loss.transposed(rows), jax.vjp(loss.rows, rows)[1](rows)[0])


def test_the_terms_and_the_curvature_of_a_profile():
    draw = draws(2)
    a, coefficients, field = 4 * draw(K, M), draw(K, J), draw(K, M)

    def profile(a):
        return profiles.with_slope(coefficients[:, None], a)

    whole, changes = jax.jvp(profile, (a,), (jnp.ones_like(a),))
    assert_same(changes, (whole[1], profiles.curvature(coefficients[:, None], a)))
    terms = profiles.terms(a, J)
    assert_same([jnp.einsum("kj,kjm->km", coefficients, part) for part in terms], whole)
    assert_same(profiles.slope_moments(a, field, J), jnp.einsum("kjm,km->kj", terms[1], field))


def test_the_sobol_points_are_those_of_scipy():
    np.testing.assert_array_equal(_sobol() / 2**10, qmc.Sobol(8, scramble=False).random_base2(10))
