"""Every test runs under strict dtype promotion, with four virtual devices at hand."""

import contextlib
import gc
import os
import pathlib
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads would spin on other workers' cores

import jax
import pytest

from jaxfbsde.runtime import stages

# Compiling is most of a test's time, so XLA optimises little: lightly for the tests that are
# marked as long-running, and not at all for the others.
_CHEAP = "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # newer versions abort on this flag
    _CHEAP += " --xla_cpu_use_fusion_emitters=false"


def _keep_to_own_cores():
    """XLA's threads spin while they wait, so workers that share cores slow each other down."""
    if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
        worker = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(
            0, cores[worker :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])] or cores
        )


def _keep_programs():
    """A later run loads what this one compiles. Programs that are three days old make room."""
    home = os.environ.get("XDG_CACHE_HOME") or pathlib.Path.home() / ".cache"
    folder = pathlib.Path(home) / "jaxfbsde-tests"
    os.environ["JAXFBSDE_CACHE"] = str(folder)
    if "PYTEST_XDIST_WORKER" not in os.environ:
        for entry in folder.glob("*-cache"):
            with contextlib.suppress(FileNotFoundError):
                if time.time() - entry.stat().st_mtime > 3 * 24 * 3600:
                    entry.unlink()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def pytest_configure(config):
    if config.getoption("markexpr") == "slow":
        _keep_to_own_cores()
    os.environ.setdefault("XLA_FLAGS", f"{_CHEAP} --xla_backend_optimization_level=1")
    stages._EFFORTS["fair"] = {}
    os.environ.setdefault("MPLBACKEND", "agg")
    gc.set_threshold(200_000)  # at its usual 700, collecting is a quarter of the time to trace
    _keep_programs()
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def _optimise_only_long_runs(request, monkeypatch):
    setting = "jax_disable_most_optimizations"
    if setting in jax.config.values:
        jax.config.update(setting, brief := not request.node.get_closest_marker("long_running"))
        monkeypatch.setenv(setting.upper(), str(brief))


@pytest.fixture(autouse=True)
def _make_room_for_kernels(request):
    """Linux gives a process 65,530 memory maps. Each kernel takes some, and XLA crashes without."""
    maps = pathlib.Path("/proc/self/maps")
    is_large = request.node.get_closest_marker("slow")
    if maps.exists() and maps.read_bytes().count(b"\n") > (15_000 if is_large else 45_000):
        jax.clear_caches()
        stages.forget()
        gc.collect()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def full_precision():
    """For a test of a part alone. The solver itself asks an accelerator for this."""
    with jax.default_matmul_precision("highest"):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one with each program that JAX lowers."""
    seen = []

    def listen(event, duration_secs, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
