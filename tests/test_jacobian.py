"""The derivatives that the fit spells out, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

from jaxfbsde.correction.strata import _sobol
from jaxfbsde.model import profiles
from jaxfbsde.model.slice import Ridges
from jaxfbsde.regression.jacobian import jacobian_at
from jaxfbsde.regression.loss import Data, Rows

pytestmark = pytest.mark.usefixtures("float64")
M, D, K, J = 20, 3, 4, profiles.RIDGE_TERMS


def draws(seed):
    random = np.random.default_rng(seed)
    return lambda *shape: jnp.asarray(random.normal(0, 0.5, shape))


def assert_same(ours, theirs):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)


def test_the_jacobian_of_the_ridges():
    draw = draws(0)
    s = draw(D, M)
    ridges, change = (Ridges(draw(K, D + 2), draw(J, K), draw(2, D) / 4) for _ in range(2))

    def warped_g(warp):
        g = jax.value_and_grad(lambda s: jnp.cos(s + warp[0] * s + warp[1]).prod())
        return Rows(*jax.vmap(g, 1, (0, 1))(s))

    @jax.jit
    def both():
        data = Data(s, [warped_g(0 * ridges.warp)], warped_g, None, None)
        plain = change._replace(profiles=profiles.orthonormal_profiles(J).T @ change.profiles)
        forward = jax.jvp(lambda ridges: data.see(ridges).rows, (ridges,), (plain,))[1]
        return jacobian_at(data, ridges)(change), forward

    assert_same(*both())


def test_the_terms_and_the_curvature_of_a_profile():
    draw = draws(2)
    a, coefficients = 4 * draw(K, M), draw(J, K)

    def profile(a):
        return profiles.with_slope(coefficients[..., None], a)

    whole, changes = jax.jvp(profile, (a,), (jnp.ones_like(a),))
    assert_same(changes, (whole[1], profiles.curvature(coefficients[..., None], a)))
    terms = profiles.terms(a, J)
    assert_same([jnp.einsum("jk,kjm->km", coefficients, part) for part in terms], whole)


def test_the_sobol_points_are_those_of_scipy():
    np.testing.assert_array_equal(_sobol() / 2**10, qmc.Sobol(8, scramble=False).random_base2(10))
