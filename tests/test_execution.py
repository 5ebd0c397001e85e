"""Checkpoints, batches, devices and platforms change no result."""

import math
import pathlib
import re
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from common import KEY, POINT, approx, control, cpu_mesh
from threadpoolctl import threadpool_info, threadpool_limits

import jaxfbsde as fb
from benchmarks import memory
from jaxfbsde.runtime.workers import SERIAL_BLAS


def summary(**options):
    solution = fb.solve(control(POINT.tolist()), KEY, 256, 8, **options)
    return np.array([solution.y0, solution.error, *solution.grad0])


@pytest.mark.slow
def test_segments_batches_and_devices(float64):
    plain, mesh = summary(), cpu_mesh((2, 2), ("a", "b"))
    np.testing.assert_allclose(summary(segment=3, batch_size=50), plain, rtol=1e-7)
    np.testing.assert_allclose(summary(mesh=mesh), plain, rtol=1e-7)


@pytest.mark.parametrize(
    "segment", [5, 8, *(pytest.param(n, marks=pytest.mark.heavy) for n in (2, 7))]
)
def test_a_last_segment_may_reach_past_the_grid(segment):
    np.testing.assert_allclose(summary(segment=segment), summary(), rtol=1e-5)


def test_the_papers_scheme_on_a_mesh(float64):
    mesh, scheme = cpu_mesh((4,), ("devices",)), fb.EnsembleMean()
    plain, shared = (
        fb.solve(control(POINT.tolist()), KEY, 32, 4, scheme=scheme, mesh=m).y0
        for m in (None, mesh)
    )
    assert shared == approx(plain, rel=1e-9)


@pytest.mark.slow
def test_devices_exchange_nothing_that_grows_with_the_particles():
    """The most is the sums of one round of fresh paths, whatever M is."""
    mesh, M = cpu_mesh((4,), ("devices",)), 2**21
    scheme = fb.LocalRegression(anchors=16, fit_particles=M)
    run = jax.jit(lambda key: fb.solve(control(), key, M, 4, scheme=scheme, mesh=mesh).y0)
    program = run.lower(KEY).compile().as_text()
    results = re.findall(r"= (.*?) (?:all-\w+|all-to-all|collective-permute)\(", program)
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]+)\]", result)]
    sizes = [math.prod(map(int, shape.split(","))) for shape in shapes]
    assert sizes and max(sizes) < M / 4


@pytest.mark.parametrize("scheme", [fb.LocalRegression(), fb.EnsembleMean()], ids=type)
@pytest.mark.heavy
def test_it_lowers_for_cuda_and_tpu(scheme):
    run = jax.jit(lambda key: fb.solve(control(), key, 64, 4, scheme=scheme).y0)
    program = jax.export.export(run, platforms=["cuda", "tpu"])(KEY).mlir_module()
    assert "stablehlo.while" in program and "lapack" not in program and "callback" not in program


@pytest.mark.parametrize("differentiate", [lambda fn: fn, jax.grad], ids=["value", "gradient"])
def test_memory_does_not_grow_with_all_the_paths(differentiate):
    d, M, N = 1000, 100, 32_000

    def value(rate):
        problem = fb.Problem(lambda t, x, y, z: -rate * y, lambda x: x @ x, np.zeros(d), 1.0)
        return fb.solve(problem, KEY, M, N, scheme=fb.EnsembleMean()).y0

    needed = jax.jit(differentiate(value)).lower(1.0).compile().memory_analysis()
    assert needed.temp_size_in_bytes < 4 * N * M * d / 20


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "default reverting 10000 64 1000",
        "default hjb 100 1024 1000",
        "default dense 200 1024 16",
        "paper hjb 10000 100 1000",
    ],
)
def test_the_estimate_of_memory_is_above_xlas_count_and_near_it(case):
    estimate, count = memory.measure(case)
    assert count <= estimate <= 2 * count


def test_a_run_near_the_limit_is_checked_against_its_program(monkeypatch):
    def run(x0, limit):
        return fb.solve(control(x0), KEY, 512, 2, scheme=fb.EnsembleMean(), memory_limit=limit).y0

    # The regression holds a few arrays of 512² numbers, and its derivative over twice as many.
    assert np.isfinite(run(POINT, 6e6))
    with pytest.raises(MemoryError, match="The derivative would need"):
        jax.grad(run)(POINT, 6e6)
    monkeypatch.setattr(fb.EnsembleMean, "numbers_held", lambda *_: 10**5)
    with pytest.raises(MemoryError, match="This run would need"):
        run(POINT, 1e6)


@pytest.mark.slow
def test_two_processes(float64):
    """They run in a network namespace of their own, which has only loopback."""
    alone = ["unshare", "--map-root-user", "--net", "--uts"]
    if not (shutil.which("unshare") and shutil.which("ip")):
        pytest.skip("needs Linux's unshare and ip")
    if subprocess.run([*alone, "true"]).returncode:
        pytest.skip("this system allows no network namespace")
    script = 'ip link set lo up && hostname localhost && { "$@" 1 & "$@" 0 && wait $!; }'
    worker = [sys.executable, pathlib.Path(__file__).with_name("distributed_worker.py")]
    command = [*alone, "sh", "-c", script, "sh", *worker]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    values = [float(value) for value in re.findall(r"y0 = (\S+)", done.stdout)]
    np.testing.assert_allclose(values, [summary()[0]] * 2, rtol=1e-7)


def test_blas_gets_its_threads_back_after_overlapping_solves():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with SERIAL_BLAS:
        pass  # loads every BLAS
    with threadpool_limits(2, "blas"):
        before = threads()
        with SERIAL_BLAS:
            with SERIAL_BLAS:
                pass
            during = threads()
        assert during <= {1} and threads() == before
