"""A progress bar on standard error, which compiled loops can feed."""

import functools
import sys
import time

import jax
from jaxtyping import Array

_WIDTH = 24
_SECONDS_BETWEEN_DRAWS = 0.1
_last_draw = 0.0


def draw(label: str, done: float, total: float) -> None:
    """Show the bar, and erase it once the work is done."""
    global _last_draw
    if done >= total:
        print("\r" + " " * 79 + "\r", end="", file=sys.stderr, flush=True)
    elif time.monotonic() - _last_draw > _SECONDS_BETWEEN_DRAWS:
        _last_draw = time.monotonic()
        bar = ("#" * int(_WIDTH * done / total)).ljust(_WIDTH, ".")
        line = f"[{bar}] {done / total:4.0%} {label}"
        print(f"\r{line:79.79}", end="", file=sys.stderr, flush=True)


def report(label: str, done: Array, total: int) -> None:
    """`draw`, from inside a compiled loop. Only the loop's own counter may be passed."""
    jax.debug.callback(functools.partial(_receive, label, total), done)


def _receive(label: str, total: int, done: Array) -> None:
    draw(label, int(done), total)
