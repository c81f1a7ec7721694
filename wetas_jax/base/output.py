"""Writes files whole or not at all, and leaves a link, a pipe, a device and a file's permissions as they are."""

import contextlib
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

from wetas_jax.base.errors import InputError

_DESCRIPTORS = ("/dev/std", "/dev/fd/", "/proc/")  # These paths name a file that a process already has open.


def is_stream(path: Path) -> bool:
    """Whether writing to a path replaces nothing, because it is a pipe, a device or an open descriptor."""
    return os.path.abspath(path).startswith(_DESCRIPTORS) or (path.exists() and not path.is_file())


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary path, whose content goes to `path` once the block has succeeded."""
    try:
        if is_stream(path):
            with tempfile.TemporaryDirectory(prefix="wetas-") as scratch:
                yield (partial := Path(scratch, path.name))
                _pour(partial, path, "ab")
        else:
            with _beside(Path(os.path.realpath(path))) as partial:
                yield partial
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Could not write {path}: {error.strerror or error}.") from error


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


@contextlib.contextmanager
def _beside(file: Path) -> Iterator[Path]:
    """Yields a path in the folder of a regular file, and then renames it to that file."""
    before = file.stat() if file.exists() else None
    if before and not (before.st_mode & 0o222 and os.access(file, os.W_OK)):
        raise OSError("it is read-only")
    file.parent.mkdir(parents=True, exist_ok=True)
    # The name is random, because processes on two hosts can have the same id.
    partial = file.with_name(f".{file.name}.{secrets.token_hex(4)}.partial")
    try:
        partial.touch(0o600 if before else 0o666)
        yield partial
        now = partial.stat()
        if before and (before.st_nlink, before.st_uid, before.st_gid) != (1, now.st_uid, now.st_gid):
            _pour(partial, file, "wb")  # A renamed file would have neither the owner nor the other names of this one.
        else:
            partial.chmod(stat.S_IMODE((before or now).st_mode))
            partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def _pour(source: Path, target: Path, mode: str) -> None:
    with source.open("rb") as content, target.open(mode) as file:
        shutil.copyfileobj(content, file)
