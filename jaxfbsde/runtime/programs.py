"""The stages of a run as compiled programs. On a CPU, compiling costs the same for every kernel."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..inputs import is_traced
from .execution import numerics

# This pass splits each small sum into several kernels. Long sums go to a library anyway.
_LEAN = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
# These compile five times faster, and run up to seven times slower.
_HASTY = _LEAN | {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


class Stage:
    """A function as a program of its own, or as a part of the caller's if there is one."""

    def __init__(self, fn: Callable, options: dict[str, Any] = _LEAN) -> None:
        self._fn, self._options, self._part = fn, options, eqx.filter_jit(numerics()(fn))

    @functools.cached_property
    def _whole(self) -> Any:
        """Only an outermost program may have options. It shares the tracing of the part."""
        whole = functools.wraps(self._fn)(lambda *args: self._part(*args))
        return eqx.filter_jit(
            whole, compiler_options=dict(filter(_is_known, self._options.items()))
        )

    def __call__(self, *args: Any) -> Any:
        return (self._part if is_transformed(args) else self._whole)(*args)

    def lower(self, *args: Any) -> Any:
        """All that Python does for a first call. The rest, `.compile()`, leaves it free."""
        return self._whole.lower(*args)


def brief_stage(fn: Callable) -> Stage:
    """One that runs so briefly that optimising it would never pay."""
    return Stage(fn, _HASTY)


def is_transformed(args: Any) -> bool:
    """Inside `jit` the arguments may all be constants, but even a new array is traced."""
    return is_traced((args, jax.device_put(np.int32(0))))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go with its versions."""
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
