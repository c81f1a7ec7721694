"""The streaming core: it takes rows of many series in any chunks, and gives events."""

import copy
import dataclasses
import logging
import math
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from wetas_jax.base.errors import InputError
from wetas_jax.data.source import Dialect
from wetas_jax.data.time.rows import joined
from wetas_jax.live import paging
from wetas_jax.live.alerts import Alerts, event_of
from wetas_jax.live.doubts import count_empty, doubts
from wetas_jax.live.finder import Finder
from wetas_jax.live.order import Order
from wetas_jax.live.reading import Chunk, Reader
from wetas_jax.live.retiring import GONE_SECONDS, GONE_WINDOWS
from wetas_jax.live.tracks import StreamState, Track
from wetas_jax.live.troubles import Event
from wetas_jax.methods.fast.streaming import Stretch, scored
from wetas_jax.runs import familiarity
from wetas_jax.runs.prediction_input import recipe_for
from wetas_jax.runs.streaming import LOOKS, PATIENCE, obstacle
from wetas_jax.training.model import Model

_LOG = logging.getLogger(__name__)
_FEWEST_LOOKS = 4  # With many series, each gets fewer than `LOOKS` in a window, but at least this many.
# The looks are spaced so that about this many series are due when every series has had one more row.
_SERIES_AT_ONCE = 50
_REMEMBERED = 256  # The number of rows is remembered for this many series without a track.
_UNUSABLE = "cannot be used. "
_OUTAGE = 2  # An outage that is still going on is looked at for up to this many windows.
_VALUES_AT_ONCE = 1 << 18  # A chunk with more values than this is worked through in parts of this size.


class Stream:
    """Segments live data. `Segmenter.stream()` makes one.

    An event is a dict of `event`, `id` and the columns of segments.csv, in which `start` and `end` count the series'
    rows since the stream began. An "open" says that a segment seems to have begun. Later, a "close" with the same `id`
    gives its final ends, or a "cancel" takes it back. The closed segments are those that `Segmenter.segments` finds in
    the whole history. A "trouble" says that a series cannot be judged, and a "recovered" ends that.
    """

    def __init__(self, model: Model, dialect: Dialect) -> None:
        self._core = Core(model, dialect)

    @property
    def skipped(self) -> dict[str, int]:
        """How many rows were dropped, under the reasons "late", "repeated" and "bad"."""
        return dict(self._core.state.skipped)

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

    def __init__(self, model: Model, dialect: Dialect, state: StreamState | None = None, hold: int = 0) -> None:
        """Alerts that are at most `hold` points apart are one."""
        if reason := obstacle(model):
            raise InputError(reason)
        familiarity.warn_if_doubted(model)
        self.model = dataclasses.replace(model, params=model.steps.on_devices(model.params))
        self.state, self._recipe = state or StreamState(), recipe_for(model, dialect, is_live=True)
        self._hold = hold
        self.reader, self.tracks = Reader(model, dialect, self.state.spelling), self.state.tracks

    def take(self, chunks: Sequence[Chunk], unnamed: str) -> list[Event]:
        """Adds the chunks to their series, and returns the events of the series that are due for a `look`.

        A chunk without a name belongs to the series that `unnamed` names.
        """
        if problem := self.misfit(chunks, unnamed):
            raise InputError(problem)
        events, due, room = list[Event](), dict[str, Track](), _VALUES_AT_ONCE
        step = max(_VALUES_AT_ONCE // len(self.model.columns), 1)
        for chunk in chunks:
            name = chunk.name or unnamed
            if chunk.name and name not in self.tracks and np.isnan(chunk.clock).all() and np.isnan(chunk.values).all():
                self.skip("bad", f"{name!r} has neither a time nor a value, and so is no series.")
                continue
            track = self._track(name, chunk)
            self.state.ages.heard(name, chunk, self.model.reading.interval)
            for first in range(0, len(chunk.values), step):
                track.append(values := chunk.values[first : first + step], chunk.clock[first : first + step])
                if name not in due and self._is_due(name, track):
                    due[name] = track
                    room -= values.size + self.model.window * len(self.model.columns)
                if room <= 0:
                    events, due, room = events + self.look([*due.values()], is_end=False), {}, _VALUES_AT_ONCE
        events += self.look([*due.values()], is_end=False)
        # A series among others must not stop them. One that came alone is refused, and has had no event to lose.
        if [chunk.name for chunk in chunks] == [None] and (problem := self._refusal(unnamed)):
            raise InputError(problem)
        return events + self._retire()

    def misfit(self, chunks: Sequence[Chunk], unnamed: str) -> str | None:
        """Returns the reason why these chunks cannot continue their series, or None if they can."""
        for chunk in chunks:
            track = self.tracks.get(name := chunk.name or unnamed)
            if track and track.order.calendar.dated != chunk.calendar.dated and not np.isnan(chunk.clock).all():
                return f"Some rows of {name!r} have dates and others have plain numbers as their time."
        return None

    def skip(self, reason: str, where: str) -> None:
        """Counts a dropped row, and logs the 1st, the 10th, the 100th and so on for each reason."""
        count = self.state.skipped[reason] = self.state.skipped.get(reason, 0) + 1
        if str(count).rstrip("0") == "1":
            _LOG.warning("Skipped a %s row (%d so far): %s", reason, count, where)

    def pass_over(self, name: str) -> None:
        """Counts an unreadable row of a series, so that the rows after it keep their numbers."""
        if name in self.tracks:
            self.tracks[name].count += 1
        else:
            self._remember(name, self.state.passed_over.get(name, 0) + 1)

    def reaches(self, names: Iterable[str]) -> tuple[dict[str, int], dict[str, int]]:
        """Returns the row at which each open alert of these series ends so far, and each one's first recent row."""
        tracks = {name: self.tracks[name] for name in names if name in self.tracks}
        ends = {f"{name}#{one.number}": one.segment.stop_row for name, own in tracks.items() for one in own.announced()}
        return ends, {name: one.count - math.ceil(PATIENCE * self.model.window) for name, one in tracks.items()}

    def close(self) -> list[Event]:
        tracks = list(self.tracks.values())
        groups = (tracks[first : first + _SERIES_AT_ONCE] for first in range(0, len(tracks), _SERIES_AT_ONCE))
        return [event for group in groups for event in self.look(group, is_end=True)]

    def _refusal(self, name: str) -> str | None:
        """Returns why a series that has had no window cannot be used, if so, and then forgets its rows."""
        own = self.state.troubles.current.get(name, {})
        if "unusable" not in own or not math.isnan(self.tracks[name].score):
            return None
        del self.tracks[name], self.state.troubles.current[name], self.state.ages.last[name]
        return str(own["unusable"]["reason"]).removeprefix(_UNUSABLE)

    def _retire(self) -> list[Event]:
        """Ends and forgets the series that are gone. Those of training are few, and keep their place."""
        state, events = self.state, list[Event]()
        seconds = max(GONE_SECONDS, GONE_WINDOWS * self.model.window * (self.model.reading.interval or 0))
        for name in (name for name in state.ages.gone(seconds) if not self.model.scaler.namesake(name)):
            events += self.look([track := self.tracks.pop(name)], is_end=True) + state.troubles.end(name)
            state.retired = max(state.retired, track.alerts.count)
            state.skipping.pop(name, None)
            self._remember(name, track.count)
        return events

    def _remember(self, name: str, rows: int) -> None:
        passed_over = self.state.passed_over
        passed_over[name] = rows
        if len(passed_over) > _REMEMBERED:
            del passed_over[next(iter(passed_over))]

    def _track(self, name: str, chunk: Chunk) -> Track:
        if name not in self.tracks:
            order, finder = Order(name, chunk.calendar), Finder.begun(self.model, name, chunk.calendar)
            self.tracks[name] = Track(
                order, finder, Alerts(count=self.state.retired), count=self.state.passed_over.pop(name, 0)
            )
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
        events = list[Event]()
        complete = scored(self.model, [self._advance(track, events, is_end=is_end) for track in tracks])
        previews = scored(
            self.model, [track.finder.preview(self.model) for track in tracks], 2 if len(tracks) < 8 else None
        )
        for track, windows, filling in zip(tracks, complete, previews, strict=True):
            events += self._events(track, windows, filling, is_end=is_end)
            events += doubts(self.model, track, windows, self.state.troubles)
        return events

    def expect(self, track: Track, seconds: float) -> list[Event]:
        """Returns the events of a series that has had no row for this long, if the model knows outages.

        It looks at the series as it would be if a row came now, and remembers nothing of that but the alerts.
        """
        events, last, grid = self.look([track], is_end=False), track.order.last, track.finder.progress.grid
        if last is None or not grid:
            return events
        ahead, finder = min(seconds, _OUTAGE * self.model.window * grid), copy.deepcopy(track.finder)
        row = last._replace(clock=last.clock + ahead / track.order.calendar.unit, axis=last.axis + ahead).copy()
        windows = finder.advance(self.model, self._recipe, row, is_end=False) + finder.preview(self.model)
        return events + self._events(track, [], scored(self.model, [windows])[0], is_end=False)

    def _advance(self, track: Track, events: list[Event], *, is_end: bool) -> list[Stretch]:
        """Works through a series' new rows, and returns the windows that are complete. It adds to the `events`."""
        name, given = track.order.name, joined(track.pending) if track.pending else None
        rows, track.pending, track.looked_at = track.order.add(given, self.skip, is_end=is_end), [], track.count
        if rows:
            self.state.skipping.pop(name, None)
            count_empty(track, rows.values)
        if given and (count := int((given.first > rows.first[-1]).sum()) if rows else given.size):
            self.state.skipping[name] = self.state.skipping.get(name, 0) + count
        try:
            windows = track.finder.advance(self.model, self._recipe, rows, is_end=is_end)
        except InputError as error:  # The series starts anew, since its next rows may fit.
            events += self._events(track, [], [], is_end=True)
            track.finder = Finder.begun(self.model, name, track.order.calendar)
            events += self.state.troubles.note(name, "unusable", _UNUSABLE + str(error), track.count)
            return []
        if windows and not is_end:  # The last few rows are too few to show that they fit.
            events += self.state.troubles.note(name, "unusable", None, track.count)
        if remark := track.finder.windowing.take_remark():
            _LOG.warning("%s", remark)
        return windows

    def _events(self, track: Track, complete: list[Stretch], previews: list[Stretch], *, is_end: bool) -> list[Event]:
        settling = track.finder.settling
        final, settled, outlook = settling.update(self.model, complete, previews, is_end=is_end)
        if latest := [*settled, *outlook.windows]:
            track.score = float(expit(latest[-1].logits[-1]))
        changes = track.alerts.update(final, outlook, math.inf if is_end else settling.frontier)
        if self._hold or track.pages:
            opened = math.inf if is_end else outlook.end - self.model.window / 2
            changes = paging.joined(track.pages, changes, track.alerts.open, self._hold, opened)
        return [event_of(self.model, track.finder.progress, *change) for change in changes]
