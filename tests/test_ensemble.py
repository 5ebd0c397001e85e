"""Algorithm 1, against a plain loop and against what theory says of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, approx, slope
from scipy.optimize import brentq

import jaxfbsde as fb

PAPER = fb.EnsembleMean()
KERNELS = {"gaussian": lambda u: np.exp(-(u**2)), "epanechnikov": lambda u: np.maximum(1 - u**2, 0)}


def f(t, x, y, z):
    return y - y**3 - z @ z + t * x[0] + z.sum()


def g(x):
    return 1 / (1 + x @ x / len(x))


def plain_loop(paths, sigma, kernel, bandwidth, ridge):
    times, X = np.asarray(paths.t), np.asarray(paths.x)
    (M, d), y = X.shape[1:], np.array([g(x) for x in X[-1]])
    for t, dt, x in reversed(list(zip(times, np.diff(times), X, strict=False))):
        penalty, new = ridge * x.var(axis=0).sum() / min(M, d), np.empty(M)
        for j in range(M):
            z, distances = np.zeros(d), np.linalg.norm(x - x[j], axis=1)
            if distances.max() > 0:
                w = KERNELS[kernel](distances / (bandwidth * distances.max()))
                design, w = np.column_stack([np.ones(M), x - x[j]]), w / w.sum()
                normal = design.T * w @ design + penalty * np.diag([0] + [1] * d)
                z = sigma * np.linalg.solve(normal, design.T * w @ y)[1:]
            known = (y.mean(), dt, t, x[j], z)
            new[j] = brentq(lambda v, m, h, t, x, z: v - m - h * f(t, x, v, z), -9, 9, known, 1e-14)
        y = new
    return y.mean()


@pytest.mark.parametrize(
    "d, kernel, bandwidth, ridge",
    [(3, "gaussian", 1.0, 1e-4), (40, "gaussian", 1.0, 1e-4), (40, "epanechnikov", 1.5, 0.1)],
)
def test_matches_a_numpy_loop_on_the_same_increments(float64, d, kernel, bandwidth, ridge):
    problem = fb.Problem(f, g, np.full(d, 0.3), 0.5, mu=lambda t, x: -x, sigma=0.7)
    scheme = fb.EnsembleMean(kernel=kernel, bandwidth=bandwidth, ridge=ridge)
    expected = plain_loop(fb.forward_paths(problem, KEY, 16, 5), 0.7, kernel, bandwidth, ridge)
    assert fb.solve(problem, KEY, 16, 5, scheme=scheme).y0 == approx(expected, abs=1e-8)


def test_it_is_of_first_order_in_time(float64):
    problem = fb.Problem(lambda t, x, y, z: y - y**3, lambda x: 0.3, np.zeros(2), 1.0)
    exact, steps = (1 + (1 / 0.09 - 1) * np.exp(-2)) ** -0.5, [20, 40, 80]
    errors = [fb.solve(problem, KEY, 4, N, scheme=PAPER).y0 - exact for N in steps]
    assert slope(steps, errors) == approx(-1, abs=0.05)


def test_its_bar_does_not_claim_to_cover_its_bias():
    entry = fb.problems.hjb(lam=10)
    solution = fb.solve(entry.problem, KEY, 64, 20, scheme=PAPER)
    assert solution.y0 - entry.reference.value > 4 * solution.stderr
    assert solution.error == np.inf and "bias" in solution.advice
    with pytest.raises(ValueError, match="default scheme"):
        solution.u(0.5, np.zeros(100))


def test_newton_stays_inside_the_logarithms_domain():
    def potential(t, x, y, z):
        return 8 * y - jnp.log1p(y) + jnp.log1p(-y)

    problem = fb.Problem(potential, lambda x: 0.9, 0.0, 10.0)
    rest = brentq(lambda y: 8 * y - 2 * np.arctanh(y), 0.5, 1 - 1e-9)
    assert fb.solve(problem, KEY, 4, 100, scheme=PAPER).y0 == approx(rest, abs=1e-5)


def test_derivatives_match_finite_differences(float64):
    def value(x0):
        return fb.solve(fb.Problem(f, g, x0 * jnp.ones(20), 0.5), KEY, 8, 6, scheme=PAPER).y0

    expected = (value(0.3 + 1e-5) - value(0.3 - 1e-5)) / 2e-5
    assert jax.grad(value)(0.3) == approx(expected, rel=1e-4)


def test_segments_change_nothing():
    problem = fb.Problem(f, g, np.zeros(20), 0.5)
    whole, cut = (fb.solve(problem, KEY, 8, 10, scheme=PAPER, segment=s).y0 for s in (None, 3))
    assert cut == approx(whole, abs=1e-5)


def test_backward_step_can_be_called_by_hand():
    problem = fb.Problem(lambda t, x, y, z: -2 * y, g, np.zeros(3), 1.0)
    t, x, *_ = fb.forward_paths(problem, KEY, 8, 2)
    later = jax.vmap(g)(x[2])
    y, info = fb.backward_step(problem, PAPER, later, fb.Step(1, t[1], t[2] - t[1], x[1], x[2]))
    np.testing.assert_allclose(y, later.mean() / 2, rtol=1e-6)
    assert info.status == fb.Status.SUCCESS


def test_progress_goes_to_standard_error(capsys):
    fb.solve(fb.Problem(f, g, 0.0, 0.5), KEY, 8, 10, scheme=PAPER, progress=True)
    jax.effects_barrier()
    printed = capsys.readouterr()
    assert "backward sweep" in printed.err and not printed.out
