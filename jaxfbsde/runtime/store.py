"""Compiled kernels on disk, so that a later process neither traces nor compiles them.

A file is a checksum and a pickle. Its name covers the version of everything that wrote it, so none
is ever migrated. A file that is damaged, or a folder that cannot be written, costs only time.
"""

import contextlib
import hashlib
import os
import pathlib
import pickle
import re
import tempfile
import zlib
from typing import Any

SWITCH = "JAXFBSDE_CACHE"  # a folder, or "off"
MOST_BYTES = 2**29
_SUM_BYTES = 32
_ENTRY = r"[0-9a-f]{64}(\.\w+\.draft)?"


def cache_home() -> pathlib.Path | None:
    """Where the package keeps compiled programs, or None if it is to keep none."""
    if chosen := os.environ.get(SWITCH):
        return None if chosen.lower() in ("off", "0") else pathlib.Path(chosen).expanduser()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return pathlib.Path(home, "jaxfbsde") if os.path.isabs(home) else None


def path_of(name: str | None) -> pathlib.Path | None:
    """The file for the kernel of this name."""
    home = cache_home()
    return None if home is None or name is None else home / "kernels" / name


def read(path: pathlib.Path) -> Any | None:
    """What was written there, if it is whole. It is code, so it must be the user's own."""
    try:
        with path.open("rb") as file:
            is_trusted = is_own(os.fstat(file.fileno()))
            checksum, content = file.read(_SUM_BYTES), file.read()
    except OSError:
        return None
    if not is_trusted or checksum != hashlib.sha256(content).digest():
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return pickle.loads(zlib.decompress(content))


def write(path: pathlib.Path, entry: Any) -> None:
    """Write the file whole or not at all, and drop those that were used least lately."""
    content = zlib.compress(pickle.dumps(entry), 1)
    with contextlib.suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(".draft", f"{path.name}.", path.parent)
        with open(handle, "wb") as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(draft, path)
        trim(path.parent, _ENTRY)


def is_own(stat: os.stat_result) -> bool:
    """Whether a file or a folder is this user's, and not open for everyone to write."""
    return not hasattr(os, "getuid") or (stat.st_uid == os.getuid() and not stat.st_mode & 0o002)


def trim(folder: pathlib.Path, pattern: str) -> None:
    """Keep the latest files of such names, up to `MOST_BYTES`. Any other file is not ours."""
    files = [(f.stat(), f.path) for f in os.scandir(folder) if re.fullmatch(pattern, f.name)]
    total = 0
    for stat, name in sorted(files, key=lambda file: -file[0].st_mtime):
        total += stat.st_size
        if total > MOST_BYTES:
            os.unlink(name)
