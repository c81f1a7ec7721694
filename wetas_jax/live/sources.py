"""The interface of a watcher's sources of rows, and the source that follows a growing file or standard input."""

import hashlib
import logging
import os
import select
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO, NamedTuple, Protocol

from wetas_jax.base.errors import InputError
from wetas_jax.data.source import Dialect
from wetas_jax.live.text import Part, Text, TextFormat

_LOG = logging.getLogger(__name__)
_BLOCK = 1 << 20
_PAUSE = 0.2  # The seconds to wait before a source that had nothing new is read again.
_SIGNATURE = 256  # A file is recognised by this many bytes before the place up to which it was read.


class Block(NamedTuple):
    data: bytes
    is_last: bool  # Whether the file ends here. What follows, if anything, is a new file with its own header.


class Bookmark(NamedTuple):
    """Where to resume reading a file: a byte offset, and a hash of the bytes before it that identifies the file."""

    offset: int = 0
    signature: str = ""


class StandardInput:
    """Reads standard input. That cannot be read again after a restart, so its bookmark is always empty."""

    has_ended = False

    def read(self) -> Block:
        if os.name == "posix" and not select.select([sys.stdin], [], [], _PAUSE)[0]:
            return Block(b"", is_last=False)
        data = os.read(sys.stdin.fileno(), _BLOCK)
        self.has_ended = not data
        return Block(data, self.has_ended)

    def bookmark(self, unused: int) -> Bookmark:
        return Bookmark()

    def close(self) -> None:
        """Standard input stays open, since it belongs to the process."""


class GrowingFile:
    has_ended = False

    def __init__(self, path: Path, bookmark: Bookmark) -> None:
        """Resumes at the bookmark, even if the file has since been rotated to a name that begins like its own."""
        self._path, self._tail = path, b""
        self._file = self._resumed(bookmark) if bookmark.offset else None
        self.has_resumed = self._file is not None
        if bookmark.offset and not self.has_resumed:
            _LOG.warning("%s has been replaced, and the file that was being read is gone. Reading the new one.", path)

    def read(self) -> Block:
        try:
            if self._file is None:
                self._file, self._tail = self._path.open("rb", buffering=0), b""
            # Both checks come before the read, so that no row falls between them and it.
            is_replaced = (
                not os.path.samestat(self._path.stat(), os.fstat(self._file.fileno())) and self._path.stat().st_size > 0
            )
        except FileNotFoundError:
            is_replaced = False
        except OSError as error:
            raise InputError(f"Cannot read {self._path}: {error.strerror}.") from error
        if self._file and _before(self._file, self._file.tell(), len(self._tail)) != self._tail:
            _LOG.info("%s was emptied or written anew, and is read from its start", self._path)
            return self._end()
        if self._file and (data := self._file.read(_BLOCK)):
            self._tail = (self._tail + data)[-_BLOCK - _SIGNATURE :]
            return Block(data, is_last=False)
        if is_replaced:
            _LOG.info("%s was rotated, and the new file is read from its start", self._path)
            return self._end()
        self._tail = self._tail[-_BLOCK // 16 :]
        time.sleep(_PAUSE)
        return Block(b"", is_last=False)

    def bookmark(self, unused: int) -> Bookmark:
        """Returns the place at which to resume, given that the last `unused` bytes were read but not yet parsed."""
        if self._file is None:
            return Bookmark()
        return Bookmark(self._file.tell() - unused, _signed(self._tail[: len(self._tail) - unused][-_SIGNATURE:]))

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None

    def _end(self) -> Block:
        self.close()
        return Block(b"", is_last=True)

    def _resumed(self, bookmark: Bookmark) -> IO[bytes] | None:
        others = sorted(one for one in self._path.parent.iterdir() if one.name.startswith(self._path.stem))
        for path in filter(Path.is_file, [self._path, *others]):
            try:
                file = path.open("rb", buffering=0)
            except OSError:
                continue
            if _signed(tail := _before(file, bookmark.offset, _SIGNATURE)) == bookmark.signature:
                self._tail = tail
                return file
            file.close()
        return None


def _before(file: IO[bytes], offset: int, count: int) -> bytes:
    """Returns up to `count` bytes before `offset`, and leaves the file's position at `offset`."""
    file.seek(max(offset - count, 0))
    data = file.read(min(count, offset))
    file.seek(offset)
    return data


def _signed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class Batch(NamedTuple):
    """What one `read` of a source gives."""

    parts: Sequence[Part] = ()
    # The time in seconds against which silence is measured. It is None while more rows may be waiting, since no series
    # can be called silent then.
    now: float | None = None
    is_history: bool = False  # Whether the rows are from before the watcher first started, and serve to warm it up.
    failed: int = 0  # The number of steps that were skipped, because the source could not give their rows.


class Place(NamedTuple):
    """Where a source goes on after a restart."""

    bookmark: Bookmark = Bookmark()
    format: TextFormat | None = None
    done: int | None = None  # For Prometheus, the last step that has been read, in milliseconds since 1970.


class Intake(Protocol):
    name: str  # What messages call the source.
    is_up: bool  # Whether the source answered when it was last asked.
    # Whether `Batch.now` is a time up to which all rows have come. If not, it is a clock that runs while rows are late.
    is_complete: bool

    @property
    def has_ended(self) -> bool: ...

    def read(self) -> Batch:
        """Returns the next batch, which may be empty. It waits for a fraction of a second at most."""

    def place(self) -> Place:
        """Returns the place from which the source goes on after the last batch."""

    def close(self) -> None: ...


class TextIntake:
    is_up, is_complete = True, False

    def __init__(self, path: Path | None, dialect: Dialect, channels: Sequence[str], place: Place) -> None:
        """Follows the file at `path`, or standard input if `path` is None."""
        self._source = GrowingFile(path, place.bookmark) if path else StandardInput()
        self.name = path.name if path else "stdin"
        is_at_start = not (isinstance(self._source, GrowingFile) and self._source.has_resumed)
        self._text = Text(self.name, dialect, channels, place.format, is_at_start=is_at_start)

    @property
    def has_ended(self) -> bool:
        return self._source.has_ended

    def read(self) -> Batch:
        block, now = self._source.read(), time.monotonic()
        parts = self._text.add(block.data, is_last=block.is_last) if block.data or block.is_last else []
        return Batch(parts, None if block.is_last else now)  # After a rotation, rows may be waiting.

    def place(self) -> Place:
        return Place(self._source.bookmark(len(self._text.unused)), self._text.format)

    def close(self) -> None:
        self._source.close()
