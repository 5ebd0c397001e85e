"""Writing a file so that nothing is lost: not the old content, its permissions, or a link to it."""

import contextlib
import os
import pathlib
import stat
import uuid
from collections.abc import Iterator
from typing import IO


@contextlib.contextmanager
def atomically(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A file that replaces `path`, or what it links to, only once it is complete."""
    target = check_writable(path)
    old = target.stat() if target.exists() else None
    draft = target.with_name(f".jaxfbsde-{uuid.uuid4().hex[:12]}")
    try:
        # A draft that is to replace a file is private until it has that file's permissions.
        mode = 0o666 if old is None else 0o600
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _inherit(draft, old)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike) -> pathlib.Path:
    """Raise now what writing would raise later. Returns the path with its links followed."""
    target = pathlib.Path(os.path.realpath(path))
    if target.is_symlink():
        raise OSError(f"Cannot write {path}: its links form a loop.")
    if os.path.isdir(path):
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(f"Cannot write {path}: it is a pipe or a device. Give an ordinary file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    for place in (target, target.parent):
        if place.exists() and not os.access(place, os.W_OK):
            raise PermissionError(f"Cannot write {path}: {place} is read-only.")
    return target


def _inherit(draft: pathlib.Path, old: os.stat_result) -> None:
    """Only root may give a file away, but its owner may choose among their own groups."""
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(draft, owner, old.st_gid)
            break
    draft.chmod(stat.S_IMODE(old.st_mode))
