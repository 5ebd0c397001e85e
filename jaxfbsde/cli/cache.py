"""The command's use of JAX's persistent cache, for the programs that are not kernels."""

import contextlib
import os
import pathlib
import re
import sys
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

store = None

_ENTRY = r".+-[0-9a-f]{64}-cache"
_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"


@contextlib.contextmanager
def program_cache(enabled: bool) -> Iterator[None]:
    """Keep compiled programs between commands, or else write nothing, whatever JAX was told."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    home, switch = store.cache_home() if enabled else None, os.environ.get(store.SWITCH, "")
    chosen = None if home is None else folder or str(home)
    if chosen and not _is_private(pathlib.Path(chosen)):
        print(f"Other users may have written to {chosen}, so it is not used.", file=sys.stderr)
        chosen = None
    _move_to(chosen)
    os.environ[store.SWITCH] = switch if enabled else "off"
    try:
        with _healing(pathlib.Path(chosen)) if chosen else contextlib.nullcontext():
            yield
    finally:
        os.environ[store.SWITCH] = switch
        _move_to(folder)
        if home is not None and chosen == str(home):
            with contextlib.suppress(OSError):
                store.trim(home, _ENTRY)


def _is_private(folder: pathlib.Path) -> bool:
    """A compiled program is code, so the folder and its entries must be the user's own."""
    paths = [folder, *folder.glob("*-cache")]
    return all(store.is_own(path.stat()) for path in paths if path.exists())


def _move_to(folder: str | None) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


@contextlib.contextmanager
def _healing(folder: pathlib.Path) -> Iterator[None]:
    """JAX warns of an entry that it cannot read, and compiles, but never overwrites the entry.

    Removing it at the warning makes room for the new one.
    """
    show = warnings.showwarning

    def intercept(message: Any, *details: Any, **more: Any) -> None:
        if found := re.match(_UNREADABLE, str(message)):
            entries = list(folder.glob(f"{found[1]}-*-cache"))
            # The warning names the program, but not which of its entries. If all are whole, or are
            # packed in another way, the fault is one that cannot be seen from here.
            for entry in [entry for entry in entries if not _is_whole(entry)] or entries:
                with contextlib.suppress(OSError):
                    entry.unlink()
        else:
            show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = intercept
        yield


def _is_whole(entry: pathlib.Path) -> bool:
    try:
        zlib.decompress(entry.read_bytes())
    except (OSError, zlib.error):
        return False
    return True
