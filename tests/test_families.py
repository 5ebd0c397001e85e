"""The six families: their exact solutions against their PDEs, and the solver against those."""

import jax
import numpy as np
import pytest
from common import KEY, approx, assert_right

import jaxfbsde as fb
from benchmarks import different_rates
from benchmarks.families import halfway_errors
from jaxfbsde.problems import FAMILIES, random_problem


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_solves_its_equation(float64, family):
    entry, t, h = FAMILIES[family](d=3, seed=4), 0.4, 0.02
    problem, x = entry.problem, np.asarray(entry.problem.x0) + 0.1
    steps = h * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    values, gradients = entry.solution(t, x + steps)
    np.testing.assert_allclose((values[1:4] - values[4:]) / (2 * h), gradients[0], atol=3e-3)
    later, earlier = (entry.solution(t + dt, x[None])[0][0] for dt in (h / 2, -h / 2))
    terms = [
        (later - earlier) / h,
        np.trace(gradients[1:4] - gradients[4:]) / (4 * h),
        problem.drift(t, x) @ gradients[0],
        problem.f(t, x, values[0], gradients[0]),
    ]
    assert abs(sum(terms)) < 3e-3 * np.abs(terms).sum()
    assert entry.solution(1 - 1e-5, x[None])[0][0] == approx(problem.g(x), abs=2e-3)


def test_the_generator_draws_from_the_families():
    assert random_problem(5, 4, family="chains").reference == FAMILIES["chains"](4, 5).reference
    assert all(random_problem(seed, 2, family="any").solution for seed in range(6))
    with pytest.raises(ValueError, match="ridges, chains"):
        random_problem(0, family="ridge")


def test_two_routes_bracket_different_rates():
    lower, upper = different_rates.gains(2000, 10, seed=0)
    assert (lower <= upper + 1e-12).all() and np.mean(upper - lower) < 2e-3
    value, accuracy, _ = fb.problems.different_rates().reference
    found = different_rates.always_borrowing() + lower.mean()
    assert found == approx(value, abs=accuracy + 4 * lower.std() / len(lower) ** 0.5)


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize(
    "family, d, M, N",
    [
        ("ridges", 20, 4096, 32),
        ("chains", 12, 4096, 32),
        ("mixtures", 10, 65536, 32),
        ("wells", 6, 4096, 64),
    ],
)
def test_the_model_learns_a_family(family, d, M, N):
    entry = FAMILIES[family](d, seed=7)
    solution = fb.solve(entry.problem, KEY, M, N, scheme=fb.LocalRegression(anchors=32))
    assert_right(solution, entry.reference.value, 0.02)
    assert solution.y0 == approx(entry.reference.value, rel=2e-3)
    u, gradient = halfway_errors(entry, solution)
    assert u < 0.02 and gradient < 0.15


@pytest.mark.slow
@pytest.mark.long_running
def test_a_model_led_by_g_follows_the_gradient_in_many_dimensions(tmp_path):
    """The warp must keep pace with the smoothing of g."""
    entry, scheme = FAMILIES["mixtures"](80, seed=3), fb.LocalRegression(fit_particles=2048)
    fb.save(fb.solve(entry.problem, KEY, 2048, 32, scheme=scheme), file := tmp_path / "u.npz")
    u, gradient = halfway_errors(entry, fb.load(file, entry.problem))
    assert u < 0.01 and gradient < 0.1


@pytest.mark.slow
def test_no_feature_competes_with_ridges_that_fit_g():
    """If one does, the bar is over twice this limit. If not, it is under half."""
    entry = fb.problems.hjb()
    assert_right(fb.solve(entry.problem, KEY, 1024, 32), entry.reference.value, 1.5e-4)


@pytest.mark.slow
def test_the_model_holds_on_the_plain_paths_when_the_guide_leads_away():
    entry = FAMILIES["ridges"](12, seed=16)
    u, gradient = halfway_errors(entry, fb.solve(entry.problem, jax.random.key(0), 1024, 32))
    assert u < 0.01 and gradient < 0.1


@pytest.mark.slow
@pytest.mark.long_running
def test_the_bias_of_a_poor_fit_is_taken_off():
    """With 32 particles the fresh pass alone is high by 1%, which is 20 times its noise."""
    entry, poor = FAMILIES["chains"](8, seed=2), fb.LocalRegression(fit_particles=32)
    errors = []
    for key in jax.random.split(KEY, 4):
        solution = fb.solve(entry.problem, key, 2**17, 32, scheme=poor)
        assert_right(solution, entry.reference.value, 0.03)
        errors.append(solution.y0 / entry.reference.value - 1)
    assert abs(np.mean(errors)) < 5e-3  # half of that, and over 4 standard errors of the probes


@pytest.mark.slow
@pytest.mark.long_running
def test_solve_to_grows_a_fit_that_is_too_small():
    entry = FAMILIES["chains"](10, seed=7)
    small = fb.LocalRegression(fit_particles=16)
    solution = fb.solve_to(
        entry.problem, jax.random.key(3), rtol=5e-4, scheme=small, max_seconds=900
    )
    assert_right(solution, entry.reference.value, 5.01e-4)
    assert dict(solution.settings.options)["fit_particles"] > 16
