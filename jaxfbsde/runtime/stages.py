"""The stages of a run, and the loops between them.

Under a transformation a stage is a plain function, and a loop is one of `lax`. In a plain call
each stage is a program of its own. They then compile side by side, the loops run on the host, and
neither M nor N is in the shape of any program.
"""

import contextlib
import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..inputs import is_traced
from .execution import numerics
from .forms import Form, split
from .loops import blank
from .sharding import unsharded
from .workers import cores, in_background, platform_of, side_by_side

# Linux allows a process 65,530 memory maps, and a large program takes about a thousand.
_MOST_PROGRAMS = 32
# XLA's options for each platform. Trying out matrix products on a GPU would take most of a first
# call.
_OPTIONS: dict[str, dict[str, Any]] = {
    "cpu": {"xla_cpu_prefer_vector_width": 512, "xla_cpu_parallel_codegen_split_count": cores()},
    "gpu": {"xla_gpu_enable_triton_gemm": False, "xla_gpu_autotune_level": 0},
}
# And on a CPU, for a stage's effort. Each step down about halves the time to compile.
_EFFORTS: dict[str, dict[str, Any]] = {
    "full": {},
    "fair": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1},
    "least": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
}
# Copies that run side by side keep all of XLA's threads busy. The tasks that its YNNPACK kernels
# queue for those threads would pile up, by gigabytes in a long run.
_SIDE_BY_SIDE = {"xla_cpu_experimental_ynn_fusion_type": ""}


def is_transformed(args: Any = None) -> bool:
    """Inside `jit` the arguments may all be constants, but even a new array is traced."""
    return is_traced((args, jax.device_put(np.int32(0))))


class _Program:
    """A stage for arguments of one form."""

    def __init__(self, stage: "Stage", form: Form, platform: str) -> None:
        def flat(*arrays: Array) -> list[Array]:
            self.results, outputs = split(stage.fn(*form.filled(arrays)))
            return [jnp.asarray(array, array.dtype) for array in outputs]  # none weakly typed

        flat.__name__ = stage.fn.__name__
        self.compiling: Future | None = None
        options = _known_options(platform, stage.effort, stage.is_side_by_side)
        self.jitted = jax.jit(flat, compiler_options=options)

    def __call__(self, arrays: list) -> Any:
        if self.compiling is not None:
            self.compiling.result()
        outputs = self.jitted(*arrays)
        return self.results.filled(outputs)

    def begin(self, arrays: list) -> Future:
        """Trace it, and compile it on another thread."""
        if self.compiling is None:
            self.compiling = in_background(self.jitted.lower(*arrays).compile)
        return self.compiling


_program = functools.lru_cache(_MOST_PROGRAMS)(_Program)


class Stage:
    """A pure function of pytrees. The longer it runs, the more `effort` it is compiled with."""

    def __init__(self, fn: Callable, effort: str = "least", is_side_by_side: bool = False) -> None:
        functools.update_wrapper(self, fn)
        self.fn, self.effort, self.is_side_by_side = numerics()(fn), effort, is_side_by_side

    def __call__(self, *args: Any) -> Any:
        return unsharded(self._run)(*args)

    def ahead(self, compiling: list[Future], *args: Any) -> Any:
        """Begin to compile it, and give the shapes of its results. Shapes will do as arguments."""
        form, arrays = split(args)
        program = _program(self, form, platform_of(arrays))
        compiling.append(program.begin(arrays))
        return program.results.filled(
            jax.ShapeDtypeStruct(*leaf) for leaf in program.results.arrays()
        )

    def _run(self, *args: Any) -> Any:
        if is_transformed(args):
            return self.fn(*args)
        form, arrays = split(args)
        return _program(self, form, platform_of(arrays))(arrays)


@functools.cache
def _known_options(platform: str, effort: str, is_side_by_side: bool) -> dict[str, Any]:
    """XLA's options come and go with its versions."""
    known, wanted = {}, _OPTIONS.get(platform, {})
    if platform == "cpu":
        wanted = wanted | _EFFORTS[effort] | (_SIDE_BY_SIDE if is_side_by_side else {})
    for name, value in wanted.items():
        with (
            contextlib.suppress(jax.errors.JaxRuntimeError),
            jax.default_device(jax.local_devices(backend=platform)[0]),
        ):
            jax.jit(lambda: None).lower().compile({name: value})
            known[name] = value
    return known


def forget() -> None:
    """Drop the programs that are in memory."""
    _program.cache_clear()


def while_loop(goes_on: Callable, step: Callable, state: Any) -> Any:
    """`lax.while_loop`, whose step may call stages."""
    if is_transformed():
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def map_batches(batch: Callable, count: Any, room: int, report: Callable) -> Any:
    """batch(i) for each i below count, stacked in `room` rows. On the host they share the cores."""
    if is_transformed():

        def fill(i: Array, rows: Any) -> Any:
            report(i + 1, count)
            return jax.tree.map(lambda rows, row: rows.at[i].set(row), rows, once(i))

        once = jax.jit(batch)
        rows = blank(once, np.int32(0))
        rows = jax.tree.map(lambda row: jnp.broadcast_to(row, (room, *row.shape)), rows)
        return lax.fori_loop(np.int32(0), count, fill, rows)

    def stacked(*rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, [(0, room - len(rows))] + [(0, 0)] * rows[0].ndim)

    found: list[Any] = []
    for row in side_by_side(lambda i: jax.device_get(batch(i)), np.arange(count, dtype=np.int32)):
        found.append(row)
        report(len(found), count)
    return jax.tree.map(stacked, *found)


def on_host(tree: Any) -> Any:
    """The same numbers, with which a loop on the host can reckon without compiling anything."""
    return tree if is_traced(tree) else jax.device_get(tree)
