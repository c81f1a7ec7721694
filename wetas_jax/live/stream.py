"""The streaming core: it takes rows of many series in any chunks, and gives events."""

import dataclasses
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.source import Dialect
from wetas_jax.live.alerts import Event
from wetas_jax.live.finder import scored
from wetas_jax.live.order import Tally
from wetas_jax.live.reading import Chunk, Reader
from wetas_jax.live.track import Track
from wetas_jax.runs.familiarity import warn_if_doubted
from wetas_jax.runs.streaming import LOOKS, obstacle
from wetas_jax.training.model import Model

_FEWEST_LOOKS = 4  # With many series, each gets fewer than `LOOKS` in a window, but at least this many.
# The looks are spaced so that about this many series are due when every series has had one more row.
_SERIES_AT_ONCE = 50
_VALUES_AT_ONCE = 1 << 18  # A chunk with more values than this is worked through in parts of this size.


class Stream:
    """Segments live data. `Segmenter.stream()` makes one.

    An event is a dict of `event`, `id` and the columns of segments.csv, in which `start` and `end` count the series'
    rows since the stream began. An "open" says that a segment seems to have begun. Later, a "close" with the same `id`
    gives its final ends, or a "cancel" takes it back. The closed segments are those that `Segmenter.segments` finds in
    the whole history.
    """

    def __init__(self, model: Model, dialect: Dialect) -> None:
        self._core = Core(model, dialect)

    @property
    def skipped(self) -> dict[str, int]:
        """How many rows were dropped, under the reasons "late", "repeated" and "bad"."""
        return dict(self._core.tally.counts)

    def update(self, rows: Any, series: str | None = None) -> list[Event]:
        """Takes the next rows, as a DataFrame or an array [rows, channels], and returns the events that they cause.

        They belong to `series`. Without it, a column such as `host` may name each row's series, and otherwise the name
        is "series". If the rows cannot be read, it raises ValueError and takes none of them.
        """
        chunks = self._core.reader.read(rows, by_key=series is None)
        return self._core.take(chunks, "series" if series is None else str(series))

    def close(self) -> list[Event]:
        """Says that the data has ended, and returns the last events. Rows that come after it follow a gap."""
        return self._core.close()


class Core:
    """The work behind a `Stream`, with the parts that a watcher needs to read, skip and save."""

    def __init__(self, model: Model, dialect: Dialect) -> None:
        if reason := obstacle(model):
            raise InputError(reason)
        warn_if_doubted(model)
        self.model = dataclasses.replace(model, params=model.steps.on_devices(model.params))
        self.reader, self.tally, self.tracks = Reader(model, dialect), Tally(), dict[str, Track]()
        self._dialect = dialect
        self._passed_over: dict[str, int] = {}  # The number of bad rows of each series that has had no good row yet.

    def take(self, chunks: Sequence[Chunk], unnamed: str) -> list[Event]:
        """Adds the chunks to their series, and returns the events of the series that are due for a `look`.

        A chunk without a name belongs to the series that `unnamed` names.
        """
        if problem := self.misfit(chunks, unnamed):
            raise InputError(problem)
        events, due, room = list[Event](), list[Track](), _VALUES_AT_ONCE
        step = max(_VALUES_AT_ONCE // len(self.model.columns), 1)
        for chunk in chunks:
            track = self._track(chunk.name or unnamed, chunk)
            for first in range(0, len(chunk.values), step):
                part = chunk._replace(
                    values=chunk.values[first : first + step], clock=chunk.clock[first : first + step]
                )
                track.append(part)
                if track not in due and self._is_due(chunk.name or unnamed, track):
                    due.append(track)
                    room -= part.values.size + self.model.window * len(self.model.columns)
                if room <= 0:
                    events, due, room = events + self.look(due, is_end=False), [], _VALUES_AT_ONCE
        return events + self.look(due, is_end=False)

    def misfit(self, chunks: Sequence[Chunk], unnamed: str) -> str | None:
        """Returns the reason why these chunks cannot continue their series, or None if they can."""
        for chunk in chunks:
            track = self.tracks.get(name := chunk.name or unnamed)
            if track and track.calendar.dated != chunk.calendar.dated and not np.isnan(chunk.clock).all():
                return f"Some rows of {name!r} have dates and others have plain numbers as their time."
        return None

    def pass_over(self, name: str) -> None:
        """Counts an unreadable row of a series, so that the rows after it keep their numbers."""
        if name in self.tracks:
            self.tracks[name].count += 1
        else:
            self._passed_over[name] = self._passed_over.get(name, 0) + 1

    def close(self) -> list[Event]:
        tracks = list(self.tracks.values())
        groups = (tracks[first : first + _SERIES_AT_ONCE] for first in range(0, len(tracks), _SERIES_AT_ONCE))
        return [event for group in groups for event in self.look(group, is_end=True)]

    def _track(self, name: str, chunk: Chunk) -> Track:
        if name not in self.tracks:
            self.tracks[name] = Track(self.model, self._dialect, name, chunk.calendar, self.tally)
            self.tracks[name].count = self._passed_over.pop(name, 0)
        return self.tracks[name]

    def _is_due(self, name: str, track: Track) -> bool:
        """Whether the series has had enough new rows for another `look`.

        Each series has its own phase, so that series that grow together are not all due after the same row.
        """
        window = self.model.window
        rows = max(window // LOOKS, min(len(self.tracks) // _SERIES_AT_ONCE, window // _FEWEST_LOOKS), 1)
        phase = zlib.crc32(name.encode(errors="replace"))
        return (track.count + phase) // rows > (track.looked_at + phase) // rows

    def look(self, tracks: Sequence[Track], *, is_end: bool) -> list[Event]:
        """Works through the new rows of these series, and returns their events."""
        # Complete windows go through the batches that `predict` uses, so that even their last bits are the same.
        complete = scored(self.model, [track.advance(is_end=is_end) for track in tracks])
        previews = scored(self.model, [track.finder.preview() for track in tracks], 2 if len(tracks) < 8 else None)
        looks = zip(tracks, complete, previews, strict=True)
        return [event for track, *windows in looks for event in track.events(*windows, is_end=is_end)]
