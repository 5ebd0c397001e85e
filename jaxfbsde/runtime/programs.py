"""The stages of a run as compiled programs."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..inputs import is_traced
from .arrays import is_numpy
from .execution import numerics

WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # where the processor has them
# A program then compiles in half the time, and runs up to half as long again.
OLDER_EMITTERS = WIDE_VECTORS | {"xla_cpu_use_fusion_emitters": False}
# These compile five times faster, and run up to seven times slower.
HASTY = OLDER_EMITTERS | {"xla_backend_optimization_level": 0}


def stage(fn: Callable) -> "_Optioned":
    """fn as a compiled program, unless `xp` is NumPy."""
    return _Optioned(fn, {})


def large_stage(fn: Callable) -> "_Optioned":
    """The same, for one that takes far longer to compile than to run."""
    return _Optioned(fn, OLDER_EMITTERS)


def brief_stage(fn: Callable) -> "_Optioned":
    """The same, for one that runs so briefly that optimising it would never pay."""
    return _Optioned(fn, HASTY)


class _Optioned:
    """A stage with options for the compiler, which only an outermost program on a CPU may have."""

    def __init__(self, fn: Callable, options: dict[str, Any]) -> None:
        functools.update_wrapper(self, fn)
        self._fn, self._part, self._options = fn, eqx.filter_jit(numerics()(fn)), options

    def __call__(self, *args: Any) -> Any:
        if is_numpy():
            return self._fn(*args)
        return self._part(*args) if is_transformed(args) else self._outermost(args)(*args)

    def lower(self, *args: Any) -> Any:
        """The outermost program, ready to compile."""
        return self._outermost(args).lower(*args)

    def _outermost(self, args: Any) -> Any:
        return self._on_cpu if is_on_cpu(args) else self._part

    @functools.cached_property
    def _on_cpu(self) -> Any:
        """It shares the tracing of the part."""
        options = known_options(self._options)
        whole = functools.wraps(self._fn)(lambda *args: self._part(*args))
        return eqx.filter_jit(whole, compiler_options=options)  # type: ignore[call-overload]


def is_transformed(args: Any) -> bool:
    """Inside `jit` the arguments may all be constants, but even a new array is traced."""
    return is_traced((args, jax.device_put(np.int32(0))))


def is_on_cpu(args: Any) -> bool:
    """Whether a program of these arguments runs there."""
    arrays = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    devices = (device for array in arrays or [jax.device_put(0)] for device in array.devices())
    return all(device.platform == "cpu" for device in devices)


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those that the compiler for the CPU has."""
    return dict(filter(_is_known, options.items()))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go with its versions."""
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
