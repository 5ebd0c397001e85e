"""Threads for compiled programs. One program keeps only about one core of a CPU busy."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

import jax

from .execution import inherited_settings


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Threads that have the caller's JAX settings. Leaving the context abandons their work."""

    def __init__(self, count: int) -> None:
        self.count, self.abandoned = count, threading.Event()
        self._executor, self._as_here = ThreadPoolExecutor(count), inherited_settings()

    def submit(self, fn: Callable, *args: Any) -> Future:
        """Start fn(*args). The future is done when its arrays are."""

        def run() -> Any:
            with self._as_here():
                return jax.block_until_ready(fn(*args))

        return self._executor.submit(run)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.abandoned.set()
        self._executor.shutdown(wait=False, cancel_futures=True)
