"""Whole solves with walls, dates and jumps."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right, cpu_mesh, slope

import jaxfbsde as fb
from benchmarks.problems import entry
from benchmarks.problems.mixed import MIXED
from jaxfbsde import pipeline, plots
from jaxfbsde.cli.main import main
from jaxfbsde.problems.reductions import black_scholes_call


@pytest.mark.heavy
def test_a_barrier_call_from_its_price_to_its_file(tmp_path):
    case = entry("barrier_call")
    sol = fb.solve(case.problem, KEY, 4096, 32)
    assert_right(sol, case.reference.value, 0.01)
    spots = np.array([96.0, 100.0, 108.0])
    later = [fb.problems.barrier_call(T=0.1, x0=spot).reference.value for spot in spots]
    np.testing.assert_allclose(sol.u(0.1, spots), later, atol=0.05)
    assert sol.u(0.1, 90.0) == 0 == sol.grad(0.1, 90.0)[0]

    t, x, y, z = paths = sol.paths(KEY, 4000)
    ended = ~np.asarray(paths.alive)
    np.testing.assert_allclose(x[ended], 95, rtol=1e-5)
    assert (x[~ended] > 95).all() and not y[ended].any() and not z[ended].any()
    paid = np.exp(-0.02) * np.asarray(y[-1])
    assert abs(paid.mean() - case.reference.value) < 4 * paid.std() / 4000**0.5
    assert any(line.get_xdata()[-1] < t[-1] for line in plots.paths(sol, KEY, 4000, of=min).lines)

    fb.save(sol, file := tmp_path / "barrier.npz")
    np.testing.assert_array_equal(fb.load(file, case.problem).u(0.1, spots), sol.u(0.1, spots))
    for other in (
        fb.problems.barrier_call(barrier=94.0).problem,
        case.problem.replace(boundary=None),
    ):
        with pytest.raises(ValueError, match="not the problem that was solved"):
            fb.load(file, other)


@pytest.mark.slow
def test_u_on_a_date_is_the_value_before_it():
    case = entry("dividend_call exercise")
    sol = fb.solve(case.problem, KEY, 4096, 32)
    assert_right(sol, case.reference.value, 2e-3)
    spots = np.array([90.0, 110.0, 150.0])
    before = np.maximum(black_scholes_call(spots - 7, 100, 0.5, 0.06, 0.3), spots - 100)
    np.testing.assert_allclose(sol.u(0.5, spots), before, atol=0.1)
    after = black_scholes_call(spots, 100, 0.499, 0.06, 0.3)
    # At 150, far out in the cloud, one fit has a deviation of about 0.15.
    fits = [fb.solve(case.problem, key, 4096, 32) for key in jax.random.split(KEY, 9)]
    np.testing.assert_allclose(np.mean([fit.u(0.501, spots) for fit in fits], 0), after, atol=0.15)
    assert list(sol.should_stop(0.5, spots)) == [False, False, True]


def radial(t, x):
    return jnp.exp(t) * (x @ x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wall, speed",
    [
        (
            fb.Absorbing(lambda x: jnp.stack([1 - x[0] - 2 * x[1], 1 - x[0] + 2 * x[1]]), radial),
            0.0,
        ),
        (fb.Reflecting(lambda x: 1 - x @ x, lambda t, x: 2 * jnp.exp(t)), 2.0),
    ],
    ids=["absorbing", "reflecting"],
)
def test_a_wall_is_of_first_order(wall, speed, monkeypatch):
    """Before any extrapolation. One flat wall leaves no error to fit, so these are not flat."""
    tallies, correct = [], pipeline.correct
    monkeypatch.setattr(pipeline, "correct", lambda *a: tallies.append(correct(*a)) or tallies[-1])
    problem = fb.Problem(
        lambda t, x, y, z: -jnp.exp(t) * (x @ x + 3 + 2 * speed * x[0]),
        lambda x: radial(0.5, x),
        [0.5, 0.0, 0.0],
        0.5,
        mu=[speed, 0.0, 0.0],
        boundary=wall,
    )
    steps, errors, scheme = [4, 8, 16, 32], [], fb.LocalRegression(fit_particles=512)
    for N in steps:
        times = np.linspace(0, 0.5, N + 1)
        fb.solve(problem, KEY, 2**14, N, scheme=scheme, times=times, throw=False)
        errors.append(tallies[-1].start[0] + tallies[-1].stopped.mean[0] - 0.25)
        assert abs(errors[-1]) > 8 * tallies[-1].stopped.stderr
    assert -1.25 < slope(steps, errors) < -0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, tight",
    [("box_exit", 0.03), ("asian", 0.02), ("autocall", 0.01), ("jump_rate", 0.03)],
)
def test_the_catalogue(name, tight):
    case = entry(name)
    assert_right(fb.solve(case.problem, KEY, 2048, 48), case.reference.value, tight)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["knock_out_bermudan", "watched_corridor"])
def test_they_combine(name):
    case = MIXED[name]()
    assert_right(fb.solve(case.problem, KEY, 2048, 32), case.reference.value, 0.04)


@pytest.mark.slow
def test_a_price_on_leaving():
    case = entry("box_exit penalty=4")
    assert_right(fb.solve(case.problem, KEY, 2048, 32), case.reference.value, 0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["barrier_call", "merton_put"])
def test_a_delta(name):
    build = fb.problems.CATALOGUE[name]
    truth = (build(x0=100.05).reference.value - build(x0=99.95).reference.value) / 0.1
    problem = build().problem
    delta = jax.jit(jax.grad(lambda x0: fb.solve(problem.replace(x0=x0), KEY, 4096, 16).y0))(100.0)
    assert abs(delta / truth - 1) < 0.03


@pytest.mark.slow
def test_the_slope_in_a_barrier():
    build = fb.problems.barrier_call
    truth = (build(barrier=95.05).reference.value - build(barrier=94.95).reference.value) / 0.1

    def price(level):
        wall = fb.Absorbing(lambda x: x[0] - level)
        return fb.solve(build().problem.replace(boundary=wall), KEY, 4096, 32).y0

    assert abs(jax.jit(jax.grad(price))(95.0) / truth - 1) < 0.03


@pytest.mark.slow
def test_the_slopes_in_a_date_a_payment_and_the_jumps():
    def truth(date, rate, size, pay):
        def worth(t):
            return jnp.exp(-t) * ((1 + rate * size * t) ** 2 + t + 2 * rate * size**2 * t)

        return worth(1.0) + pay * worth(date)

    def solved(date, rate, size, pay):
        problem = fb.Problem(
            lambda t, x, y, z: -y,
            lambda x: x @ x,
            1.0,
            1.0,
            events=fb.Events(date[None], pay=lambda t, x: pay * x @ x),
            jumps=fb.Jumps(rate, lambda key, t, x: x + size * jax.random.exponential(key)),
        )
        return fb.solve(problem, KEY, 4096, 32).y0

    found, wanted = (
        jax.jit(jax.grad(fn, (0, 1, 2, 3)))(0.4, 2.0, 0.3, 1.5) for fn in (solved, truth)
    )
    np.testing.assert_allclose(found, wanted, rtol=0.05)


@pytest.mark.slow
def test_a_barrier_at_the_strike_under_heston():
    """The stopped asset is a martingale, so the price is its distance from the barrier."""
    problem = fb.Problem(
        lambda t, x, y, z: 0.0,
        lambda x: jnp.maximum(x[0] - 90, 0),
        [100.0, 0.04],
        1.0,
        forward=fb.Heston(0.0, 1.5, 0.04, 0.5, -0.7),
        boundary=fb.Absorbing(lambda x: x[0] - 90),
    )
    assert_right(fb.solve(problem, KEY, 4096, 32), 10.0, 0.01)


def queue(x0, rate=1.0):
    """All three at once. u = 2x + c(t), so that the walls, the date and the jumps each add to c."""
    return fb.Problem(
        lambda t, x, y, z: 0.0,
        lambda x: 2 * x[0],
        x0,
        1.0,
        boundary=fb.Reflecting(lambda x: x, flux=-2.0),
        events=fb.Events([0.5], pay=3.0, move=lambda t, x: x + 1),
        jumps=fb.Jumps(rate, lambda key, t, x: x + jax.random.exponential(key)),
    )


@pytest.mark.slow
def test_vmap_and_a_mesh():
    mesh = cpu_mesh((2,), ("particles",))
    starts = jnp.array([0.0, 1.0, -1.0])
    sol = jax.jit(jax.vmap(lambda x0: fb.solve(queue(x0), KEY, 512, 8, mesh=mesh)))(starts)
    assert list(sol.status) == [0, 0, fb.Status.INVALID_INPUT]
    assert (abs(sol.y0[:2] - 2 * starts[:2] - 7) < 2 * sol.error[:2]).all()
    assert (sol.error[:2] < 0.1).all()


@pytest.mark.slow
def test_a_rate_is_never_clipped():
    def rising(height):
        return queue(1.0, lambda t, x: height * t)

    assert_right(fb.solve(rising(120.0), KEY, 512, 16), 2 + 5 + 120, 0.02)
    with pytest.raises(fb.SolveError, match="rate of the jumps is too high"):
        fb.solve(rising(1e4), KEY, 64, 4)
    with pytest.raises(fb.SolveError, match="rate of the jumps was negative"):
        fb.solve(rising(-1.0), KEY, 64, 4)


@pytest.mark.slow
def test_a_config_reaches_its_tolerance(capsys):
    assert main(["run", "configs/merton_put.toml", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["y0"] - 3.149026) < 2 * found["error"] <= 4e-3 * found["y0"]
