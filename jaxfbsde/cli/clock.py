"""Timing a call, with the compiling apart."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timed(NamedTuple):
    """A result, and the seconds spent running and compiling (which includes tracing)."""

    result: Any
    seconds: float
    compile_seconds: float


def timed(call: Callable[[], Any]) -> Timed:
    """Run the call once, and wait for its arrays."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    began = time.time()
    try:
        result = jax.block_until_ready(call())
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    total, compiling, reached = time.time() - began, 0.0, began
    # Traces nest, so the spans overlap.
    for start, end in sorted(spans):
        compiling += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return Timed(result, total - compiling, compiling)
