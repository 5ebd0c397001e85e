"""Threads for compiled programs. One program keeps only about one core of a CPU busy."""

import importlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

import jax
from threadpoolctl import threadpool_limits

from .execution import inherited_settings


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _SerialBlas:
    """Keeps BLAS to one thread for as long as any caller needs that.

    After each small factorisation, OpenBLAS's own threads spin on the cores that ours need.
    """

    def __init__(self) -> None:
        self._lock, self._callers = threading.Lock(), 0

    def acquire(self) -> None:
        importlib.import_module("scipy.linalg")  # JAX calls its BLAS, which must be loaded by now
        with self._lock:
            if not self._callers:
                self._limits = threadpool_limits(1, "blas")
            self._callers += 1

    def release(self) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limits.restore_original_limits()


_SERIAL_BLAS = _SerialBlas()


class Workers:
    """Threads that have the caller's JAX settings. Leaving the context abandons their work."""

    def __init__(self, count: int) -> None:
        self.count, self.abandoned = count, threading.Event()
        as_here, self._entered = inherited_settings(), threading.local()

        def begin() -> None:
            self._entered.context = as_here()  # which lasts as long as the thread
            self._entered.context.__enter__()

        self._executor = ThreadPoolExecutor(count, initializer=begin)

    def submit(self, fn: Callable, *args: Any) -> Future:
        """Start fn(*args). The future is done when its arrays are."""
        return self._executor.submit(lambda: jax.block_until_ready(fn(*args)))

    def __enter__(self) -> Self:
        _SERIAL_BLAS.acquire()
        return self

    def __exit__(self, *_: object) -> None:
        self.abandoned.set()
        self._executor.shutdown(wait=False, cancel_futures=True)
        _SERIAL_BLAS.release()
