import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_right, black_scholes, call, walked_call

import jaxfbsde as fb
from jaxfbsde.correction.estimate import Tally, counting, moments, pool, pooled
from jaxfbsde.regression.trend import has_full_form
from jaxfbsde.tolerance import loop as tolerance
from jaxfbsde.tolerance.refinement import Schedule

SMALL = fb.LocalRegression(fit_particles=256)


def solve_to(problem, **options):
    return fb.solve_to(problem, KEY, scheme=SMALL, **options)


BOTH_ROUTES = pytest.mark.parametrize("call", [call, walked_call])


@BOTH_ROUTES
def test_it_meets_the_tolerance_and_reuses_its_programs(call, compilations):
    assert_right(solve_to(call(), rtol=1e-3), black_scholes(), 1.01e-3)
    compilations.clear()
    solution = solve_to(call(spot=110.0), rtol=0, atol=0.01)
    assert_right(solution, black_scholes(110.0), 0.01 / 17)
    assert not compilations


@BOTH_ROUTES
def test_out_of_time_keeps_the_best_result(call):
    solution = solve_to(call(), rtol=1e-9, max_seconds=1e-3)
    assert not solution.ok and solution.status == fb.Status.OUT_OF_TIME
    assert abs(solution.y0 - black_scholes()) < 2 * solution.error < 0.1


@pytest.mark.heavy
def test_an_interrupt_keeps_the_best_result(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(tolerance, "_next_effort", interrupt)
    solution = solve_to(walked_call(), rtol=1e-9)
    assert not solution.ok and solution.status == fb.Status.INTERRUPTED
    assert abs(solution.y0 - black_scholes()) < 2 * solution.error < 0.1


def test_a_finer_fit_that_saves_no_sampling_is_not_repeated(monkeypatch):
    """Each reading of the clock takes a second, and the error falls with the passes alone."""
    sizes, clock = [], itertools.count()

    def fits_for(effort, *_):
        sizes.append(effort.N)
        plan = SimpleNamespace(pilot=SimpleNamespace(is_rough=False))
        return None, tolerance.Fits(None, plan, (), 1.0, 1.0)

    def refine(*_):
        for rounds in itertools.count(1):
            yield None, SimpleNamespace(ok=True, error=rounds**-0.5, stats={"anchors_used": 0})

    monkeypatch.setattr(tolerance, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(tolerance, "proven_biases", lambda *_: (0, 0, 0))
    monkeypatch.setattr(tolerance, "refine", refine)
    first = tolerance.Effort(64, 8, 32)
    list(tolerance._attempts(fits_for, first, lambda _: 0.01, 300, None))
    assert sizes == [32, 64]


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="both zero"):
        solve_to(call(), rtol=0)
    with pytest.raises(TypeError, match="error bar"):
        fb.solve_to(call(), KEY, scheme=fb.EnsembleMean())
    with pytest.raises(TypeError, match="use solve"):
        jax.jit(lambda spot: solve_to(call(spot)).y0)(100.0)


@pytest.mark.parametrize("seed", range(3))
def test_pooled_passes_have_the_moments_of_one(seed):
    sample = np.random.default_rng(seed).exponential(size=3000).astype(np.float32)
    found = pooled(moments(sample[:1000]), moments(sample[1000:]))
    np.testing.assert_allclose(found[:3], [3000, sample.mean(), sample.std()], rtol=1e-5)


def test_a_half_that_was_skipped_changes_nothing():
    def tally(seed):
        samples = np.random.default_rng(seed).exponential(size=(9, 100)).astype(np.float32)
        one, offsets = np.float32(1), samples[0, :5]
        return Tally(one, *map(moments, samples), one, offsets, np.float32(0), np.int32(0))

    a, b = tally(0), tally(1)
    found = pool(a, counting(b, paths=True, probes=False))
    np.testing.assert_allclose(found.bias, a.bias, rtol=1e-5)
    np.testing.assert_allclose(found.correction, pooled(a.correction, b.correction), rtol=1e-5)
    np.testing.assert_allclose(found.offsets, (a.offsets + b.offsets) / 2, rtol=1e-5)
    np.testing.assert_array_equal(pool(a, counting(b, paths=False, probes=True)).offsets, a.offsets)


@pytest.mark.parametrize("ratio, share", [(0, 1 / 8), (0.5, 0.5), (3, 3), (1e9, 8)])
def test_the_rounds_follow_neymans_allocation(ratio, share):
    """With this ratio of the probes' noise to the paths', at equal cost, and within the floors."""
    schedule = Schedule()
    for _ in range(1000):
        schedule.next_round()
        schedule.noises = schedule.paths**-0.5, ratio * schedule.probes**-0.5
    assert schedule.probes / schedule.paths == pytest.approx(share, rel=0.02)


@pytest.fixture
def first_effort(monkeypatch):
    """The size of the fit with which `solve_to` would begin on a problem."""

    def stop(request, effort, *_):
        raise StopIteration(effort)

    def find(problem, **settings):
        with pytest.raises(StopIteration) as stopped:
            fb.solve_to(problem, KEY, **settings)
        return stopped.value.value

    monkeypatch.setattr(tolerance, "_attempts", stop)
    return find


@pytest.mark.parametrize("name, steps", [("hamilton_jacobi", 64), ("hjb", 32), ("digital", 32)])
def test_a_spike_in_time_doubles_the_first_steps_and_a_jump_does_not(name, steps, first_effort):
    assert steps == first_effort(fb.problems.CATALOGUE[name](d=100).problem).N


@pytest.mark.parametrize("d, rtol, steps", [(100, 1e-3, 64), (200, 1e-3, 32), (200, 1e-2, 32)])
def test_a_strong_drift_leaves_particles_enough_for_a_quadratic(d, rtol, steps, first_effort):
    effort = first_effort(fb.problems.regulators(d).problem, rtol=rtol)
    assert steps == effort.N and has_full_form(effort.particles, d)


@pytest.mark.slow
@pytest.mark.long_running
def test_a_feature_of_unbounded_curvature_leaves_the_probes_quiet():
    """The true bias is about 1e-6."""
    entry = fb.problems.allen_cahn_log()
    scheme = fb.LocalRegression(features=lambda t, x: jnp.sum(jnp.log(jnp.maximum(x**2, 1e-30))))
    solution = fb.solve_to(entry.problem, KEY, rtol=2e-3, max_seconds=900, scheme=scheme)
    assert_right(solution, entry.reference.value, 2.01e-3)
    assert solution.errors.regression < 5e-5
