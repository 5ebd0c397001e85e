"""A stage is one function, whether it is a program of its own or a part of the caller's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, POINT, assert_right, control, control_value

import jaxfbsde as fb
from jaxfbsde.runtime import stages
from jaxfbsde.runtime.loops import in_any_lane

X = np.linspace(0, 1, 100, dtype=np.float32)
ENERGY = np.sum(np.sin(X) ** 2)


def energy(x):
    return jnp.sum(jnp.sin(x) ** 2)


def test_it_runs_alone_and_under_transformations():
    stage = stages.Stage(energy)
    np.testing.assert_allclose(stage(X), ENERGY, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda: stage(X))(), ENERGY, rtol=1e-5)
    np.testing.assert_allclose(jax.grad(stage)(X), np.sin(2 * X), atol=1e-6)


def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setitem(stages._OPTIONS, "cpu", {"xla_unknown": 1})
    assert "xla_unknown" not in stages._known_options.__wrapped__("cpu", "full", True)


def test_copies_that_run_side_by_side_queue_no_tasks_for_ynnpack():
    def uses_ynnpack(is_side_by_side):
        stage, compiling = stages.Stage(lambda a: jnp.sum(a @ a, 1), "full", is_side_by_side), []
        stage.ahead(compiling, jax.ShapeDtypeStruct((512, 512), np.float32))
        return "__ynn_fusion" in compiling[0].result().as_text()

    if not uses_ynnpack(False):
        pytest.skip("this backend does without it anyway")
    assert not uses_ynnpack(True)


def test_one_that_was_compiled_ahead_is_not_compiled_again(compilations):
    stage, compiling = stages.Stage(energy), []
    assert stage.ahead(compiling, jax.ShapeDtypeStruct(X.shape, X.dtype)).shape == ()
    np.testing.assert_allclose(stage(X), ENERGY, rtol=1e-5)
    assert compilations.count("jit(energy)") == 1 and compiling[0].done()


def test_batches_stack_alike_on_the_host_and_in_one_program():
    def stacked():
        return stages.map_batches(lambda i: i + jnp.arange(2), 3, 4, lambda *_: None)

    for rows in stacked(), jax.jit(stacked)():
        np.testing.assert_array_equal(rows, [[0, 1], [1, 2], [2, 3], [0, 0]])


def test_new_numbers_and_a_new_m_or_n_compile_nothing(compilations):
    fb.solve(control(), KEY, 1024, 16)
    compilations.clear()
    for M, N, lam in (300, 32, 1.0), (5000, 12, 0.3), (2048, 21, 0.5):
        solution = fb.solve(control(POINT + 1, lam=lam), KEY, M, N)
        assert solution.stats["t"].shape == (N,)
        assert not compilations
        assert_right(solution, control_value(POINT + 1, lam=lam), 0.01)
        compilations.clear()


def test_the_lanes_of_a_vmap_share_one_answer():
    flags = jnp.array([[False, False], [False, True]])
    assert jax.vmap(jax.vmap(in_any_lane, out_axes=None), out_axes=None)(flags)
    assert not jax.vmap(in_any_lane, out_axes=None)(flags[0])
