"""One progress bar at a time, by tqdm: on standard error, or as a widget in Jupyter."""

import contextlib
import functools
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import jax
from jaxtyping import Array

COMPILING = "compiling"
_FORMAT = "{desc} {bar} {percentage:3.0f}% {elapsed}"

_lock = threading.RLock()
_bar: Any = None


def draw(label: str, done: float, total: float) -> None:
    """Show the bar, and erase it once the work is done."""
    global _bar
    with _lock:
        if done >= total:
            close()
        elif _bar is None:
            options = {"file": sys.stderr, "leave": False, "bar_format": _FORMAT, "miniters": 0}
            _bar = _tqdm()(desc=label, initial=done, total=total, **options)
        else:
            is_new, _bar.total = _bar.desc != label, total
            _bar.set_description_str(label, refresh=False)
            if not _bar.update(done - _bar.n) and is_new:
                _bar.refresh()


def close() -> None:
    """Erase the bar, if there is one."""
    global _bar
    with _lock:
        if _bar is not None:
            _bar.close()
        _bar = None


@contextlib.contextmanager
def shown(is_wanted: bool) -> Iterator[None]:
    """A bar that begins with compiling, and is erased however the work ends."""
    if is_wanted:
        draw(COMPILING, 0, 1)
    try:
        yield
    finally:
        if is_wanted:
            close()


def report(label: str, done: Array, total: Array | int) -> None:
    """`draw`, from inside a compiled loop. Only the loop's own counters may be passed."""
    jax.debug.callback(lambda *counts: draw(label, *map(int, counts)), done, total)


@functools.cache
def _tqdm() -> Any:
    with warnings.catch_warnings():  # without ipywidgets it says so, and draws text
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    return tqdm
