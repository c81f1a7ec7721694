"""The interface of a watcher's sources of rows, and the source that reads a file or standard input."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from wetas_jax.data.source import Dialect
from wetas_jax.live.sources import Bookmark, GrowingFile, StandardInput
from wetas_jax.live.text import Part, Text, TextFormat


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
