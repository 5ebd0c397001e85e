"""Systems of equations."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right, cpu_mesh
from scipy.linalg import expm
from scipy.optimize import fsolve

import jaxfbsde as fb
from benchmarks.problems import entry
from benchmarks.problems.coupled import SYSTEMS
from jaxfbsde import plots
from jaxfbsde.cli.main import main
from jaxfbsde.dense import eliminate
from jaxfbsde.equation.linearised import coupling, linearise
from jaxfbsde.equation.lowering import solvable
from jaxfbsde.tolerance.effort import Effort


def waves(x0=(0.3, -0.2), rate=2.0, turn=0.5, **more):
    """u = e^{A(T−t)}·(cos s, sin s) for s = x₁ + x₂: a linear system, coupled in y and in z."""
    return fb.Problem(
        lambda t, x, y, z: rate * (y[::-1] - y) + turn * z[::-1, 0],
        lambda x: jnp.stack([jnp.cos(jnp.sum(x)), jnp.sin(jnp.sum(x))]),
        x0,
        0.5,
        **{"equations": 2} | more,
    )


def waves_value(x0=(0.3, -0.2), rate=2.0, turn=0.5, left=0.5):
    A = (rate + 1j * turn) * np.array([[0, 1], [1, 0]]) - (rate + 1) * np.eye(2)
    return (expm(left * A) @ [1, -1j] * np.exp(1j * np.sum(x0, axis=-1))[..., None]).real


def slope_of(value, at):
    return (value(at + 1e-4) - value(at - 1e-4)) / 2e-4


@pytest.mark.parametrize("m", [1, 3, 12])
def test_elimination_matches_lapack(m):
    matrix, right = np.random.RandomState(m).standard_normal((2, m, m)).astype(np.float32)
    matrix[0, 0] *= m == 1
    np.testing.assert_allclose(eliminate(matrix, right), np.linalg.solve(matrix, right), atol=2e-4)


def test_newton_solves_a_stiff_vector_equation_with_its_derivative():
    def f(t, x, y, z):
        return x * jnp.stack([40 * (y[1] - y[0] ** 3), 1e-3 * z[0, 0] - y[0] * y[1]])

    def root(x):
        return fb.newton_y(f, 0.0, x, jnp.array([3.0, 0.5]), jnp.ones((2, 1)), 0.25)

    def truth(x):
        def left(y):
            return y - [3, 0.5] - x / 4 * np.array([40 * (y[1] - y[0] ** 3), 1e-3 - y[0] * y[1]])

        return fsolve(left, [1, 0.5], xtol=1e-12)

    y, info = root(1.0)
    assert info.converged
    np.testing.assert_allclose(y, truth(1.0), rtol=1e-5)
    np.testing.assert_allclose(jax.jacrev(lambda x: root(x)[0])(1.0), slope_of(truth, 1), rtol=1e-3)


def test_newton_says_when_a_vector_equation_has_no_root():
    assert not fb.newton_y(lambda t, x, y, z: y**2, 0.0, 0.0, jnp.ones(2), 0.0, 1.0)[1].converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": 3}, r"g must return a real vector of shape \(3,\), since equations=3"),
        ({"equations": None}, "g must return one real scalar.*pass equations="),
        ({"equations": 0}, "equations must be at least 1"),
        ({"f": lambda t, x, y, z: y[0]}, r"f must return a real vector of shape \(2,\)"),
        ({"f": lambda t, x, y, z: (y[0], y[1])}, "jnp.stack"),
        ({"f": lambda t, x, y, z: z @ jnp.ones(3)}, r"y \(2,\), z \(2, 2\)"),
        ({"boundary": fb.Absorbing(lambda x: 1 - x[0], [1, 2, 3])}, "one number or 2 of them"),
        ({"events": fb.Events([0.1], pay=lambda t, x: jnp.ones(3))}, "pay must return.*2 of them"),
        ({"jumps": fb.Jumps(1, lambda key, t, x: x, lambda t, x, U: U[0])}, "term must return"),
        ({"obstacle": lambda t, x: 0.0}, "system cannot take an obstacle"),
        ({"f": fb.from_gradient(lambda t, x, y, p: y, [1.0, 0.0])}, "noise in every direction"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        waves().replace(**changes)


@pytest.mark.parametrize(("m", "cross"), [(3, 1.0), (9, 0.0), (9, 1.0)])
def test_the_drift_and_the_weight_of_a_driver_that_has_only_a_pullback(m, cross):
    random = np.random.RandomState(m)
    slopes, z, dw = (
        random.standard_normal(shape).astype(np.float32) for shape in [(m, m, 2), (m, 2), 2]
    )
    slopes *= np.maximum(cross, np.eye(m, dtype=np.float32))[..., None]
    linear = jax.custom_vjp(lambda z: jnp.einsum("ijq,jq->i", slopes, z))
    linear.defvjp(lambda z: (linear(z), None), lambda _, w: (jnp.einsum("i,ijq->jq", w, slopes),))
    stated = fb.Problem(
        lambda t, x, y, z: linear(z), lambda x: jnp.full(m, x[0]), np.zeros(2), 1.0, equations=m
    )
    point = solvable(stated), stated.T, stated.x0, z[:, 0], z
    theta = np.asarray(linearise(*point).theta)
    np.testing.assert_allclose(
        coupling(*point, theta, dw), slopes @ dw - theta @ dw * np.eye(m), atol=1e-5
    )
    if m <= 4 or not cross:
        np.testing.assert_allclose(theta, np.trace(slopes) / m, atol=1e-6)


def test_algorithm_1_refuses_a_system():
    with pytest.raises(ValueError, match="EnsembleMean cannot take a system"):
        fb.solve(waves(), KEY, 64, 4, scheme=fb.EnsembleMean())


def test_the_residual_of_a_system():
    def u(t, x):
        terms = [
            jnp.exp(1j * n * x - n * n * (1 - t) / 2) / np.prod(range(1, n + 1)) for n in range(12)
        ]
        total = jnp.sum(jnp.log(sum(terms)))
        return jnp.stack([total.real, total.imag])

    with jax.numpy_dtype_promotion("standard"):
        left = fb.residual(fb.problems.cross_gradient(d=2).problem, u, 0.3, [0.2, 0.9])
    np.testing.assert_allclose(left, [0, 0], atol=1e-5)


@pytest.mark.parametrize(("regime", "value"), [(0, 6.432223), (1, 9.165326)])
def test_the_reference_of_the_regimes(regime, value):
    assert fb.problems.regime_put(regime=regime).reference.value == pytest.approx(value, rel=1e-6)


@pytest.mark.heavy
def test_a_system_from_its_values_to_its_file(tmp_path):
    sol = fb.solve(waves(), KEY, 2048, 16)
    assert_right(sol, waves_value(), 0.01)
    assert sol.grad0.shape == sol.z0.shape == (2, 2) and sol.errors.time.shape == (2,)
    assert "u[1](0, x0)" in repr(sol)
    x = np.array([[0.3, 0.1], [0.0, -0.5], [0.6, 0.2]])
    np.testing.assert_allclose(sol.u(0.25, x), waves_value(x, left=0.25), atol=0.01)
    slope = slope_of(lambda shift: waves_value(x + [shift, 0], left=0.25), 0)
    np.testing.assert_allclose(sol.grad(0.25, x)[..., 0], slope, atol=0.03)

    paths = sol.paths(KEY, 5)
    assert paths.z.shape == (17, 5, 2, 2) and paths.alive.shape == (17, 5)
    np.testing.assert_allclose(paths.y[-1], jax.vmap(waves().g)(paths.x[-1]), atol=1e-6)
    (line, _) = plots.slices(sol, [0.2, 0.3], [0.25], component=1).lines
    np.testing.assert_allclose(line.get_ydata()[1], sol.u(0.25, sol.x0)[1], rtol=1e-5)

    fb.save(sol, path := tmp_path / "waves.npz")
    np.testing.assert_array_equal(fb.load(path).error, sol.error)
    np.testing.assert_array_equal(fb.load(path, waves()).u(0.25, x), sol.u(0.25, x))
    with pytest.raises(ValueError, match="not the problem that was solved"):
        fb.load(path, waves(turn=0.6))


@pytest.mark.slow
def test_the_command_meets_a_tolerance_in_every_component(capsys):
    assert main(["run", "configs/xva.toml", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    y0, error = np.array(report["y0"]), np.array(report["error"])
    assert report["equations"] == 2 and (error <= 3e-3 * abs(y0)).all()
    assert (abs(y0 - report["reference"]) <= 2 * error).all()


@pytest.mark.slow
def test_a_system_between_walls():
    case = SYSTEMS["walled_reaction"]()
    assert_right(fb.solve(case.problem, KEY, 2048, 32), case.reference.value, 0.02)


@pytest.mark.slow
def test_the_jacobian_in_a_parameter():
    def values(turn):
        return fb.solve(waves(turn=turn), KEY, 4096, 16).y0

    truth = slope_of(lambda turn: waves_value(turn=turn), 0.5)
    np.testing.assert_allclose(jax.jit(jax.jacrev(values))(0.5), truth, atol=0.01)


@pytest.mark.slow
def test_a_second_derivative():
    def value(start):
        return fb.solve(waves(x0=jnp.stack([start, -0.2])), KEY, 16384, 16).y0[0]

    assert jax.jit(jax.hessian(value))(0.3) == pytest.approx(-waves_value()[0], rel=0.05)


@pytest.mark.slow
def test_solve_to_fits_again_on_a_finer_grid(monkeypatch):
    monkeypatch.setattr("jaxfbsde.tolerance.loop.first_effort", lambda *_: Effort(256, 16, 4))
    case = entry("competition")
    sol = fb.solve_to(case.problem, KEY, rtol=3e-3, max_seconds=300)
    assert_right(sol, case.reference.value, 3.01e-3)
    assert sol.settings.N > 4


@pytest.mark.slow
def test_drifts_that_pull_apart_leave_no_rare_path_to_carry_the_answer():
    """Under their mean, which is zero, the weight's variance would be about 90."""
    assert_right(fb.solve(waves(turn=3.0), KEY, 4096, 32), waves_value(turn=3.0), 0.015)


@pytest.mark.slow
def test_vmap_and_a_mesh():
    mesh, rates = cpu_mesh((2,), ("particles",)), jnp.array([0.5, 30.0])
    sol = jax.jit(jax.vmap(lambda rate: fb.solve(waves(rate=rate), KEY, 512, 8, mesh=mesh)))(rates)
    truth = np.stack([waves_value(rate=float(rate)) for rate in rates])
    assert (abs(sol.y0 - truth) < 2 * sol.error).all() and (sol.error < 0.02).all()
