"""The interface of a watcher's sources of rows, and the source that follows a growing file or standard input."""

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
from wetas_jax.live import rotation
from wetas_jax.live.rotation import SIGNATURE, Bookmark, before, signed
from wetas_jax.live.text import Part, Text, TextFormat

_LOG = logging.getLogger(__name__)
_BLOCK = 1 << 20
_HOLE = bytes(4)  # No text begins with as many zeros as this.
_PAUSE = 0.2  # The seconds to wait before a source that had nothing new is read again.


class Block(NamedTuple):
    data: bytes
    is_last: bool  # Whether the file ends here. What follows, if anything, is a new file with its own header.
    is_more_waiting: bool = False


class StandardInput:
    """Reads standard input. That cannot be read again after a restart, so its bookmark is always empty."""

    has_ended = False

    def read(self, stop: int) -> Block:
        if os.name == "posix" and not select.select([sys.stdin], [], [], _PAUSE)[0]:
            return Block(b"", is_last=False)
        data = os.read(sys.stdin.fileno(), _BLOCK)
        self.has_ended = not data
        return Block(
            data, self.has_ended, os.name == "posix" and bool(data and select.select([sys.stdin], [], [], 0)[0])
        )

    def bookmark(self, unused: int) -> Bookmark:
        return Bookmark()

    def close(self) -> None:
        """Standard input stays open, since it belongs to the process."""


class GrowingFile:
    has_ended = False

    def __init__(self, path: Path, bookmark: Bookmark) -> None:
        """Resumes at the bookmark, even if the file has since been rotated to a name that begins like its own."""
        self._path, self._tail = path, b""
        self._file: IO[bytes] | None = None
        self._ended = Bookmark()  # The end of the last file, while rotated ones follow it.
        self._later: list[Path] = []  # The rotated files that come between this one and the log.
        self.has_resumed = bool(bookmark.offset) and self._resume(bookmark)
        if bookmark.offset and not self.has_resumed:
            _LOG.warning("%s has been replaced, and the file that was being read is gone. Reading the new one.", path)

    def read(self, stop: int) -> Block:
        """A block ends at the offset `stop`, unless that is 0."""
        try:
            while self._file is None and self._later:
                self._file, self._tail = rotation.opened(self._later.pop(0)), b""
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
        is_emptied = self._file and before(self._file, self._file.tell(), len(self._tail)) != self._tail
        # If it was copied first, the copy may have rows that were not read yet.
        if is_emptied and not self._resume(self.bookmark(0), is_elsewhere=True):
            _LOG.info("%s was emptied or written anew, and is read from its start", self._path)
            return self._end()
        if self._file and (data := self._file.read(min(_BLOCK, max(stop - self._file.tell(), 1)) if stop else _BLOCK)):
            # A writer that keeps its place in an emptied file leaves zeros before its next row.
            is_hole = not self._tail.strip(b"\0") and (self._tail + data).startswith(_HOLE)
            self._tail = (self._tail + data)[-_BLOCK - SIGNATURE :]
            return Block(data.lstrip(b"\0") if is_hole else data, False, is_replaced or len(data) == _BLOCK)
        if is_replaced or self._later:
            _LOG.info("%s was rotated, and the next file is read from its start", self._path)
            if self._tail and not self._later:
                self._resume(self.bookmark(0), is_elsewhere=True)  # It may have been rotated more than once.
            return self._end()
        self._tail = self._tail[-_BLOCK // 16 :]
        time.sleep(_PAUSE)
        return Block(b"", is_last=False)

    def bookmark(self, unused: int) -> Bookmark:
        """Returns the place at which to resume, given that the last `unused` bytes were read but not yet parsed."""
        if self._file is None or not self._tail:
            return self._ended
        return Bookmark(self._file.tell() - unused, signed(self._tail[: len(self._tail) - unused][-SIGNATURE:]))

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None

    def _end(self) -> Block:
        self._ended = self.bookmark(0) if self._later else Bookmark()
        self.close()
        return Block(b"", is_last=True, is_more_waiting=True)

    def _resume(self, bookmark: Bookmark, *, is_elsewhere: bool = False) -> bool:
        """Goes on in the file that has the bookmark, and returns whether there is one."""
        if found := rotation.find(self._path, bookmark, may_be_log=not is_elsewhere):
            self.close()
            self._file, self._later = found
            self._tail = before(self._file, bookmark.offset, SIGNATURE)
        return bool(found)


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
    seen: int | None = None  # The last step that had a row.
    history: int = 0  # For a file, the size that it had at the first start, until that much has been read.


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
        self.name, self._history = path.name if path else "stdin", place.history
        is_at_start = not (isinstance(self._source, GrowingFile) and self._source.has_resumed)
        self._text = Text(self.name, dialect, channels, place.format, is_at_start=is_at_start)

    @property
    def has_ended(self) -> bool:
        return self._source.has_ended

    def read(self) -> Batch:
        block, now = self._source.read(self._history), time.monotonic()
        parts = self._text.add(block.data, is_last=block.is_last) if block.data or block.is_last else []
        is_history, is_waiting = bool(self._history), block.is_more_waiting
        if not block.data or self._source.bookmark(0).offset >= self._history:
            self._history = 0
        return Batch(parts, None if is_waiting or self._history else now, is_history)

    def place(self) -> Place:
        return Place(self._source.bookmark(len(self._text.unused)), self._text.format, history=self._history)

    def close(self) -> None:
        self._source.close()
