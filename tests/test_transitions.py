"""One step at a wall, one date and one step of jumps, against their exact laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxfbsde as fb
from jaxfbsde.arguments.keys import twins
from jaxfbsde.correction.lanes import Node, Sums
from jaxfbsde.correction.layer import in_layer, step_residual
from jaxfbsde.dynamics.jumps import Tries, compensated, sampled
from jaxfbsde.dynamics.outcome import Outcome
from jaxfbsde.dynamics.walls import Stride
from jaxfbsde.equation.problem import dynamics_of, lowered
from jaxfbsde.equation.traits import dates_of, jump_sources
from jaxfbsde.plan.grid import make_grid
from jaxfbsde.plan.pilot import look

SEED = np.array([3, 4], np.uint32)
ZERO = np.float32(0)


def flat(x0, **parts):
    return lowered(fb.Problem(lambda t, x, y, z: 0.0, lambda x: x[0], x0, 1.0, **parts))


def assert_mean(sample, truth):
    sample = np.asarray(sample, float)
    assert abs(sample.mean() - truth) < 4 * sample.std() / len(sample) ** 0.5 + 1e-6


def one_step(problem, dt, dw):
    dynamics, dt = dynamics_of(problem), np.float32(dt)

    def cross(dw):
        end = problem.advance(ZERO, problem.x0, dt, dw)
        return problem.boundary.crossed(dynamics, Stride(ZERO, problem.x0, dt, dw, 0 * dw, end))

    return jax.jit(jax.vmap(cross))(dw.astype(np.float32))


@pytest.mark.parametrize("start, mu", [(0.1, 0.0), (0.4, -1.0), (0.3, 1.5), (0.2, -5.0)])
def test_a_step_survives_a_flat_wall_as_brownian_motion_does(start, mu):
    wall = fb.Absorbing(lambda x: 7 * x[0], lambda t, x: jnp.where(x[0] <= 0, 3.0, -1e3))
    dw = 0.5 * np.random.default_rng(0).normal(size=(200_000, 2))
    x, outcome, change = one_step(flat([start, 0.0], mu=mu, boundary=wall), 0.25, dw)
    image = np.exp(-2 * mu * start) * norm.cdf((mu / 4 - start) / 0.5)
    assert_mean(outcome.survival, norm.cdf((start + mu / 4) / 0.5) - image)
    np.testing.assert_allclose(outcome.gain, 3 * (1 - outcome.survival), atol=1e-5)
    assert_mean(change[:, 0], 0.0)
    assert (abs(change[:, 0]) <= abs(dw[:, 0]) + start + abs(mu) / 4).all()  # no heavy tail
    assert (x[:, 0] > 0).all()


def test_a_wall_that_no_noise_reaches_is_met_on_time():
    wall = fb.Absorbing(lambda x: 1 - x[1], lambda t, x: t)
    problem = flat([0.0, 0.7], mu=[0.0, 2.0], sigma=[1.0, 0.0], boundary=wall)
    _, outcome, _ = one_step(problem, 0.25, np.ones((1, 2)))
    np.testing.assert_allclose([outcome.survival[0], outcome.gain[0]], [0, 0.15], atol=1e-4)


def mirrored(problem, points):
    land = jax.vmap(lambda x: problem.boundary.landed(ZERO, problem.x0, x))
    return jax.jit(land)(points.astype(np.float32))


def test_a_box_folds_a_point_and_pays_the_flux_on_the_way():
    box = fb.Reflecting(lambda x: jnp.concatenate([x, 1 - x]), flux=2.0)
    points = np.random.default_rng(0).uniform(-3, 4, (500, 6))
    problem = flat(np.full(6, 0.5), boundary=box)
    np.testing.assert_allclose(mirrored(problem, points)[0], 1 - abs(points % 2 - 1), atol=2e-3)
    x, outcome = mirrored(problem, near := points / 4 + 0.4)
    np.testing.assert_allclose(outcome.gain, 2 * abs(x - near).sum(axis=1), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_point_is_mirrored_into_any_polytope_and_ball(seed, full_precision):
    rng = np.random.default_rng(seed)
    normals = np.repeat(rng.normal(size=(6, 4)), 2, axis=0).astype(np.float32)
    walls = fb.Reflecting(lambda x: jnp.append(1 - normals @ x, 2 - x @ x))
    points = 0.5 * rng.normal(size=(2000, 4))
    x, outcome = mirrored(flat(np.zeros(4), boundary=walls), points)
    assert not outcome.fault.any() and (jax.vmap(walls.inside)(x) >= 0).all()
    was_inside = np.all(jax.vmap(walls.inside)(points.astype(np.float32)) > 0, axis=1)
    np.testing.assert_allclose(x[was_inside], points[was_inside], rtol=1e-6)


def test_an_ellipse_mirrors_along_the_normal_at_the_foot():
    """To third order in the distance, or the scheme is of order one half."""
    axes, angles = np.array([1.0, 3.0]), np.linspace(0, 6, 20)
    feet = axes * np.column_stack([np.cos(angles), np.sin(angles)])
    normals = feet / axes**2 / np.linalg.norm(feet / axes**2, axis=1, keepdims=True)
    problem = flat([0.0, 0.0], boundary=fb.Reflecting(lambda x: 1 - jnp.sum((x / axes) ** 2), 1.0))
    for distance in 0.1, 0.03:
        x, outcome = mirrored(problem, feet + distance * normals)
        np.testing.assert_allclose(x, feet - distance * normals, atol=5 * distance**3)
        np.testing.assert_allclose(outcome.gain, 2 * distance, atol=5 * distance**3)


def test_a_date_pays_and_then_ends_or_moves():
    events = fb.Events([0.5], lambda t, x: t + x[0], lambda t, x: x[0] > 2, lambda t, x: x - 1)
    problem = flat(1.5, events=events, boundary=fb.Absorbing(lambda x: x[0], 10.0))
    passed = jax.vmap(lambda x: problem.events.passed(problem.boundary, np.float32(0.5), x))
    x, outcome = passed(np.float32([[1.5], [3.0], [0.5]]))
    np.testing.assert_allclose([outcome.survival, outcome.gain], [[1, 0, 0], [2, 3.5, 11]])
    assert x[0, 0] == 0.5


@pytest.mark.parametrize("seed", range(4))
def test_the_grid_hits_dates_of_both_kinds(seed):
    dates = np.sort(np.random.default_rng(seed).choice(21, 8, replace=False)) / 20
    events = fb.Events(dates[:6], pay=1.0)
    problem = flat(0.0, events=events, obstacle=lambda t, x: x[0], exercise_times=dates[3:])
    N = len({*dates, 0.0, 1.0}) - 1 + seed
    grid = jax.jit(lambda p: make_grid(p, look(p, p.T), jnp.int32(N), N + seed, None))(problem)
    assert (np.diff(grid.times)[:N] > 0).all() and np.isin(dates_of(problem), grid.times).all()
    np.testing.assert_array_equal(grid.times[grid.exercise], problem.exercise_times)


def test_twin_keys_draw_opposite_numbers():
    def land(key, t, x):
        first, second = jax.random.split(jax.random.fold_in(key, 1))
        return jnp.stack([jax.random.normal(first), jax.random.uniform(second) - 0.5])

    jumps = flat([0.0, 0.0], jumps=fb.Jumps(1.0, land)).jumps
    seeds = np.random.default_rng(0).integers(2**32, size=(20_000, 2), dtype=np.uint32)
    draw = jax.vmap(lambda words: jumps.draw(words, ZERO, jnp.zeros(2))[0])
    pairs = jax.jit(jax.vmap(lambda seed: draw(twins(seed))))(seeds)
    np.testing.assert_allclose(pairs[:, 0], -pairs[:, 1], atol=2e-2)
    assert_mean(pairs[:, 0, 0] ** 2, 1.0)
    assert_mean(pairs[:, 0, 1] ** 2, 1 / 12)
    assert_mean(pairs[:, 0, 0] * pairs[:, 0, 1], 0.0)


def after_jumps(problem, model=None, merged=None):
    def one(path):
        tries = Tries(SEED, path, jnp.int32(0), merged, jnp.int32(8), ZERO, problem.T)
        given = jump_sources(problem)[0], None, tries
        return compensated(*given, model, problem.x0) if model else sampled(*given, problem.x0)

    return jax.jit(jax.vmap(one))(jnp.arange(50_000, dtype=jnp.int32))


@pytest.mark.parametrize(
    "draw, mean",
    [
        (lambda key: jax.random.exponential(key), 1.0),
        (lambda key: jax.random.gamma(key, 2.0), 2.0),
        (lambda key: jax.random.poisson(key, 3.0).astype(jnp.float32), 3.0),
    ],
)
def test_jumps_of_any_law_come_at_their_rate(draw, mean):
    problem = flat(0.0, jumps=fb.Jumps(lambda t, x: 4 * t, lambda key, t, x: x + draw(key)))
    assert_mean(after_jumps(problem, merged=jnp.int32(3))[0][:, 0], 2 * mean)


def test_each_asset_of_a_merton_model_has_its_own_jumps():
    rates, means = np.array([0.2, 1.5]), np.array([-0.5, 0.1])
    x, _ = after_jumps(flat([1.0, 1.0], forward=fb.Merton(0.0, 0.2, rates, means, 0.3)))
    for logs, rate, mean in zip(np.log(x).T, rates, means, strict=True):
        assert_mean(logs, rate * mean)


@pytest.mark.parametrize("tilt", [2.0, -1.5, 7.0])
def test_a_term_tilts_the_rate_however_wrong_the_model(tilt):
    """For g = x and unit jumps u rises by 1, so it gains 2·(1 + tilt) in unit time."""
    jumps = fb.Jumps(2.0, lambda key, t, x: x + 1, lambda t, x, U: tilt * U)
    x, outcome = after_jumps(flat(0.0, jumps=jumps), jax.tree_util.Partial(lambda x: 0.7 * x))
    assert_mean(jax.vmap(Outcome.worth)(outcome, x), 2 * (1 + tilt))


def test_the_residual_has_the_jumps():
    jumps = fb.Jumps(3.0, lambda key, t, x: x + jax.random.normal(key), lambda t, x, U: U**2)
    found = fb.residual(flat(0.0, jumps=jumps), lambda t, x: x[0], 0.5, [0.2])
    assert abs(found - 3) < 4 * 3 * (2 / 2**15) ** 0.5


WALL, UP = fb.Absorbing(lambda x: x[0]), lambda key, t, x: x + 1


@pytest.mark.parametrize(
    "parts, words",
    [
        ({"boundary": fb.Absorbing(lambda x: x - 1)}, "x0 is outside the domain"),
        ({"boundary": fb.Reflecting(lambda x: 0.5 - x[1])}, "x0 is outside the domain"),
        ({"boundary": fb.Absorbing(lambda x: x[0] > 0)}, "inside must return a real number"),
        ({"boundary": fb.Absorbing(lambda x: jnp.where(x[0] > 0, 1.0, -1.0))}, "with a slope"),
        ({"boundary": fb.Absorbing(lambda x: x, lambda t, x: x)}, "value must return one real"),
        ({"boundary": fb.Reflecting(lambda x: x, lambda x: 1.0)}, r"as in flux\(t, x\)"),
        ({"boundary": lambda x: x}, "boundary must be Absorbing"),
        ({"events": fb.Events([0.5, 0.25], 1.0)}, "times of Events must increase"),
        ({"events": fb.Events([0.5, 1.5], 1.0)}, "must not exceed T = 1"),
        ({"events": fb.Events([0.5])}, "Nothing happens"),
        ({"events": fb.Events([0.5], [1.0, 2.0])}, "pay must be one number"),
        ({"events": fb.Events([0.5], ends=lambda t, x: x > 0)}, "ends must return one true"),
        ({"events": fb.Events([0.5], move=lambda t, x: x[0])}, "move must return the next state"),
        ({"jumps": fb.Jumps(-1.0, UP)}, "rate of Jumps must not be negative"),
        ({"jumps": fb.Jumps(lambda t, x: -x[0], UP)}, "rate of Jumps must not be negative"),
        ({"jumps": fb.Jumps(1.0, lambda key, t, x: x[:1])}, r"land must return .* shape \(2,\)"),
        ({"jumps": fb.Jumps(1.0, lambda t, x: x)}, r"as in land\(key, t, x\)"),
        ({"jumps": fb.Jumps(1.0, UP, lambda t, x, U: U * x)}, "term must return one real"),
    ],
)
def test_bad_input_is_named(parts, words):
    with pytest.raises((TypeError, ValueError), match=words):
        flat([1.0, 1.0], **parts)


def test_what_cannot_serve_says_why():
    key, events = jax.random.key(0), fb.Events([0.2, 0.4, 0.6], 1.0)
    dated = fb.Problem(lambda t, x, y, z: 0.0, lambda x: x[0], 1.0, 1.0, events=events)
    with pytest.raises(ValueError, match="cannot hit all the dates of the events.* at least 4"):
        fb.solve(dated, key, 64, 3)
    with pytest.raises(ValueError, match="times must include all the dates"):
        fb.solve(dated, key, 64, 4, times=np.linspace(0, 1, 5))
    with pytest.raises(ValueError, match="use sol.paths"):
        fb.forward_paths(dated, key, 64, 8)
    plain = dated.replace(events=None)
    for problem, what in [
        (dated, "events"),
        (plain.replace(boundary=WALL), "a boundary"),
        (plain.replace(jumps=fb.Jumps(1.0, UP)), "jumps"),
        (fb.problems.merton_put().problem, "jumps"),
    ]:
        with pytest.raises(ValueError, match=f"EnsembleMean cannot take {what}: its plain mean"):
            fb.solve(problem, key, 64, 8, scheme=fb.EnsembleMean())


def test_a_problem_holds_its_parts_as_they_were():
    size = {"jump": 1.0}
    jumps = fb.Jumps(1.0, lambda key, t, x: x + size["jump"])
    problem = fb.Problem(lambda t, x, y, z: 0.0, lambda x: x[0], 0.0, 1.0, jumps=jumps)
    size["jump"] = 2.0
    held = lowered(problem.replace(T=2.0)).jumps
    assert held.draw(twins(SEED)[0], ZERO, problem.x0)[0] == 1
    assert problem.jumps.land(jax.random.key(0), 0.0, problem.x0).shape == (1,)


@pytest.mark.parametrize("depth", [0.3, 1.0, 3.0])
def test_the_exact_layer_leaves_no_residual_of_second_order(depth):
    """Its terms are of first and second order in the slope, which falls as √Δt."""
    xi = np.linspace(-6, 6, 2401, dtype=np.float32)
    weights = norm.pdf(xi) / norm.pdf(xi).sum()
    for slope in 0.1, 0.03:
        assert abs(weights @ step_residual(depth, slope, slope, xi)) < slope**3


def test_a_reward_in_the_layer_mirrors_a_cost():
    def taken_off(sign):
        wall, one = fb.Absorbing(lambda x: x, sign * 2.0), jnp.array([sign * 1.0])
        problem = fb.Problem(lambda t, x, y, z: -sign * z @ z / 2, jnp.sum, 0.2, 1.0, boundary=wall)
        node, nothing = Node(problem.x0, one, -3 * one[None], None, None), Sums(*[0 * one] * 4)
        return in_layer(lowered(problem), 0 * problem.T, node, 0.04, -0.3 * one**2, nothing).layer

    assert taken_off(1) != 0
    np.testing.assert_allclose(taken_off(-1), -taken_off(1), rtol=1e-5)
