"""A name for a kernel's program that is the same in every process, or none if that is not safe.

It covers the code of this package, the versions, the processor and the form of the arguments. That
form holds the user's functions as plain data. Whatever else may hold code, such as a callback, a
primitive or a class of the user's, has no name.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import pathlib
import platform
import sys
import types
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.core import Primitive

_PACKAGE = __name__.partition(".")[0]
_TRUSTED = _PACKAGE, "jax", "jaxlib", "equinox", "numpy", "builtins"
_PLAIN = type(None), bool, int, float, complex, str, bytes


class _Nameless(Exception):
    pass


def digest(*parts: Any) -> str | None:
    """That of these values, in this installation and on this machine."""
    if _SOURCE is None:
        return None
    try:
        text = repr([_SOURCE, _surroundings(), os.environ.get("XLA_FLAGS"), _plain(parts)])
    except _Nameless:
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def _plain(value: Any) -> Any:
    """The value, in lists and types whose `repr` says all that there is to them."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, type | types.FunctionType):
        if value.__module__.partition(".")[0] not in _TRUSTED or "<" in value.__qualname__:
            raise _Nameless
        return f"{value.__module__}.{value.__qualname__}"
    return [_plain(kind), _contents(value)]


def _contents(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    if isinstance(value, frozenset | dict):
        items = value.items() if isinstance(value, dict) else value
        return sorted(repr(_plain(item)) for item in items)
    if isinstance(value, enum.Enum | np.dtype | np.generic):
        return repr(value)
    if isinstance(value, jax.ShapeDtypeStruct):
        return [value.shape, str(value.dtype)]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _plain([value.node_data(), *value.children()])
    if isinstance(value, Primitive) and (
        value in _primitives() or value in _primitives.__wrapped__()
    ):
        return value.name
    if dataclasses.is_dataclass(value):
        return [_plain(getattr(value, f.name)) for f in dataclasses.fields(value) if f.compare]
    if type(value).__module__.startswith("equinox") and getattr(value, "__dict__", None) == {}:
        return None  # a marker, of which its class says all
    raise _Nameless


@functools.cache
def _primitives() -> frozenset[Primitive]:
    """Those that JAX and this package define."""
    ours = [m for name, m in list(sys.modules.items()) if name.partition(".")[0] in _TRUSTED[:2]]
    values = (value for module in ours for value in list(vars(module).values()))
    return frozenset(value for value in values if isinstance(value, Primitive))


@functools.cache
def _surroundings() -> str:
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    machine = platform.platform(), np._core._multiarray_umath.__cpu_features__  # type: ignore[attr-defined]
    return repr([versions, machine, _processor()])


def _source() -> str | None:
    """None if the package's code is not in plain files, as in a zip."""
    if not (own := pathlib.Path(__file__)).is_file() or own.suffix != ".py":
        return None
    files = sorted(own.parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


_SOURCE = _source()  # at import, since an upgrade may replace the files under a running process


def _processor() -> list[str]:
    """Machine code for one model may crash another that shares the folder."""
    info = pathlib.Path("/proc/cpuinfo")
    lines = info.read_text().partition("\n\n")[0].splitlines() if info.exists() else []
    return [line for line in lines if line.startswith(("model", "flags", "Features", "CPU part"))]
