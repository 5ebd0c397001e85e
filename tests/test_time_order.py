"""The time part of the bar at an unknown order, and the regression on the control variates."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxfbsde.correction.estimate import Tally, estimate, moments
from jaxfbsde.correction.tally import controlled


def extrapolated(order, noise, is_rough):
    """The answer and its time part, when the truth is 0 and the three grids err as Δt^order."""
    draws = np.random.default_rng(0).normal(0, noise, (3, 4096))
    fine, half, quarter = 2 ** (order * np.arange(3))[:, None] + draws
    best, slowing = 2 * fine - half, 2 * half - quarter - fine
    samples = best, best - 2 * half + quarter, fine - half, slowing, fine, *4 * [0 * fine]
    zero, found = jnp.zeros(()), (moments(jnp.asarray(s, jnp.float32)) for s in samples)
    answer = estimate(Tally(zero, *found, zero + 1, zero, zero, jnp.int32(0)), 0.0, is_rough)
    return float(answer.y0), float(answer.time)


@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.parametrize("order", [0.4, 0.5, 0.75])
def test_an_order_that_the_grids_show_is_believed(order, is_rough):
    error, time = extrapolated(order, 0.01, is_rough)
    assert error < time < 3 * error


def test_the_expected_order_leaves_next_to_nothing():
    assert extrapolated(1.0, 0.01, True)[1] < 0.01


def test_where_the_grids_cannot_tell_rough_paths_get_the_worse_order():
    left = 2 - 2**0.5
    assert extrapolated(0.5, 5.0, True)[1] > left


def test_controls_take_off_what_they_explain_and_nothing_else():
    controls, noise = np.split(np.random.default_rng(0).normal(size=(4, 4096)), [3])
    samples = np.stack([1 + 3 * controls[0] - controls[2] + 0.1 * noise[0], 1 + noise[0]])
    arrays = (jnp.asarray(a, jnp.float32) for a in (samples, controls))
    explained, unrelated = controlled(*arrays, jnp.ones(4096, bool))
    assert explained.std() < 0.11 and abs(explained.mean() - 1) < 4 * 0.11 / 64
    np.testing.assert_allclose(unrelated, samples[1], atol=1e-5)
