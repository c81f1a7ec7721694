"""The bytes of a growing file, through its rotations, or of standard input."""

import hashlib
import logging
import os
import select
import sys
import time
from pathlib import Path
from typing import IO, NamedTuple

from wetas_jax.base.errors import InputError

_LOG = logging.getLogger(__name__)
_BLOCK = 1 << 20
_PAUSE = 0.2  # The seconds between two looks at a source that has nothing new.
_SIGNATURE = 256  # A file is recognised by this many bytes before the place up to which it was read.


class Block(NamedTuple):
    data: bytes
    is_last: bool  # Whether the file ends here. What follows, if anything, is a new file with its own header.


class Bookmark(NamedTuple):
    offset: int = 0
    signature: str = ""


class StandardInput:
    """It cannot be read again, so it has no bookmark."""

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
        """It goes on from the bookmark, also if the file has been rotated since then to a name that begins alike."""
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
        """The place from which to go on, given that the last `unused` bytes were read and not yet worked on."""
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
    """The bytes before `offset`. It leaves the file there."""
    file.seek(max(offset - count, 0))
    data = file.read(min(count, offset))
    file.seek(offset)
    return data


def _signed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
