"""The programs of kernels. Each is found in memory, or read from disk, or traced and compiled.

Tracing holds Python's lock, and the rest does not. So a program comes back as soon as the shapes of
its results are known, and other threads finish it.
"""

import collections
import contextlib
import functools
import pathlib
import re
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from . import store
from .arrays import using_numpy
from .digest import digest
from .execution import inherited_settings, numerics
from .forms import Form, split
from .programs import known_options
from .workers import cores

# Linux allows a process 65,530 memory maps, and a large program takes several hundred.
_MOST_PROGRAMS = 128
# These need what only tracing sets up: a callback, or a routine such as LAPACK's.
_OUTSIDE_CALL = re.compile(r"custom_call @(?!mhlo\.|stablehlo\.)")
_PARTS = "xla_cpu_parallel_codegen_split_count"  # each part costs time, and the default is 32


class Recipe(NamedTuple):
    """All that a program depends on."""

    fn: Callable
    arguments: tuple[Form, ...]  # each of which holds a tuple of them
    options: tuple[tuple[str, Any], ...]  # of the compiler
    settings: str  # of JAX
    device: int


class Program(NamedTuple):
    """A function from the arrays of the arguments to those of the results."""

    results: Form
    executable: Future


_programs = collections.OrderedDict[Recipe, Program]()
_seen: set[Hashable] = set()
_lock = threading.RLock()


def program_of(recipe: Recipe) -> Program:
    """The program, which may still be compiling."""
    with _lock:
        found = _programs.pop(recipe, None)
        if found is None or (found.executable.done() and found.executable.exception()):
            found = _make(recipe)
        _programs[recipe] = found
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
            _seen.clear()
    return found


def is_first_sight(work: Hashable) -> bool:
    """Whether the programs for this work may be missing from memory."""
    is_first = work not in _seen
    _seen.add(work)
    return is_first


def forget() -> None:
    """Drop the programs that are in memory."""
    with _lock:
        _programs.clear()
        _seen.clear()


def _make(recipe: Recipe) -> Program:
    path = store.path_of(digest(recipe))
    if path is not None and (entry := store.read(path)) is not None:
        results, saved = entry
        return Program(results, _in_background(_load, recipe, saved, path))
    results, lowered = _lower(recipe)
    return Program(results, _in_background(_compile, recipe, results, lowered, path))


def _lower(recipe: Recipe) -> tuple[Form, Any]:
    forms: list[Form] = []

    def flat(*arrays: Any) -> list:
        given = iter(arrays)
        results = recipe.fn(*(arg for form in recipe.arguments for arg in form.filled(given)))
        form, outputs = split(results)
        forms.append(form)
        return outputs

    flat.__name__ = recipe.fn.__name__
    shapes = [jax.ShapeDtypeStruct(*leaf) for form in recipe.arguments for leaf in form.arrays()]
    with using_numpy(None), numerics():
        lowered = jax.jit(flat).lower(*shapes)
    return forms[0], lowered


def _compile(recipe: Recipe, results: Form, lowered: Any, path: pathlib.Path | None) -> Any:
    options, hits = known_options(dict(recipe.options) | {_PARTS: cores()}), _hits()
    before = hits[threading.get_ident()]
    compiled = lowered.compile(options)
    # One that JAX has loaded from its own cache would be saved without its code.
    is_fresh = hits[threading.get_ident()] == before
    if path is not None and is_fresh and not _OUTSIDE_CALL.search(lowered.as_text()):
        with contextlib.suppress(ValueError, NotImplementedError):  # it cannot be serialised
            store.write(path, (results, serialize_executable.serialize(compiled)))
    return compiled


@functools.cache
def _hits() -> collections.Counter[int]:
    """How many programs each thread has had from JAX's own persistent cache."""
    hits = collections.Counter[int]()

    def listen(event: str, **_: Any) -> None:
        hits[threading.get_ident()] += event == "/jax/compilation_cache/cache_hits"

    jax.monitoring.register_event_listener(listen)
    return hits


def _load(recipe: Recipe, saved: tuple[bytes, Any, Any], path: pathlib.Path) -> Any:
    devices = [device for device in jax.local_devices(backend="cpu") if device.id == recipe.device]
    try:
        return serialize_executable.deserialize_and_load(
            *saved, execution_devices=devices, backend="cpu"
        )
    except jax.errors.JaxRuntimeError:
        return _compile(recipe, *_lower(recipe), path)


def _in_background(fn: Callable, *args: Any) -> Future:
    as_here = inherited_settings()

    def run() -> Any:
        with as_here():
            return fn(*args)

    return _compilers().submit(run)


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxfbsde-compile")
