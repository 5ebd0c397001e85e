"""A brief stage is one function, whether it is a program of its own or a part of the caller's."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfbsde.runtime import programs
from jaxfbsde.runtime.loops import in_any_lane

X = np.linspace(0, 1, 100, dtype=np.float32)


def energy(x):
    return jnp.sum(jnp.sin(x) ** 2)


def test_it_runs_alone_and_under_transformations():
    stage, truth = programs.brief_stage(energy), np.sum(np.sin(X) ** 2)
    np.testing.assert_allclose(stage(X), truth, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda: stage(X))(), truth, rtol=1e-5)
    np.testing.assert_allclose(jax.grad(stage)(X), np.sin(2 * X), atol=1e-6)


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setitem(programs.HASTY, "xla_unknown", 1)
    np.testing.assert_allclose(programs.brief_stage(energy)(X), np.sum(np.sin(X) ** 2), rtol=1e-5)


def test_another_backend_gets_no_options(monkeypatch):
    monkeypatch.setattr(programs, "is_on_cpu", lambda args: False)
    monkeypatch.setattr(programs, "known_options", lambda options: 1 / 0)
    stage = programs.brief_stage(energy)
    np.testing.assert_allclose(stage(X), np.sum(np.sin(X) ** 2), rtol=1e-5)
    stage.lower(X).compile()


def test_it_is_traced_once():
    traces = []
    stage = programs.brief_stage(lambda x: traces.append(x) or energy(x))
    jax.eval_shape(stage, X)
    stage(X)
    assert len(traces) == 1


def test_the_lanes_of_a_vmap_share_one_answer():
    flags = jnp.array([[False, False], [False, True]])
    assert jax.vmap(jax.vmap(in_any_lane, out_axes=None), out_axes=None)(flags)
    assert not jax.vmap(in_any_lane, out_axes=None)(flags[0])
