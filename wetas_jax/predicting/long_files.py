"""Finds the segments of a long file in memory that does not grow with its length."""

import concurrent.futures
import dataclasses
import logging
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.data import limits
from wetas_jax.data.cells.clocks import steady_seconds
from wetas_jax.data.columns.sentinels import Survey
from wetas_jax.data.columns.table import Table, rows_by_key
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Frames
from wetas_jax.data.formats.registry import open_frames
from wetas_jax.data.source import Dialect
from wetas_jax.data.time import sensors
from wetas_jax.data.time.points import HindsightError, Recipe, report_filled
from wetas_jax.data.time.rows import Calendar, Rows, clock_of, exact_values, joined
from wetas_jax.evaluation.reliability import flat_or_full
from wetas_jax.live.finder import Finder
from wetas_jax.live.reading import Reader
from wetas_jax.methods.fast.streaming import Marked, Stretch, scored
from wetas_jax.predicting.blocks import LateCodeError, LateKeyError, block_rows, blocks
from wetas_jax.predicting.findings import Findings, Spool
from wetas_jax.runs import familiarity
from wetas_jax.runs.prediction_input import dialect_for, recipe_for
from wetas_jax.runs.segment_table import PointScores, table_of
from wetas_jax.training.model import Model

_LOG = logging.getLogger(__name__)
_DAY = 86400
_WINDOWS_AT_ONCE = 16  # Among many series, each collects this many windows before it is worked on.
_EARLIER_TIMES = 16  # This many times are kept from before a block, to show whether it begins with a clock change.
_SAMPLE = 2048  # At most this many points are kept to see whether the series is like the training data.


class _DisorderError(HindsightError):
    """The rows of a series are not in time order."""


class Options(NamedTuple):
    dialect: Dialect
    known_as: str | None  # The training series whose norm every series takes.
    among_others: bool  # Whether the input has other files. A series' name then begins with that of its file.
    with_scores: bool
    survey: Survey | None = None  # What an earlier pass has learned of the file's codes for "missing".


def find(model: Model, name: str, file: File, options: Options, spool: Spool) -> Findings | None:
    """Returns the file's findings, or None if the file is short or turns out to need reading whole."""
    with limits.any_length():
        frames = open_frames(file, dialect_for(model, options.dialect))
    if frames.most_rows <= block_rows(frames):
        return None
    while True:
        try:
            return _Pass(model, name, options, spool).run(file.name, frames)
        except HindsightError as error:
            if (wiser := _with_hindsight(model, options, file.name, frames, error)) is None:
                _LOG.info("%s is read whole, which takes more memory, because %s", file.name, error)
                return None
            options = wiser


def _with_hindsight(model: Model, options: Options, file: str, frames: Frames, error: HindsightError) -> Options | None:
    """Returns the options with which another pass avoids this error, or None if there are none."""
    if isinstance(error, LateCodeError):
        _LOG.info("%s is read again, because %s", file, error)
        return options._replace(survey=error.survey)
    # Where each machine's rows follow those of the one before, the first block holds only one machine.
    named = Reader(model, options.dialect, {}).key_column(frames.columns) if isinstance(error, _DisorderError) else None
    key = error.column if isinstance(error, LateKeyError) else named
    if not key or dialect_for(model, options.dialect, frames.columns).series_column:
        return None
    _LOG.info("%s: one series for each value of %r (see --series_column)", file, key)
    return options._replace(dialect=dataclasses.replace(options.dialect, series_column=key))


class _LongSeries:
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
        self.latest = self.sample  # The last window of points.

    @property
    def is_due(self) -> bool:
        return sum(one.size for one in self._pending) >= _WINDOWS_AT_ONCE * self._model.window

    def append(self, values: np.ndarray, clock: np.ndarray, numbers: np.ndarray) -> None:
        """Keeps rows for the next `advance`. `numbers` are their row numbers in the file."""
        self._pending.append(Rows(values, clock=clock, axis=clock, first=numbers, stop=numbers + 1))

    def advance(self, *, is_end: bool) -> list[Stretch]:
        rows, self._pending = self._timed(joined(self._pending)) if self._pending else None, []
        return self.finder.advance(self._model, self._recipe, rows, is_end=is_end)

    def settle(self, complete: list[Stretch], *, is_end: bool, with_scores: bool) -> None:
        """Takes the scored windows from `advance`, and spools the segments and scores that no later row can change."""
        final, settled, _ = self.finder.settling.update(self._model, complete, [], is_end=is_end)
        if final:
            self._segments.append(
                self._spool.put(table_of(self._model, [one.found(self.name) for one in final], timed=True))
            )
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
            raise _DisorderError(f"the rows of {self.name} are not in time order")
        if known := len(self._earlier):
            steady = steady + (self._offset + clock[known - 1] * calendar.unit - steady[known - 1])
        self._earlier, self._offset = clock[-_EARLIER_TIMES:].copy(), steady[-1] - clock[-1] * calendar.unit
        return rows._replace(clock=clock[known:], axis=steady[known:])

    def _count(self, part: Marked) -> None:
        values = part.windows.values[:, : self.sample.shape[1]]
        self.sample = np.concatenate([self.sample, values[-self.points % self._spacing :: self._spacing]])
        self.latest = np.concatenate([self.latest, values[-self._model.window :]])[-self._model.window :]
        while len(self.sample) > _SAMPLE:
            self.sample, self._spacing = self.sample[::2].copy(), 2 * self._spacing
        self.windows, self.points = self.windows + part.size, self.points + len(values)
        self.marked, self.pieces = self.marked + int(part.marks.sum()), self.pieces + part.windows.is_first
        self.lowest, self.highest = min(self.lowest, part.logits.min()), max(self.highest, part.logits.max())


class _Pass:
    """One reading of a file, from its first row to its last."""

    def __init__(self, model: Model, name: str, options: Options, spool: Spool) -> None:
        self._model, self._name, self._options, self._spool = model, name, options, spool
        # The key is the series' value in the column that names series, or None without such a column.
        self._series: dict[str | None, _LongSeries] = {}
        self._calendar: Calendar | None = None
        self._is_timed = False
        self._last_clock = np.nan
        self._rows = 0
        self._recipe = recipe_for(model, options.dialect)

    def run(self, file: str, frames: Frames) -> Findings:
        # One block's segments are found while the next block is scored, which keeps a second core busy.
        with concurrent.futures.ThreadPoolExecutor(1, "segments") as finisher:
            pending = None
            for due, is_end in self._rounds(file, frames):
                complete = scored(self._model, [one.advance(is_end=is_end) for one in due])
                if pending:
                    pending.result()
                pending = finisher.submit(self._settle, due, complete, is_end)
            assert pending
            pending.result()
        series, calendar = list(self._series.values()), self._calendar if self._is_timed else None
        return Findings(
            is_doubtful=self._report(file, series),
            segment_count=sum(one.segment_count for one in series),
            series_count=len(series),
            timed=self._is_timed,
            segments=lambda: (table for one in series for table in one.segments(calendar)),
            scores=lambda: (points for one in series for points in one.scores(calendar)),
        )

    def _rounds(self, file: str, frames: Frames) -> Iterator[tuple[list[_LongSeries], bool]]:
        """Yields the series to work on, and whether they have ended.

        After each block, those are the series that are due. After the last block, each series comes once more, alone.
        """
        for table in blocks(self._model, self._options.dialect, file, frames, self._options.survey):
            self._add(table)
            yield [one for one in self._series.values() if one.is_due], False
        yield from (([one], True) for one in self._series.values())

    def _add(self, table: Table) -> None:
        model, options = self._model, self._options
        if not self._rows and sensors.snapped(table, dialect_for(model, options.dialect)).timing.grid:
            raise HindsightError("its sensors report at their own times")
        familiarity.warn_if_moved(model, [table.values])
        values = exact_values(table) if model.reading.exact else table.values
        (clock, calendar), numbers = self._clock(table), self._rows + np.arange(len(values))
        self._rows += len(values)
        groups = (
            [(None, np.s_[:])] if table.keys is None else zip(table.key_names, rows_by_key(table.keys), strict=True)
        )
        for key, rows in groups:
            if key not in self._series:
                name = f"{self._name}/{key}" if key is not None and options.among_others else key or self._name
                self._series[key] = _LongSeries(model, self._recipe, name, calendar, self._spool, options.known_as)
            self._series[key].append(values[rows], clock[rows], numbers[rows])

    def _clock(self, table: Table) -> tuple[np.ndarray, Calendar]:
        """Returns a block's times and their calendar. The times are made to agree with those of earlier blocks."""
        clock, calendar = clock_of(table)
        first = self._calendar = self._calendar or calendar
        if (calendar.dated, bool(calendar.zone)) != (first.dated, bool(first.zone)):
            raise HindsightError("its later times are of another kind than its first")
        if calendar.zone != first.zone:  # As in a short file, times with different offsets are given in UTC.
            self._calendar = first._replace(zone="UTC")
        if len(known := clock[~np.isnan(clock)]):
            if table.timing.of_day and not np.isnan(self._last_clock):
                days = _DAY * np.ceil((self._last_clock - known[0]) / _DAY - 0.5)
                clock, known = clock + days, known + days
            self._is_timed, self._last_clock = True, known[-1]
        return clock, calendar

    def _settle(self, series: list[_LongSeries], complete: list[list[Stretch]], is_end: bool) -> None:
        for one, windows in zip(series, complete, strict=True):
            one.settle(windows, is_end=is_end, with_scores=self._options.with_scores)

    def _report(self, file: str, series: list[_LongSeries]) -> bool:
        """Logs what reading the file whole would have logged, and returns whether a channel is dead or far."""
        model = self._model
        for one in series:
            report_filled(one.finder.progress)
        if gaps := sum(one.pieces - 1 for one in series):
            _LOG.info("%s: %d long gap(s), which no window or segment crosses", file, gaps)
        if remarks := [remark for one in series if (remark := one.finder.windowing.take_remark())]:
            _LOG.warning("%s", remarks[0] + f" {len(remarks) - 1} more series are unknown too." * (len(remarks) > 1))
        is_far = familiarity.warn_if_far(model, [(one.name, one.points, one.sample) for one in series])
        is_dead = familiarity.warn_if_dead(model, {one.name: one.latest for one in series})
        familiarity.warn_if_doubted(model)
        spread = max(one.highest for one in series) - min(one.lowest for one in series)
        shares = [(one.name, one.windows, one.marked / one.points) for one in series]
        familiarity.warn_of_result(flat_or_full(sum(one.windows for one in series), spread, shares))
        return is_far or is_dead
