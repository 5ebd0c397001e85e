"""Further rounds of probes narrow a bar that is mostly their noise."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from jaxfbsde import stages
from jaxfbsde.runtime.loops import in_any_lane
from tests.common import assert_right
from tests.test_robustness import family, run


def test_more_probes_narrow_the_bar_at_a_jump(monkeypatch):
    problem, truth = family(jump=1.0, f=(0, 0, 0, -0.5)), -np.log(ndtr(-0.3) + ndtr(0.3) / np.e)
    probed = run(problem)
    monkeypatch.setattr(stages, "MOST_ROUNDS", 1)
    once = run(problem)
    assert_right(probed, truth, 0.5)
    assert probed.errors.regression < 0.7 * once.errors.regression
    assert probed.stderr == once.stderr


def test_the_lanes_of_a_vmap_share_one_answer():
    flags = jnp.array([[False, False], [False, True]])
    assert jax.vmap(jax.vmap(in_any_lane, out_axes=None), out_axes=None)(flags)
    assert not jax.vmap(in_any_lane, out_axes=None)(flags[0])
