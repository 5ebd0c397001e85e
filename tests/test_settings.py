"""JAX's own settings hold: meshes, devices, the leak checker, keys and precision."""

import concurrent.futures
import gc
import pathlib
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, POINT, assert_right, black_scholes, control, cpu_mesh, walked_call

import jaxfbsde as fb
from jaxfbsde.runtime.execution import inherited_settings
from jaxfbsde.tolerance import loop as tolerance

SCHEMES = [fb.EnsembleMean(), pytest.param(fb.LocalRegression(), marks=pytest.mark.slow)]
POINTS = np.array([[0.5, 1.0], [2.0, -1.0], [0.0, 3.0], [1.0, 1.0]], np.float32)
WEIGHTS = np.array([1.0, 2.0], np.float32)


@pytest.fixture(scope="module")
def mesh():
    return cpu_mesh()


def place(mesh, array, *spec):
    return jax.device_put(array, jax.NamedSharding(mesh, jax.P(*spec)))


def value(scheme, x0, weights=WEIGHTS, **options):
    """With no noise and a linear g, this is g(x0) + 1 under any scheme."""
    problem = fb.Problem(
        lambda t, x, y, z: 1 + jnp.sum(z),
        lambda x: jnp.sum(jax.nn.relu(weights) * x),
        x0,
        1.0,
        sigma=0.0,
    )
    return fb.solve(problem, KEY, 16, 2, scheme=scheme, **options).y0


@pytest.mark.parametrize("scheme", SCHEMES, ids=type)
def test_a_mesh_that_is_set_or_that_the_inputs_bring(scheme, mesh):
    exact = POINTS @ WEIGHTS + 1
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(value(scheme, POINTS[0], mesh=mesh), exact[0], rtol=1e-5)
    sharded = place(mesh, WEIGHTS, "devices")
    np.testing.assert_allclose(value(scheme, POINTS[0], sharded, mesh=mesh), exact[0], rtol=1e-5)
    each = jax.vmap(lambda x0: value(scheme, x0))
    np.testing.assert_allclose(each(place(mesh, POINTS, "devices")), exact, rtol=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES, ids=type)
def test_a_callers_shard_map_and_its_gradient(scheme, mesh):
    @jax.shard_map(mesh=mesh, in_specs=(jax.P("devices"), jax.P()), out_specs=jax.P("devices"))
    def values(points, weights):
        return jax.vmap(lambda x0: value(scheme, x0, weights))(points)

    def loss(points, weights):
        return jnp.sum(values(points, weights) ** 2) / 2

    with jax.set_mesh(mesh):
        found = jax.jit(jax.grad(loss, (0, 1)))(place(mesh, POINTS, "devices"), WEIGHTS)
    exact = POINTS @ WEIGHTS + 1
    np.testing.assert_allclose(found[0], np.outer(exact, WEIGHTS), rtol=1e-4)
    np.testing.assert_allclose(found[1], exact @ POINTS, rtol=1e-4)


def test_a_mesh_inside_shard_map_is_refused(mesh):
    def inside(x0):
        return value(None, x0, mesh=mesh)

    with pytest.raises(ValueError, match="inside shard_map"):
        jax.jit(jax.shard_map(inside, mesh=mesh, in_specs=jax.P(), out_specs=jax.P()))(WEIGHTS)


def test_another_thread_gets_this_ones_settings(mesh):
    def settings():
        return dict(jax.config.values), jax.sharding.get_mesh()

    with jax.default_device(jax.devices("cpu")[1]), jax.enable_x64(True), jax.set_mesh(mesh):
        as_here, here = inherited_settings(), settings()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert pool.submit(as_here()(settings)).result() == here != settings()


@pytest.mark.slow
def test_solve_to_stays_on_the_default_device(compilations, monkeypatch):
    compiled = []  # the number of programs after each round

    def keep(effort, *_):  # whatever the clock
        compiled.append(len(compilations))
        return effort

    monkeypatch.setattr(tolerance, "_next_effort", keep)
    with jax.default_device(device := jax.devices("cpu")[1]):
        scheme = fb.LocalRegression(fit_particles=64)
        solution = fb.solve_to(walked_call(), KEY, rtol=3e-4, scheme=scheme)
    assert_right(solution, black_scholes(), 3.03e-4)
    assert solution.y0.devices() == {device} and solution.settings.M > 2**15
    assert len(compiled) > 1 and compiled[-1] == compiled[0]


@pytest.mark.parametrize("scheme", SCHEMES, ids=type)
def test_the_leak_checker_finds_nothing(scheme):
    def price(rate):
        driver = eqx.Partial(lambda rate, t, x, y, z: -jax.nn.softplus(rate) * y, rate)
        return fb.solve(fb.Problem(driver, lambda x: rate, 0.0, 1.0), KEY, 16, 2, scheme=scheme).y0

    gc.freeze()  # the checker collects at every turn, which is slow among the other tests' objects
    try:
        with jax.checking_leaks():
            assert jax.eval_shape(jax.grad(price), 1.0).shape == ()
    finally:
        gc.unfreeze()


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg", "philox2x32", "philox4x32"])
def test_every_kind_of_key_alone_and_under_vmap(impl):
    problem = control()

    def end(key):
        return fb.forward_paths(problem, key, 1, 1).x[-1, 0, 0]

    keys = jax.random.split(jax.random.key(0, impl=impl), 3)
    together = jax.vmap(end)(keys)
    assert len(set(together.tolist())) == 3
    np.testing.assert_allclose([end(keys[2]), end(jax.random.key_data(keys[2]))], together[2], 1e-6)


@pytest.mark.heavy
def test_every_matrix_product_is_at_full_precision():
    root = np.eye(5, dtype=np.float32) + 0.1
    stored = pathlib.Path(__file__).parent / "data" / "version1.npz"
    loaded = fb.load(stored, control(lam=0.3))

    def everything(x0):
        problem = control(x0, sigma=root)
        paths = fb.forward_paths(problem, KEY, 4, 1)
        step, paper = fb.Step(0, 0.0, 1.0, paths.x[1], paths.x[1]), fb.EnsembleMean()
        results = [
            fb.solve(problem, KEY, 16, 2).y0,
            fb.solve(problem, KEY, 4, 2, scheme=paper).y0,
            fb.backward_step(problem, paper, paths.x[1, :, 0], step)[0],
            fb.residual(problem, lambda t, x: jnp.sum(x**3), 0.5, x0),
            loaded.u(0.5, x0),
        ]
        return sum(map(jnp.sum, results))

    with jax.default_matmul_precision("bfloat16"):
        program = jax.jit(jax.value_and_grad(everything)).lower(POINT).as_text()
    products = re.findall(r"stablehlo.dot_general.*", program)
    assert products and [line for line in products if "HIGHEST" not in line] == []
