"""Threads for compiled programs. One program keeps only about one core of a CPU busy."""

import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from ..inputs import is_traced
from .execution import inherited_settings


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def platform_of(args: Any) -> str:
    """That on which a program of these arguments runs."""
    for leaf in jax.tree.leaves(args):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return next(iter(leaf.devices())).platform
    chosen = jax.config.values["jax_default_device"]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def in_background(fn: Callable, *args: Any) -> Future:
    """Start fn(*args) on a thread that has the caller's JAX settings."""
    return _compilers().submit(_as_here(fn), *args)


def side_by_side(fn: Callable, items: Iterable) -> Iterator:
    """`map`, on such threads. Whatever has not begun is dropped if the caller stops asking."""
    pool = ThreadPoolExecutor(cores(), "jaxfbsde")
    try:
        yield from pool.map(_as_here(fn), items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _as_here(fn: Callable) -> Callable:
    context = inherited_settings()

    def run(*args: Any) -> Any:
        with context():
            return fn(*args)

    return run


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxfbsde-compile")


class _SerialBlas:
    """Keeps BLAS to one thread for as long as any caller is inside.

    After each small factorisation, OpenBLAS's own threads spin on the cores that ours need.
    """

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0

    def __enter__(self) -> None:
        importlib.import_module("scipy.linalg")  # JAX calls its BLAS, which must be loaded by now
        with self._lock:
            if not self._callers:
                self._limits = threadpool_limits(1, "blas")
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limits.restore_original_limits()


SERIAL_BLAS = _SerialBlas()
