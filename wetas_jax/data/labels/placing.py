"""Turns the starts and ends of incidents into points of each series."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.data import limits
from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import as_text, fault, refuse
from wetas_jax.data.cells.times import CLOCK, LARGEST, TimeReader, clock_seconds, joined
from wetas_jax.data.labels import axes
from wetas_jax.data.labels.axes import DAY, unit_of
from wetas_jax.data.labels.columns import Roles
from wetas_jax.data.labels.lists import Listed
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect, Listing
from wetas_jax.data.time import timeline

_LOG = logging.getLogger(__name__)
_INSTANT = 1e-6  # Seconds. Subtracting a few of these makes an end exclusive.


class _Bounds(NamedTuple):
    """The cells that say where each incident begins and ends."""

    start: pd.Series
    end: pd.Series  # Where an incident has no end, this repeats its start.
    lengths: np.ndarray | None  # The durations, in seconds or rows. If they are given, they replace the ends.
    # Which incidents are never closed. Only a log of state changes has this, and its ends are exclusive.
    unclosed: np.ndarray | None

    def last(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Returns each incident's last moment in seconds.

        An incident that a duration or a change of state ends does not include the row at that very time.
        """
        lengths = self.lengths if self.unclosed is None else np.where(self.unclosed, np.inf, last - first)
        return last if lengths is None else first + (lengths - 10 * _INSTANT).clip(0)


def place(listed: Listed, roles: Roles, series: Sequence[Series], dialect: Dialect, given: Listing) -> list[np.ndarray]:
    """Returns the points [start, stop) of the incidents in each series, as [incidents, 2].

    The range is empty for an incident that lies outside the series.
    """
    file, table = listed.file, listed.table
    start = joined(table, roles.start)
    end = joined(table, roles.end) if roles.end else start
    open_ended = (as_text(table[(roles.end or roles.start)[-1]]) == "").to_numpy(bool)
    if open_ended.any() and not roles.closed_by:
        _LOG.info("%s: %d incident(s) without an end are read as moments", file, open_ended.sum())
    end, series = end.mask(open_ended, start.array), axes.with_dates(start, series)
    axis = axes.axis_of(file, start, end, roles.duration, series)
    lengths = None
    if roles.duration:
        of_times = None if axes.is_dated(series[0]) else unit_of(start) or series[0].timing.unit
        own = {"rows": 1.0, "elapsed": unit_of(start) or 1.0}.get(axis, of_times)
        lengths = axes.read_lengths(listed, table[roles.duration], given.duration_unit, own, counts_rows=axis == "rows")
    bounds = _Bounds(start, end, lengths, open_ended if roles.closed_by else None)
    if axis == "rows":
        return _by_rows(file, listed.numbers, bounds, series)
    if any(one.times is None for one in series):
        problem = "is a time, but the data has none. Pass --time_column, or give row numbers."
        raise fault(file, start, True, problem)
    if axis == "elapsed":
        return _by_elapsed(file, listed.numbers, bounds, series)
    return _by_times(file, listed.numbers, bounds, series, dialect)


def require_row_numbers(file: str, cells: pd.Series, numbers: np.ndarray) -> None:
    bad = ~((numbers >= 0) & (numbers < 2**53) & (np.floor(numbers) == numbers))
    refuse(file, cells, bad, "is not a row number; these count data rows from 0.")


def _by_rows(file: str, spelling: Numbers, given: _Bounds, series: Sequence[Series]) -> list[np.ndarray]:
    """Places incidents whose starts and ends are row numbers."""
    start, end, lengths, unclosed = given
    first, stop = (spelling.read(cells, {})[0] for cells in (start, end))
    stop = stop if lengths is None else first + np.ceil(lengths)
    stop = stop if unclosed is None else np.where(unclosed, limits.MAX_VALUES + first, stop)
    require_row_numbers(file, start, first)
    require_row_numbers(file, end, stop)
    _require_order(file, end, first, stop)
    bounds = np.stack([first, np.maximum(stop, first + 1)], axis=1).astype(np.int64)

    def _points(one: Series) -> np.ndarray:
        if one.rows is None:
            return bounds.clip(0, len(one))
        order = np.argsort(one.rows, kind="stable")
        found, stops = np.searchsorted(one.rows[order], bounds), one.row_spans()[1][order]
        # An incident in which no point begins may still lie within one, as a click does within a frame.
        found[:, 0] -= (found[:, 0] == found[:, 1]) & (found[:, 0] > 0) & (stops[found[:, 0] - 1] > bounds[:, 0])
        places = (order[a:b] for a, b in found)
        return np.array([(p.min(), p.max() + 1) if len(p) else (0, 0) for p in places])

    return [_points(one) for one in series]


def _by_elapsed(file: str, spelling: Numbers, given: _Bounds, series: Sequence[Series]) -> list[np.ndarray]:
    """Places incidents whose starts and ends count the time since each series began."""
    start, end = given.start, given.end
    first, last = (spelling.read(cells, {})[0] * (unit_of(cells) or unit_of(start) or 1) for cells in (start, end))
    for cells, numbers in ((start, first), (end, last)):
        refuse(file, cells, ~(np.abs(numbers) < LARGEST), "is not a number that can be a time.")
    last = given.last(first, last)
    _require_order(file, end, first, last)
    _LOG.info(
        "%s: %r is read as the time since a series began, in units of %g s", file, start.name, unit_of(start) or 1
    )
    clocks = map(timeline.seconds_of, series)
    return [_locate(np.round(clock - clock[0], 6), np.round(first, 6), np.round(last, 6)) for clock in clocks]


def _by_times(
    file: str, spelling: Numbers, given: _Bounds, series: Sequence[Series], dialect: Dialect
) -> list[np.ndarray]:
    """Places incidents whose starts and ends are on the data's own clock."""
    start, end, dated = given.start, given.end, axes.is_dated(series[0])
    # An end without a date is the next such time after the start.
    undated = (as_text(end).str.fullmatch(CLOCK) & ~as_text(start).str.fullmatch(CLOCK) & dated).to_numpy(bool)
    clock_ends, bad = clock_seconds(end.where(undated))
    refuse(file, end, bad | (clock_ends > DAY), "is not a time of day.")
    reader, dated_end = TimeReader(file, dialect, spelling), end.mask(undated, start.array)
    reader.add(start)
    reader.add(dated_end)
    whole_day = (dated and given.unclosed is None) & as_text(dated_end).map(
        lambda cell: ":" not in cell and not re.fullmatch(r"[\d.]{11,}|\d{9,}|\d+\.\d+|\d+T\d+Z?", cell)
    )
    # Plain numbers are in the unit of the data's times, unless their own name gives one.
    unit = (unit_of(start) or series[0].timing.unit) if reader.holds_numbers and not dated else 1.0
    candidates = {}
    for order, read in reader.readings().items():
        times, *clocks = axes.on_one_clock(file, start, read, reader.titled_zone, series)
        first, last = np.split(_in_seconds(times, unit), 2)
        last = given.last(first, last + (DAY - _INSTANT) * whole_day.to_numpy(bool))
        if isinstance(times, pd.DatetimeIndex):
            last = np.where(undated, first + (clock_ends - seconds(times[: len(first)].tz_localize(None))) % DAY, last)
        spans = [
            _locate(_in_seconds(clock, one.timing.unit), first, last) for clock, one in zip(clocks, series, strict=True)
        ]
        fitting = int((np.any([span[:, 0] < span[:, 1] for span in spans], axis=0) & (first <= last)).sum())
        candidates[order] = fitting, spans, first, last
    best, *others = sorted(candidates, key=lambda order: -candidates[order][0])
    if others:
        # A year of two digits is taken to come last, unless only the reading with the year first fits the data.
        if candidates[others[0]][0] == candidates[best][0] > 0 and others[0] != "ymd":
            raise reader.ambiguity()
        _LOG.info("%s: dates read as %s, the order that puts them within the data (see --date_order)", file, best)
    _, spans, first, last = candidates[best]
    _require_order(file, end, first, last)
    return spans


def _in_seconds(times: pd.Index, unit: float) -> np.ndarray:
    """Returns the times in seconds. Plain numbers are rounded, so that equal times stay equal in another unit."""
    return seconds(times) if isinstance(times, pd.DatetimeIndex) else np.round(seconds(times) * unit, 9)


def _locate(axis: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Returns the points [start, stop) whose times lie from `first` to `last`.

    An incident that falls between two points gets the earlier one.
    """
    # Where the clock went back, an incident in the repeated hour covers both passes through that hour.
    latest, earliest = np.maximum.accumulate(axis), np.minimum.accumulate(axis[::-1])[::-1]
    start, stop = np.searchsorted(latest, first, "left"), np.searchsorted(earliest, last, "right")
    between = (start == stop) & (start > 0) & (start < len(axis))
    return np.stack([start - between, stop], axis=1)


def _require_order(file: str, end: pd.Series, first: np.ndarray, last: np.ndarray) -> None:
    refuse(file, end, last < first, "comes before its start. Swap or correct them.")
