"""The stages of a run as compiled programs."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..inputs import is_traced
from .execution import numerics

# These compile five times faster, and run up to seven times slower.
_HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def stage(fn: Callable) -> Any:
    """fn as a compiled program."""
    return eqx.filter_jit(numerics()(fn))


def brief_stage(fn: Callable) -> Callable:
    """The same, for one that runs so briefly that optimising it would never pay."""
    part = stage(fn)

    @functools.cache
    def alone() -> Callable:
        """Only an outermost program may have options. It shares the tracing of the part."""
        options = dict(filter(_is_known, _HASTY.items()))
        whole = functools.wraps(fn)(lambda *args: part(*args))
        return eqx.filter_jit(whole, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(fn)
    def run(*args: Any) -> Any:
        return part(*args) if is_transformed(args) else alone()(*args)

    return run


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
