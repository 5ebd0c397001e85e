"""Control problems that are stated by their dynamics and costs."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right, cpu_mesh

import jaxfbsde as fb
from benchmarks.problems import entry
from benchmarks.problems.coupled import CONTROLS
from jaxfbsde import plots
from jaxfbsde.cli.main import main
from jaxfbsde.equation.lowering import solvable
from jaxfbsde.tolerance.effort import Effort


def steering(price=1.0, x0=1.0, **changes):
    """u = x²/(1 + τ/price) + price·ln(1 + τ/price), with τ the time left."""
    parts = {
        "running": lambda t, x, a: price * a @ a,
        "g": lambda x: x @ x,
        "mu": lambda t, x, a: a,
        "controls": 1,
    }
    return fb.ControlProblem(x0=x0, T=1.0, **parts | changes)


def convex_payoff(high=0.5):
    """The loudest noise is best, so u = x² + high²·τ."""
    return fb.ControlProblem(
        lambda t, x, a: 0.0,
        lambda x: x @ x,
        1.0,
        1.0,
        sigma=lambda t, x, a: a,
        controls=1,
        bounds=(0.1, high),
        maximise=True,
    )


def simulated(problem, policy, steps, paths):
    """Euler's method under the policy: the cost of each path, and the states on the way."""
    dt = 1 / steps

    def step(state, now):
        (x, cost), (t, key) = state, now
        a, dw = policy(t, x), dt**0.5 * jax.random.normal(key, (problem.q,))
        sigma = problem.sigma(t, x, a) if callable(problem.sigma) else jnp.eye(problem.d)
        x_next = x + dt * problem.mu(t, x, a) + sigma @ dw
        cost += dt * (problem.running(t, x, a) + problem.running(t + dt, x_next, a)) / 2
        return (x_next, cost), x

    def path(key):
        times = dt * jnp.arange(steps, dtype=float), jax.random.split(key, steps)
        (x, cost), states = jax.lax.scan(step, (problem.x0, jnp.zeros(())), times)
        return cost + problem.g(x), states

    return jax.jit(jax.vmap(path))(jax.random.split(jax.random.key(1), paths))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": (1, -1)}, "bounds are in the wrong order"),
        ({"bounds": (np.inf, None)}, "bounds are in the wrong order"),
        ({"bounds": 1.0}, r"bounds must be a pair \(low, high\)"),
        ({"bounds": ([0, 0], 1)}, "since controls=1"),
        ({"bounds": (np.nan, 1)}, "bounds must not be NaN"),
        ({"controls": 0}, "controls must be at least 1"),
        ({"controls": 2}, "mu must be a scalar or have the shape"),
        ({"running": lambda t, x, a: a}, "running must return one real scalar"),
        ({"mu": lambda t, x: x}, r"as in mu\(t, x, a\)"),
        ({"sigma": fb.GeometricBrownian(0, 1)}, "no place for a control"),
        ({"discount": [0.1, 0.2]}, "discount must be one number"),
        ({"maximise": "no"}, "maximise must be True or False"),
        ({"running": lambda t, x, a: x[0], "mu": 0.0}, "nothing to control"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fb.solve(steering(**changes), KEY, 64, 4)


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ValueError, match="EnsembleMean cannot take a system or a ControlProblem"):
        fb.solve(steering(), KEY, 64, 4, scheme=fb.EnsembleMean())
    with pytest.raises(TypeError, match="need a policy"):
        fb.forward_paths(steering(), KEY, 4, 4)


@pytest.mark.parametrize(
    ("changes", "by_hand"),
    [
        ({}, lambda p: -(p**2) / 4),
        ({"discount": 0.3}, lambda p: -(p**2) / 4 - 0.3 * 2),
        ({"running": lambda t, x, a: -a @ a, "maximise": True}, lambda p: p**2 / 4),
        ({"running": lambda t, x, a: 0.0, "bounds": (-1, 2)}, lambda p: min(-p, 2 * p)),
        ({"running": lambda t, x, a: a[0] ** 4}, lambda p: -3 * abs(p / 4) ** (4 / 3)),
        ({"running": lambda t, x, a: abs(a[0]), "bounds": (-1, 1)}, lambda p: min(1 - abs(p), 0)),
    ],
)
def test_the_driver_is_the_optimised_hamiltonian(changes, by_hand):
    problem, slopes = solvable(steering(sigma=0.5, **changes)), np.array([-1.7, 0.4, 3.0], "f")
    found = jax.vmap(lambda p: problem.f(0.0, problem.x0, 2.0, 0.5 * p[None]))(slopes)
    np.testing.assert_allclose(found, list(map(by_hand, slopes)), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("name", "value"), [("portfolio", -0.445932), ("bounded_drift", 24.1464)])
def test_the_references(name, value):
    assert entry(name).reference.value == pytest.approx(value, rel=3e-6)


@pytest.mark.heavy
def test_a_controlled_noise_from_its_value_to_its_file(tmp_path):
    case = entry("uncertain_volatility")
    sol = fb.solve(case.problem, KEY, 2048, 32)
    assert_right(sol, case.reference.value, 5e-3)
    np.testing.assert_allclose(sol.control(0.5, [90.0, 110.0]), [[0.2], [0.1]])
    np.testing.assert_allclose(sol.z0, sol.control(0, 100.0) * 100 * sol.grad0, rtol=1e-5)
    paths = sol.paths(KEY, 20_000)
    assert abs(paths.y[-1].mean() - sol.y0) < 0.07 + 4 * paths.y[-1].std() / 20_000**0.5
    (line, _) = plots.slices(sol, [90.0, 110.0], [0.5], control=True).lines
    np.testing.assert_allclose(line.get_ydata(), [0.2, 0.1])
    with pytest.raises(NotImplementedError, match="comes from a search"):
        jax.grad(lambda x: sol.control(0.5, x)[0])(100.0)

    fb.save(sol, path := tmp_path / "spread.npz")
    x = np.linspace(85, 115, 31)
    np.testing.assert_array_equal(fb.load(path, case.problem).control(0.5, x), sol.control(0.5, x))
    with pytest.raises(ValueError, match="not the problem that was solved"):
        fb.load(path, case.problem.replace(bounds=(0.05, 0.25)))


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize(("name", "paths"), [("bounded_drift", 8192), ("portfolio", 2048)])
def test_the_policy_is_the_best_one_and_costs_what_y0_says(name, paths):
    case = entry(name)
    sol = fb.solve(case.problem, KEY, 1024, 32)
    assert_right(sol, case.reference.value, 3e-3)
    costs, states = simulated(case.problem, sol.control, 64, paths)
    step_error = 0.01 * abs(sol.y0)
    assert abs(costs.mean() - sol.y0) < step_error + 4 * costs.std() / paths**0.5
    for k in (1, 32, 60):
        x = np.asarray(states[:500, k])
        found, best = sol.control(k / 64, x, warn=False), case.policy(k / 64, x)
        assert np.linalg.norm(found - best) < 0.05 * np.linalg.norm(best)
        assert case.problem.bounds is None or abs(found).max() <= 1


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(lambda: steering(running=lambda t, x, a: 0.0), marks=pytest.mark.heavy),
        pytest.param(lambda: convex_payoff(np.inf), marks=pytest.mark.slow),
    ],
)
def test_a_cost_without_a_minimum_fails(problem):
    with pytest.raises(fb.SolveError, match="NO_OPTIMUM.*no minimum"):
        fb.solve(problem(), KEY, 256, 8)


@pytest.mark.slow
@pytest.mark.parametrize(("volatility", "bounds"), [(0.2, (-100, 100)), (0.08, None)])
def test_a_leveraged_wealth_stays_positive(volatility, bounds):
    problem = fb.ControlProblem(
        lambda t, x, a: 0.0,
        lambda x: jnp.log(x[0]),
        1.0,
        1.0,
        mu=lambda t, x, a: x * (0.02 + 0.08 * a),
        sigma=lambda t, x, a: volatility * a * x,
        controls=1,
        bounds=bounds or (None, None),
        maximise=True,
    )
    sol = fb.solve(problem, KEY, 512, 16)
    assert_right(sol, 0.02 + (0.08 / volatility) ** 2 / 2, 0.01)
    np.testing.assert_allclose(sol.control(0.5, [0.7, 1.5]), 0.08 / volatility**2, rtol=0.02)


@pytest.mark.slow
def test_the_bar_covers_the_gap_that_a_poor_policy_leaves():
    case, scheme = entry("uncertain_volatility"), fb.LocalRegression(fit_particles=16)
    runs = [fb.solve(case.problem, jax.random.key(k), 2048, 32, scheme=scheme) for k in range(16)]
    gaps = case.reference.value - np.array([sol.y0 for sol in runs])
    assert np.sum(gaps > [sol.errors.sampling for sol in runs]) >= 4
    assert np.sum(gaps <= [sol.error for sol in runs]) >= 14


@pytest.mark.slow
def test_the_bar_covers_the_gap_at_a_wall():
    case = CONTROLS["reinsurance"]()
    runs = [fb.solve(case.problem, jax.random.key(k), 4096, 32) for k in range(6)]
    assert sum(abs(float(sol.y0) - case.reference.value) <= float(sol.error) for sol in runs) >= 5


@pytest.mark.slow
def test_solve_to_fits_again_on_a_finer_grid(monkeypatch):
    monkeypatch.setattr("jaxfbsde.tolerance.loop.first_effort", lambda *_: Effort(256, 16, 8))
    case = CONTROLS["noisy_regulator"](3)
    sol = fb.solve_to(case.problem, KEY, rtol=3e-3, max_seconds=300)
    assert_right(sol, case.reference.value, 3.01e-3)
    assert sol.settings.N > 8


@pytest.mark.slow
def test_the_command_gives_the_first_control(capsys):
    assert main(["run", "configs/uncertain_volatility.toml", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert abs(report["y0"] - report["reference"]) <= 2 * report["error"] <= 6e-3 * report["y0"]
    assert len(report["control"]) == 1 and 0.1 <= report["control"][0] <= 0.2001


@pytest.mark.slow
def test_the_slope_in_the_price_of_a_control():
    slope = jax.jit(jax.grad(lambda price: fb.solve(steering(price), KEY, 65536, 16).y0))(1.0)
    assert slope == pytest.approx(1 / 4 + np.log(2) - 1 / 2, rel=0.02)


@pytest.mark.slow
def test_the_slope_in_a_bound_on_the_noise():
    slope = jax.jit(jax.grad(lambda high: fb.solve(convex_payoff(high), KEY, 8192, 8).y0))(0.5)
    assert slope == pytest.approx(1.0, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "truth"),
    [
        (steering, lambda price: 1 / (1 + 1 / price) + price * np.log1p(1 / price)),
        (convex_payoff, lambda high: 1 + high**2),
    ],
)
def test_vmap_and_a_mesh(build, truth):
    mesh, values = cpu_mesh((2,), ("particles",)), np.array([0.5, 1.0], np.float32)
    sol = jax.jit(jax.vmap(lambda value: fb.solve(build(value), KEY, 512, 16, mesh=mesh)))(values)
    assert (abs(sol.y0 - truth(values)) < 2 * sol.error).all() and (sol.error < 0.02).all()
