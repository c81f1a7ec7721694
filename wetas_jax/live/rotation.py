"""Finds the files to which a log has been rotated."""

import gzip
import hashlib
import re
import shutil
import tempfile
import zlib
from pathlib import Path
from typing import IO, NamedTuple

SIGNATURE = 256  # A file is recognised by this many bytes before the place up to which it was read.


class Bookmark(NamedTuple):
    """Where to resume reading a file: a byte offset, and a hash of the bytes before it that identifies the file."""

    offset: int = 0
    signature: str = ""


def find(log: Path, bookmark: Bookmark, *, may_be_log: bool) -> tuple[IO[bytes], list[Path]] | None:
    """Returns the file with the bookmark, opened there, and the files that the log was rotated to after that one."""
    others = [one for one in log.parent.iterdir() if one.name.startswith(log.stem) and one != log and one.is_file()]
    others.sort(key=lambda one: one.stat().st_mtime_ns)
    for path in [*[log] * may_be_log, *reversed(others)]:
        if file := opened(path):
            if signed(before(file, bookmark.offset, SIGNATURE)) == bookmark.signature:
                later = [] if path == log else others[others.index(path) + 1 :]
                return file, [one for one in later if _pattern(one) == _pattern(path)]
            file.close()
    return None


def opened(path: Path) -> IO[bytes] | None:
    """Opens a file, or an unpacked copy of a compressed one. It returns None if that fails."""
    try:
        if path.suffix != ".gz":
            return path.open("rb", buffering=0)
        with gzip.open(path) as packed:
            shutil.copyfileobj(packed, copy := tempfile.TemporaryFile(buffering=0))  # ruff: ignore[open-file-without-context-manager]
    except (OSError, EOFError, zlib.error):
        return None
    copy.seek(0)
    return copy


def before(file: IO[bytes], offset: int, count: int) -> bytes:
    """Returns up to `count` bytes before `offset`, and leaves the file's position at `offset`."""
    file.seek(max(offset - count, 0))
    data = file.read(min(count, offset))
    file.seek(offset)
    return data


def signed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _pattern(path: Path) -> str:
    """Files that one rule has rotated differ only in their numbers or dates, and in being compressed."""
    return re.sub(r"\d+", "0", path.name.removesuffix(".gz"))
