"""The references against published digits, and the formulas against their own PDEs."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import approx, black_scholes

import jaxfbsde as fb
from jaxfbsde import problems
from jaxfbsde.problems.reductions import binomial_put


@pytest.mark.parametrize(
    "name, parameters, value",
    [
        ("allen_cahn", {}, 0.0527814),
        ("allen_cahn", {"d": 10, "T": 1}, 0.295696),
        ("allen_cahn", {"d": 10_000, "T": 1}, 0.000339768),
        ("sine_gordon", {"d": 10}, 0.306193),
        ("hjb", {}, 4.590162),
        ("hjb", {"lam": 10}, 4.49293),
        ("barrier_call", {}, 4.397503),
        ("box_exit", {}, 1.527359),
        ("dividend_call", {}, 11.10624),
        ("dividend_call", {"exercise": True}, 11.65645),
        ("merton_put", {}, 3.149026),
        ("merton_put", {"d": 10}, 18.97676),
        ("jump_entropic", {}, 3.575895),
    ],
)
def test_computed_references_match_known_digits(name, parameters, value):
    assert problems.CATALOGUE[name](**parameters).reference.value == approx(value, rel=3e-6)


def sigmoid(s):
    return 1 / (1 + jnp.exp(-s))


SOLUTIONS = {
    "allen_cahn_log": lambda t, x: 0.3 * jnp.cos(jnp.prod(x)) * jnp.exp(jnp.cos(t) - x @ x),
    "burgers": lambda t, x: sigmoid(t + x.mean()),
    "hamilton_jacobi": lambda t, x: (1 + 4 * t) ** -2 * jnp.exp(-x @ x / (1 + 4 * t)),
    "quadratic_gradient": lambda t, x: jnp.sin((1 - t + x @ x / 4) ** 0.4),
    "reaction_diffusion": lambda t, x: 1.6 + jnp.sin(x.sum() / 2) * jnp.exp((t - 1) / 2),
    "barenblatt": lambda t, x: x @ x * jnp.exp(0.21 * (1 - t)),
    "cosine_wave": lambda t, x: jnp.exp((1 - t) / 2) * jnp.cos(x.sum()),
    "fisher_kpp": lambda t, x: sigmoid(5 * (0.5 - t) - 1 - x.sum() / 2**0.5) ** 2,
    "two_mode": lambda t, x: jnp.sin(x[0] + t) * jnp.cos(x[1] - 0.3) + 0.3 * x[0] * x[1] * (1 - t),
}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_an_exact_solution_solves_its_problem(float64, name):
    entry, u = problems.CATALOGUE[name](d=4), SOLUTIONS[name]
    problem, x = entry.problem, jnp.array([0.9, -0.6, 0.7, 1.1])
    assert abs(fb.residual(problem, u, 0.1, x)) < 1e-10
    assert problem.g(x) == approx(u(problem.T, x), abs=1e-12)
    assert entry.reference.value == approx(u(0.0, problem.x0), abs=1e-12)


@pytest.mark.parametrize("name, sigma", [("lq_control", 2**0.5), ("separable_control", 1)])
def test_control_references_match_cole_hopf_by_monte_carlo(name, sigma):
    entry = problems.CATALOGUE[name](d=3)
    x = entry.problem.x0 + sigma * np.random.default_rng(0).normal(size=(200_000, 3))
    weights = np.exp(-np.asarray(jnp.vectorize(entry.problem.g, signature="(d)->()")(x), float))
    assert abs(weights.mean() - np.exp(-entry.reference.value)) < 4 * weights.std() / len(x) ** 0.5


def test_the_tree_with_one_date_is_black_scholes():
    put = black_scholes() - 100 + 100 * np.exp(-0.05)
    assert binomial_put(100, 100, 0.05, 0.05, 0.2, 1, dates=1) == approx(put, rel=2e-4)


def test_a_published_value_is_not_offered_for_other_constants():
    assert problems.default_risk(d=10).reference is None
    assert problems.max_call(d=4).reference is None
