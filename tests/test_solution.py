"""u(t, x), paths, printing, plots and files."""

import io
import json
import pathlib
import zipfile

import jax
import numpy as np
import pytest
from common import KEY, POINT, approx, black_scholes, call, control, control_value

import jaxfbsde as fb
from jaxfbsde import plots


@pytest.fixture(scope="module")
def solution():
    return fb.solve(control(lam=0.3), KEY, 1024, 16)


@pytest.fixture(scope="module")
def sampled(solution):
    return solution.paths(jax.random.key(1), 500)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_u_and_its_gradient_between_the_steps(solution, sampled):
    x, t = sampled.x[8], float(sampled.t[8]) + 0.01
    exact, gradient = jax.vmap(jax.value_and_grad(lambda x: control_value(x, 1 - t, 0.3)))(x)
    assert rms(solution.u(t, x) - exact) < 0.01 * rms(exact)
    assert rms(solution.grad(t, x) - gradient) < 0.03 * rms(gradient)
    assert solution.u(0, POINT) == approx(solution.y0)


@pytest.mark.parametrize("node", [0, 8])
def test_u_has_its_curvature_and_its_rate_of_change(solution, sampled, node):
    def derivatives(u):
        t, x = sampled.t[node], sampled.x[0, 0]
        return np.trace(jax.hessian(u, 1)(t, x)), jax.grad(u)(t, x)

    exact = derivatives(lambda t, x: control_value(x, 1 - t, 0.3))
    np.testing.assert_allclose(derivatives(solution.u), exact, rtol=0.15)


def test_paths_run_from_the_answer_to_g(solution, sampled):
    np.testing.assert_allclose(sampled.y[0], solution.y0, rtol=1e-6)
    np.testing.assert_allclose(sampled.z[0, 0], solution.z0, rtol=1e-5)
    np.testing.assert_allclose(sampled.y[-1], control_value(sampled.x[-1], 0.0), rtol=1e-5)


def test_a_far_query_is_reported(solution, sampled):
    assert solution.covers(0.5, sampled.x[8]).all()
    with pytest.warns(fb.OutsideParticlesWarning):
        solution.u(0.5, POINT + 30)
    with pytest.raises(ValueError, match="t must lie in"):
        solution.u(2, POINT)
    with pytest.raises(ValueError, match="x must have shape"):
        solution.u(0.5, [1, 2])


@pytest.mark.heavy
def test_one_solve_gives_a_price_curve():
    spots = np.linspace(75, 125, 11)
    curve = fb.solve(call(), KEY, 1024, 16, spread=30).u(0, spots)
    np.testing.assert_allclose(curve, black_scholes(spots), atol=0.01 * black_scholes())


def test_it_prints_for_people(solution):
    for text in (repr(solution), solution._repr_html_()):
        assert all(word in text for word in ("±", "sampling", "M = 1024", "raise"))
        assert str(float(solution.y0))[:4] in text


def test_plots_draw_the_solution(solution):
    assert len(plots.paths(solution, KEY, 500).lines) == 500
    (line, _) = plots.slices(solution, [0.5, 1.0], [0.5]).lines
    assert line.get_ydata()[0] == approx(solution.u(0.5, POINT), rel=1e-5)
    legend = plots.convergence([1, 4, 16], [1, 0.5, 0.25]).get_legend()
    assert "-0.50" in legend.get_texts()[0].get_text()


@pytest.fixture
def file(solution, tmp_path):
    fb.save(solution, tmp_path / "control.npz")
    return tmp_path / "control.npz"


def test_a_file_holds_the_whole_solution(solution, sampled, file):
    bare, whole = fb.load(file), fb.load(file, control(lam=0.3))
    assert repr(bare) == repr(solution) and bare.settings == solution.settings
    np.testing.assert_array_equal(bare.key_data, jax.random.key_data(KEY))
    np.testing.assert_array_equal(whole.u(0.5, sampled.x[8]), solution.u(0.5, sampled.x[8]))
    with pytest.raises(ValueError, match=r"load\(path, problem\)"):
        bare.u(0.5, POINT)
    with pytest.raises(ValueError, match="not the problem that was solved"):
        fb.load(file, control(lam=0.4))
    fb.save(bare, file)
    assert fb.load(file, control(lam=0.3)).u(0.5, POINT) == solution.u(0.5, POINT)


def test_a_file_of_version_1_opens():
    stored = fb.load(pathlib.Path(__file__).parent / "data" / "version1.npz", control(lam=0.3))
    assert abs(stored.y0 - control_value(lam=0.3)) < 2 * stored.error < 0.1
    assert stored.u(0.5, POINT) == approx(control_value(POINT, 0.5, 0.3), rel=0.03)


def test_a_damaged_file_is_refused(file):
    whole = file.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 0xFF
    for damaged in (b"", b"text", whole[: len(whole) // 2], flipped):
        file.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            fb.load(file)


def test_a_newer_file_is_refused(file):
    header, buffer = json.dumps({"format": "jaxfbsde solution", "version": 4}), io.BytesIO()
    np.save(buffer, np.frombuffer(header.encode(), np.uint8))
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.npy", buffer.getvalue())
    with pytest.raises(ValueError, match="Upgrade"):
        fb.load(file)


def test_a_failed_write_leaves_the_old_file(solution, file, monkeypatch):
    def full_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError("no space")

    before = file.read_bytes()
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        fb.save(solution, file)
    assert file.read_bytes() == before and list(file.parent.iterdir()) == [file]
