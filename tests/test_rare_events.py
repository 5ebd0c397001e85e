"""What no plain path meets is in the answer and in its bar."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right
from scipy.integrate import quad
from scipy.special import ndtr

import jaxfbsde as fb
from jaxfbsde.correction.mixture import mixture_for, with_shifted
from jaxfbsde.equation.lowering import solvable
from jaxfbsde.noise import Stream, normals, seed_of
from jaxfbsde.plan.design_points import design_points

D = 12


def along(x):
    return jnp.sum(x) / D**0.5


def jackpot(level=5.0):
    """A common payoff, and a prize that doubles its mean."""
    prize = float(1 / ndtr(-level))
    return fb.Problem(
        lambda t, x, y, z: 0.0,
        lambda x: 1 + x[0] + jnp.where(along(x) > level, prize, 0),
        jnp.zeros(D),
        1.0,
    )


def test_a_rare_prize_on_top_of_a_common_payoff():
    assert_right(fb.solve(jackpot(), KEY, 2048, 8), 2, 0.3)


def test_one_leap_to_the_end_sees_it_too():
    assert_right(fb.solve_to(jackpot(), KEY, rtol=0.03), 2, 0.03)


def test_a_rare_source():
    def f(t, x, y, z):
        return jax.nn.relu(along(x) - 4.5)

    def mean_excess(t):
        return t**0.5 * np.exp(-(4.5**2) / 2 / t) / (2 * np.pi) ** 0.5 - 4.5 * ndtr(-4.5 / t**0.5)

    solution = fb.solve(fb.Problem(f, lambda x: 0.0, jnp.zeros(D), 1.0), KEY, 2048, 32)
    assert_right(solution, quad(mean_excess, 0, 1, epsabs=1e-14)[0], 0.6)


def test_a_rare_wall():
    wall = fb.Absorbing(lambda x: 5 - along(x), 1.0)
    problem = fb.Problem(lambda t, x, y, z: 0.0, lambda x: 0.0, jnp.zeros(D), 1.0, boundary=wall)
    assert_right(fb.solve(problem, KEY, 4096, 16), 2 * ndtr(-5), 0.6)


def test_the_bar_is_never_zero():
    problem = fb.Problem(lambda t, x, y, z: 0.0, lambda x: jax.nn.relu(x[0] - 30), 0.0, 1.0)
    assert fb.solve(problem, KEY, 256, 4).error > 0


def test_the_design_point_of_a_plane_is_its_foot():
    noise, shares = design_points(solvable(jackpot(4.0)), seed_of(KEY))
    np.testing.assert_allclose(noise, 4 / noise[0].size ** 0.5, rtol=1e-3)
    assert shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_the_weights_restore_the_plain_law(seed):
    """On uneven blocks, one of which is empty."""
    edges = jnp.array([0, 0.1, 0.1, 0.45, 1])
    points = design_points(solvable(jackpot(4.0)), seed_of(KEY))
    mixture, plain = mixture_for(points, edges, np.ones(D, bool)), 2**14
    paths, seed = jnp.arange(with_shifted(plain)), seed_of(jax.random.key(seed))
    noise = normals(seed, Stream.FRESH, paths, 0, 4 * D, jnp.float32).reshape(4, -1, D)
    noise += mixture.shifts(seed, paths, plain)
    weights = np.asarray(mixture.weights(noise, paths < plain, plain), float)
    end = np.asarray(jax.vmap(along)(jnp.tensordot(jnp.sqrt(jnp.diff(edges)), noise, 1)), float)
    for sample, mean in (1, 1), (end**2, 1), (end > 4, ndtr(-4)):
        terms = weights * sample
        assert abs(terms.mean() - mean) < 4 * terms.std() / len(terms) ** 0.5


def test_a_rare_prize_that_a_cautious_driver_ignores():
    """To first order it is worth 1, but exp(−g) does not notice it."""
    problem = jackpot().replace(f=lambda t, x, y, z: -z @ z / 2)
    assert_right(fb.solve(problem, KEY, 1024, 8), 0.5, np.inf)
