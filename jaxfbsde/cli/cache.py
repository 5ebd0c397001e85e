"""The command's use of JAX's persistent cache."""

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

SWITCH = "JAXFBSDE_CACHE"  # a folder, or "off"
MOST_BYTES = 2**29

_ENTRY = r".+-[0-9a-f]{64}-cache"
_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"


@contextlib.contextmanager
def program_cache(enabled: bool) -> Iterator[None]:
    """Keep compiled programs between commands, or else write nothing, whatever JAX was told."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    home = _home() if enabled else None
    chosen = None if home is None else folder or str(home)
    if chosen and not _is_private(pathlib.Path(chosen)):
        print(f"Other users may have written to {chosen}, so it is not used.", file=sys.stderr)
        chosen = None
    _move_to(chosen)
    try:
        with _healing(pathlib.Path(chosen)) if chosen else contextlib.nullcontext():
            yield
    finally:
        _move_to(folder)
        if home is not None and chosen == str(home):
            with contextlib.suppress(OSError):
                _trim(home)


def _home() -> pathlib.Path | None:
    if chosen := os.environ.get(SWITCH):
        return None if chosen.lower() in ("off", "0") else pathlib.Path(chosen).expanduser()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return pathlib.Path(home, "jaxfbsde") if os.path.isabs(home) else None


def _is_private(folder: pathlib.Path) -> bool:
    """A compiled program is code, so the folder and its entries must be the user's own."""
    paths = [folder, *folder.glob("*-cache")]
    stats = [path.stat() for path in paths if path.exists()] if hasattr(os, "getuid") else []
    return all(stat.st_uid == os.getuid() and not stat.st_mode & 0o002 for stat in stats)


def _trim(folder: pathlib.Path) -> None:
    """Keep the latest entries, up to `MOST_BYTES`. Any other file is not ours."""
    entries = [(f.stat(), f) for f in folder.iterdir() if re.fullmatch(_ENTRY, f.name)]
    total = 0
    for stat, entry in sorted(entries, key=lambda found: -found[0].st_mtime):
        total += stat.st_size
        if total > MOST_BYTES:
            entry.unlink()


def _move_to(folder: str | None) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)  # a stage may be brief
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
