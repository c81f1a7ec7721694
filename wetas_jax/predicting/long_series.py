"""One series of a long file on its way through the streaming core."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from wetas_jax.data.cells.clocks import steady_seconds
from wetas_jax.data.time.points import HindsightError, Recipe
from wetas_jax.data.time.rows import Calendar, Rows, joined
from wetas_jax.live.finder import Finder, Segment
from wetas_jax.methods.fast.streaming import Marked, Windows
from wetas_jax.predicting.findings import Spool
from wetas_jax.runs.segment_table import Found, PointScores, table_of
from wetas_jax.training.model import Model

_WINDOWS_AT_ONCE = 16  # Among many series, each collects this many windows before it is worked on.
_EARLIER_TIMES = 16  # This many times are kept from before a block, to show whether it begins with a clock change.
_SAMPLE = 2048  # At most this many points are kept to see whether the series is like the training data.


class DisorderError(HindsightError):
    """The rows of a series are not in time order."""


class LongSeries:
    """Takes one series' rows in the file's order, and puts their segments and scores in a spool."""

    def __init__(
        self, model: Model, recipe: Recipe, name: str, calendar: Calendar, spool: Spool, known_as: str | None
    ) -> None:
        self.name, self._model, self._calendar, self._spool = name, model, calendar, spool
        self._recipe, self.finder = recipe, Finder.begun(model, name, calendar, known_as)
        self._pending: list[Rows] = []
        self._earlier: np.ndarray = np.empty(0)  # The clock of the latest rows that were worked on.
        self._offset = 0.0  # The seconds that are added to that clock to give `Rows.axis`.
        self._segments: list[int] = []  # The offsets in the spool of the tables of segments.
        self._scores: list[int] = []
        self.segment_count = self.windows = self.points = self.marked = self.pieces = 0
        self.lowest, self.highest = math.inf, -math.inf  # The range of the logits.
        self.sample, self._spacing = np.empty((0, len(model.columns)), np.float32), 1

    @property
    def is_due(self) -> bool:
        return sum(one.size for one in self._pending) >= _WINDOWS_AT_ONCE * self._model.window

    def append(self, values: np.ndarray, clock: np.ndarray, numbers: np.ndarray) -> None:
        """Keeps rows for the next `advance`. `numbers` are their row numbers in the file."""
        self._pending.append(Rows(values, clock=clock, axis=clock, first=numbers, stop=numbers + 1))

    def advance(self, *, is_end: bool) -> list[Windows]:
        rows, self._pending = self._timed(joined(self._pending)) if self._pending else None, []
        return self.finder.advance(self._model, self._recipe, rows, is_end=is_end)

    def settle(self, complete: list[Windows], *, is_end: bool, with_scores: bool) -> None:
        """Takes the scored windows from `advance`, and spools the segments and scores that no later row can change."""
        final, settled, _ = self.finder.settling.update(self._model, complete, [], is_end=is_end)
        if final:
            self._segments.append(self._spool.put(table_of(self._model, list(map(self._found, final)), timed=True)))
            self.segment_count += len(final)
        for part in settled:
            self._count(part)
            if with_scores:
                rows = part.windows.rows
                self._scores.append(self._spool.put((rows.first, rows.clock, part.logits, part.marks)))

    def segments(self, calendar: Calendar | None) -> Iterator[pd.DataFrame]:
        """Yields the spooled tables of segments. `calendar` is the whole file's, or None if the file has no times."""
        for table in map(self._spool.get, self._segments):
            times = {name: table[name].to_numpy() for name in ("start_time", "end_time")}
            yield table.assign(**{name: calendar and calendar.times(clock) for name, clock in times.items()})

    def scores(self, calendar: Calendar | None) -> Iterator[PointScores]:
        for rows, clock, logits, marks in map(self._spool.get, self._scores):
            yield PointScores(
                self.name, rows=rows, times=calendar and calendar.times(clock), logits=logits, marks=marks
            )

    def _timed(self, rows: Rows) -> Rows:
        """Gives the rows their `axis`. As in a short file, a row without a time takes that of the row before."""
        clock, calendar = np.append(self._earlier, rows.clock), self._calendar
        if (missing := np.isnan(clock)).all():
            return rows
        if missing.any():
            clock = pd.Series(clock).ffill().bfill().to_numpy()
        steady = steady_seconds(calendar.times(clock)) if calendar.dated else clock * calendar.unit
        if (np.diff(steady) < 0).any():
            raise DisorderError(f"the rows of {self.name} are not in time order")
        if known := len(self._earlier):
            steady = steady + (self._offset + clock[known - 1] * calendar.unit - steady[known - 1])
        self._earlier, self._offset = clock[-_EARLIER_TIMES:].copy(), steady[-1] - clock[-1] * calendar.unit
        return rows._replace(clock=clock[known:], axis=steady[known:])

    def _found(self, segment: Segment) -> Found:
        assert segment.contributions is not None
        return Found(
            series=self.name,
            start=segment.first_row,
            end=segment.stop_row,
            peak=segment.peak,
            start_time=segment.start_clock,
            end_time=segment.end_clock,
            contributions=segment.contributions,
            ongoing=segment.ongoing,
        )

    def _count(self, part: Marked) -> None:
        values = part.windows.values
        self.sample = np.concatenate([self.sample, values[-self.points % self._spacing :: self._spacing]])
        while len(self.sample) > _SAMPLE:
            self.sample, self._spacing = self.sample[::2].copy(), 2 * self._spacing
        self.windows, self.points = self.windows + part.size, self.points + len(values)
        self.marked, self.pieces = self.marked + int(part.marks.sum()), self.pieces + part.windows.is_first
        self.lowest, self.highest = min(self.lowest, part.logits.min()), max(self.highest, part.logits.max())
