"""Awkward problems get a right answer, or a failure that names its cause."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right
from scipy.special import ndtr

import jaxfbsde as fb
from benchmarks.measure import repeat
from jaxfbsde import pipeline
from jaxfbsde.correction.estimate import estimate
from jaxfbsde.pipeline import correct

X0 = np.array([0.3, -0.2])


def family(*, wave=0.0, kink=0.0, jump=0.0, level=0.0, tail=0.0, f=(0, 0, 0, 0), hole=9e9, **rest):
    """Many problems in one compiled solver. f is a·y + b·y² + c·Σz + e·|z|²."""

    def driver(t, x, y, z):
        terms = jnp.asarray(f, y.dtype) @ jnp.stack([y, y**2, jnp.sum(z), z @ z])
        return terms + 0 * jnp.sqrt(hole - t)

    def g(x):
        rough = kink * jnp.maximum(x[0], 0) + jnp.where(x[0] > 0, jump, 0.0)
        return level + wave * jnp.cos(x[0] + x[1]) + rough + tail * jnp.exp(-50 * (x[0] - 9) ** 2)

    return fb.Problem(driver, g, X0, 1.0, **{"sigma": [1.0, 1.0]} | rest)


def run(problem, **options):
    return fb.solve(problem, KEY, 1024, 16, **options)


@pytest.mark.parametrize(
    "settings, truth, tight",
    [
        ({"kink": 1.0}, 0.3 * ndtr(0.3) + np.exp(-0.045) / (2 * np.pi) ** 0.5, 1e-2),
        ({"jump": 1.0}, ndtr(0.3), 3e-2),
        ({"level": 2.0}, 2.0, 1e-5),
        ({"level": 0.5, "f": (0, 1, 0, 0)}, 1.0, 1e-2),
        ({"wave": 1.0, "sigma": [1.0, 0.0]}, np.cos(0.1) * np.exp(-0.5), 1e-2),
        ({"wave": 1.0, "sigma": [0.0, 0.0], "mu": 0.25}, np.cos(0.6), 1e-4),
        ({"wave": 1.0, "f": (0, 0, 10, 0)}, np.cos(20.1) / np.e, 0.1),
        ({"wave": 0.2, "level": 0.5, "f": (500, -500, 0, 0)}, 1.0, 2e-3),
        ({"wave": 1e-30}, 1e-30 * np.cos(0.1) / np.e, 3e-2),
    ],
    ids=[
        "kink",
        "jump",
        "constant g",
        "an ODE",
        "degenerate sigma",
        "zero sigma",
        "stiff transport",
        "stiff reaction",
        "tiny g",
    ],
)
def test_awkward_problems(settings, truth, tight):
    assert_right(run(family(**settings)), truth, tight)


@pytest.mark.slow
def test_a_jump_under_a_nonlinear_driver():
    """The probes are noisy at a jump, so the bar needs a large M to be tight."""
    problem, truth = family(jump=1.0, f=(0, 0, 0, -0.5)), -np.log(ndtr(-0.3) + ndtr(0.3) / np.e)
    rough = run(problem)
    assert abs(rough.y0 - truth) <= 2 * rough.error
    scheme = fb.LocalRegression(fit_particles=1024)
    assert_right(fb.solve(problem, KEY, 32768, 16, scheme=scheme), truth, 0.1)


@pytest.mark.heavy
@pytest.mark.long_running
def test_a_wave_under_a_nonlinear_driver():
    s = np.linspace(-8, 8, 2001)
    mean = np.average(np.exp(-2 * np.cos(0.1 + 8**0.5 * s)), weights=np.exp(-s * s / 2))
    problem = family(wave=1.0, sigma=[2.0, 2.0], f=(0, 0, 0, -1.0))
    truth = -np.log(mean) / 2
    # On some keys a path finds a false valley outside the cloud. That widens the bar,
    # and now and then beyond the span of g.
    runs = [fb.solve(problem, key, 1024, 16, throw=False) for key in jax.random.split(KEY, 21)]
    resolved = [solution for solution in runs if solution.status != fb.Status.UNRESOLVED]
    assert len(resolved) >= 19
    for solution in resolved:
        assert_right(solution, truth, np.inf)
    assert np.median([solution.error for solution in runs]) <= 0.03 * abs(truth)


@pytest.fixture
def fitted_jump(monkeypatch):
    """A run, its plan and its course, on which the probes are noisy however good the model is."""
    found = []
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "correct", lambda *args: found.extend(args[:3]) or correct(*args))
        run(family(jump=1.0, f=(0, 0, 0, -0.5)))
    ready, plan, course = found
    return ready.replace(size=dataclasses.replace(ready.size, repeats=2)), plan, course


def corrected(ready, plan, course, key):
    """The probes, the standard error and the regression part, from the fresh paths of this key."""
    ready = ready.replace(key=jax.random.key_data(key))
    tally = correct(ready, plan, course, pipeline.first_round(ready, (0, 1), 1024))
    found = estimate(tally, plan.pilot.unseen)
    return jnp.concatenate([tally.bias.n, found.stderr, found.regression])


@pytest.mark.heavy
def test_more_probes_narrow_a_bar_that_is_mostly_their_noise(fitted_jump, monkeypatch):
    """On one key they may also uncover a bias that the first round missed, and so widen it."""
    keys = jax.random.split(KEY, 24)
    _, stderr, probed = np.array([corrected(*fitted_jump, key) for key in keys]).T
    monkeypatch.setattr(pipeline, "MOST_ROUNDS", 1)
    _, stderr_once, once = np.array([corrected(*fitted_jump, key) for key in keys]).T
    gains = np.log(once / probed)
    assert gains.mean() > 3 * gains.std(ddof=1) / len(keys) ** 0.5
    np.testing.assert_allclose(stderr, stderr_once, rtol=1e-5)


@pytest.mark.slow
def test_each_lane_of_a_vmap_takes_the_rounds_of_probes_that_it_would_alone(fitted_jump):
    """The fit is shared, since rounding can send it another way."""
    keys = jax.random.split(KEY, 6)
    together = jax.jit(jax.vmap(lambda key: corrected(*fitted_jump, key)))(keys)
    assert together[:, 0].min() < together[:, 0].max()
    np.testing.assert_allclose(together, [corrected(*fitted_jump, key) for key in keys], rtol=1e-2)


@pytest.mark.heavy
def test_a_cap_that_never_binds_does_not_widen_the_bar():
    """The capped sum has a pole on each axis. The cosine is 1, and without it the bar is 8e-4."""
    d, start = 30, 0.5

    def g(x):
        product = jnp.exp(jnp.minimum(jnp.sum(jnp.log(jnp.abs(x / 10))), 10.0))
        return jnp.exp(-x @ x / d) * jnp.cos(product)

    problem = fb.Problem(lambda t, x, y, z: -0.1 * y, g, np.full(d, start), 1.0)
    truth = np.exp(-0.1 - start**2 / (1 + 2 / d)) * (1 + 2 / d) ** (-d / 2)
    assert_right(fb.solve(problem, KEY, 1024, 16), truth, 1.5e-3)


@pytest.mark.heavy
def test_a_g_that_underflows_on_every_path():
    solution = run(family(tail=1.0))
    assert solution.ok and abs(solution.y0) < 1e-12


@pytest.mark.parametrize(
    "settings, causes",
    [
        ({"level": np.nan}, ["NONFINITE_G"]),
        ({"wave": 1.0, "hole": 0.5}, ["NONFINITE_F"]),
        ({"level": 3.0, "f": (0, 1, 0, 0)}, ["NEWTON_DIVERGED", "BLOW_UP", "NONFINITE_F"]),
    ],
)
def test_a_failure_is_never_a_number(settings, causes):
    solution = run(family(**settings), throw=False)
    assert not solution.ok and solution.status.name in causes
    assert np.isnan(solution.y0) and solution.error == np.inf
    with pytest.raises(fb.SolveError, match=solution.status.name):
        run(family(**settings))


def test_the_advice_of_a_failure_works():
    """y′ = y² from 3 blows up after a third, and the hole in f's domain opens at a half."""
    for problem, truth in [
        (family(level=3.0, f=(0, 1, 0, 0)), 7.5),
        (family(level=3.0, hole=0.5), 3.0),
    ]:
        assert "shorten T" in run(problem, throw=False).advice
        assert_right(run(problem.replace(T=0.2)), truth, 1e-2)


def test_a_g_that_jax_cannot_differentiate():
    def g(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda x: np.cos(x[..., 0]), shape, x, vmap_method="expand_dims")

    solution = fb.solve(fb.Problem(lambda t, x, y, z: z[0], g, 0.0, 1.0), KEY, 512, 16)
    assert_right(solution, np.cos(1) * np.exp(-0.5), 0.1)


@pytest.mark.heavy
def test_units_change_nothing_but_the_units(float64):
    def solved(u=1.0, x=1.0, shift=0.0):
        def g(point):
            s = (point - shift) / x
            return u * (jnp.cos(s[0] + s[1] * s[2]) + jnp.maximum(s[3], s[4]))

        problem = fb.Problem(
            lambda t, _, y, z: u * jnp.sin(y / u) - z @ z / u / 4,
            g,
            x0=shift + x * np.linspace(-0.5, 0.5, 5),
            T=0.5,
            sigma=x,
        )
        solution = fb.solve(problem, KEY, 256, 8)
        return np.array([solution.y0, solution.error, *(x * solution.grad0)]) / u

    plain = solved()
    for change in ({"u": 1e9}, {"u": 1e-9}, {"x": 1e9}, {"x": 1e-9}, {"shift": 1e3}):
        np.testing.assert_allclose(solved(**change), plain, rtol=1e-6, err_msg=str(change))


@pytest.mark.slow
def test_a_drift_out_of_the_cloud_under_a_steep_driver():
    """Beyond the particles the model rises where u turns, and f is of fourth degree in it."""
    entry = fb.problems.cosine_wave()
    runs = repeat([entry] * 40, 256, 16)
    # A true 95% bar misses more than 5 of 40 about once in 70 tries. A failure counts as a miss.
    assert np.sum(~runs.covered) <= 5


@pytest.mark.slow
@pytest.mark.long_running
@pytest.mark.parametrize(("seed", "d"), [(1_008_000, 8), (1_002_008, 2)])
def test_a_steep_cost_of_control_that_depends_on_y(seed, d):
    entry = fb.problems.random_problem(seed, d)
    solution = fb.solve(entry.problem, jax.random.key(1), 2048, 32)
    assert_right(solution, entry.reference.value, 0.05)


@pytest.mark.slow
@pytest.mark.long_running
def test_paths_that_run_off_are_no_success():
    """g grows exponentially, and under some keys the model's drift carries a path far up it."""
    entry = fb.problems.random_problem(1_002_008, 2)
    for seed in range(4, 12):
        solution = fb.solve(entry.problem, jax.random.key(seed), 2048, 32, throw=False)
        has_failed = solution.status.name in ("BLOW_UP", "UNRESOLVED")
        assert has_failed or solution.error < entry.reference.value


def test_paths_that_all_run_off_alike_are_no_success(monkeypatch):
    """Their sampling error is small, so only the size of their correction gives them away."""
    problem = fb.problems.hjb(d=2).problem
    assert fb.solve(problem, KEY, 256, 8).ok

    def far_off(*arguments):
        tally = correct(*arguments)
        return tally._replace(correction=tally.correction._replace(mean=np.float32([1e9])))

    monkeypatch.setattr(pipeline, "correct", far_off)
    assert fb.solve(problem, KEY, 256, 8, throw=False).status.name == "BLOW_UP"
