"""Places verdicts by their times, so that they stay on the same moments when the data is exported again.

A verdict's times are those of its first and its last row. Its row numbers only choose among rows that have the same
time, as happens where a clock repeats an hour or a spreadsheet has dropped the seconds.
"""

import functools
import itertools
import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import as_text, fault, refuse
from wetas_jax.data.cells.times import TimeReader
from wetas_jax.data.labels import axes
from wetas_jax.data.series import Series, Standing
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
COLUMNS = ("start_time", "end_time")
_BY_ROWS = "To place verdicts by their rows, remove their start_time and end_time."
_ROUNDING = 1e-3  # Times that differ by less than this share of the step between rows are equal.


class Placed(NamedTuple):
    """Verdicts on an axis along which the pieces of each series lie end to end, in time order."""

    bounds: np.ndarray  # [verdicts, 2]: the points [start, stop), which are empty for a verdict that is left out.
    offsets: dict[Series, int]  # Where each piece begins on the axis of its series.


class _Reading(NamedTuple):
    """One way to read the times of a file, and the data's times on the same clock. Dates are in seconds."""

    times: np.ndarray  # [verdicts, 2]
    clocks: Mapping[Series, np.ndarray]
    slack: tuple[float, float]  # A row's true time may lie so far before and after the one that is written.


class _Found(NamedTuple):
    """The points [start, stop) at which one verdict's times were found. The default means that none were."""

    start: int = 0
    stop: int = 0
    moved: bool = False  # Whether the rows in the file of verdicts differ from the rows at these times.
    cut: bool = False  # Whether the time of an end is missing from the data.
    doubt: int = 0  # The number of points by which an end may be wrong.

    @property
    def is_usable(self) -> bool:
        return 2 * self.doubt < self.stop - self.start


def having_times(file: str, table: pd.DataFrame, series: Sequence[Series]) -> np.ndarray:
    """Returns whether each verdict can be placed by time, because both it and its series have times."""
    if COLUMNS[0] not in table:
        return np.zeros(len(table), bool)
    first, last = ((as_text(table[name]) != "").to_numpy(bool) for name in COLUMNS)
    in_data = ~table["name"].isin([one.name for one in series if one.times is None]).to_numpy()
    for name, lacking in zip(COLUMNS, (last & ~first, first & ~last), strict=True):
        refuse(file, table[name], lacking & in_data, "is empty. Give a verdict both its times, or neither.")
    if count := (first & ~in_data).sum():
        _LOG.info("%s: the data has no times, so %d verdict(s) are placed by their rows", file, count)
    if count := (~first & in_data).sum():
        _LOG.info("%s: %d verdict(s) have no times, and are placed by their rows", file, count)
    return first & in_data


def place(file: str, table: pd.DataFrame, series: Sequence[Series], numbers: Numbers, dialect: Dialect) -> Placed:
    """Places verdicts that all have times, and logs which of them have moved and which are left out."""
    pieces: dict[str, list[Series]] = {name: [] for name in table["name"]}
    for one in series:
        pieces.get(one.name, []).append(one)
    pieces = {name: _in_order(own) for name, own in pieces.items()}
    every = [one for own in pieces.values() for one in own]
    try:
        readings, ambiguity = _readings(file, table, every, numbers, dialect)
    except InputError as error:
        raise InputError(f"{str(error).partition(' Correct it, or')[0]} {_BY_ROWS}") from error
    results = {order: _found(table, pieces, reading) for order, reading in readings.items()}
    order = _likeliest(results, dialect.date_order, ambiguity)
    found, times = results[order], readings[order].times
    if len(results) > 1:
        _LOG.info("%s: dates read as %s (see --date_order)", file, order)
    # Where the clock goes back, a span can end at an earlier time than it begins.
    backwards = (times[:, 1] < times[:, 0]) & np.array([one.stop <= one.start for one in found])
    refuse(file, table["end_time"], backwards, "comes before its start. Swap or correct them.")
    _report(file, table, found, pieces, dialect)
    bounds = np.array([(one.start, one.stop) if one.is_usable else (0, 0) for one in found], np.int64)
    starts = ([0, *itertools.accumulate(map(len, own[:-1]))] for own in pieces.values())
    return Placed(_kept_apart(bounds, times, table), dict(zip(every, itertools.chain(*starts), strict=True)))


def _in_order(pieces: list[Series]) -> list[Series]:
    """Sorts the pieces of one series by their rows or, if they are separate tables of one name, by their times."""
    by_rows = sorted(pieces, key=lambda one: one.first_row)
    if all(one.first_row + len(one) <= after.first_row for one, after in itertools.pairwise(by_rows)):
        return by_rows
    return sorted(pieces, key=lambda one: seconds(_times_of(one)[:1])[0])


def _times_of(series: Series) -> pd.Index:
    assert series.times is not None
    return series.times


def _readings(
    file: str, table: pd.DataFrame, series: Sequence[Series], numbers: Numbers, dialect: Dialect
) -> tuple[dict[str, _Reading], InputError | None]:
    """Returns a reading for each order of day, month and year that fits, and the error to raise if none wins."""
    columns = [table[name] for name in COLUMNS]
    text = as_text(pd.concat(columns))
    if not any(map(axes.is_dated, series)):
        # The report writes a decimal point, whatever --decimal says of the data.
        spelling = numbers if text.str.contains(",").any() else Numbers(file, ".")
        values = np.stack([spelling.read(cells, {})[0] for cells in columns], axis=1)
        for cells, bad in zip(columns, ~np.isfinite(values.T), strict=True):
            if bad.any():
                raise fault(file, cells, bad, f"is not a time like the data's, such as {_times_of(series[0])[0]}.")
        return {"numbers": _Reading(values, {one: seconds(_times_of(one)) for one in series}, (0, 0))}, None
    # A spreadsheet may have rewritten the dates in its own order, so --date_order only breaks a tie.
    reader, readings = TimeReader(file, Dialect(timezone=dialect.timezone), numbers), {}
    for cells in columns:
        reader.add(cells)
    for order, read in reader.readings().items():
        times, *clocks = map(seconds, axes.on_one_clock(file, columns[0], read, None, series))
        readings[order] = _Reading(times.reshape(2, -1).T, dict(zip(series, clocks, strict=True)), _slack(text))
    return readings, reader.ambiguity() if len(readings) > 1 else None


def _slack(text: pd.Series) -> tuple[float, float]:
    """Returns how many seconds before and after a written time the true time may lie.

    A spreadsheet may cut off the seconds, and may round their fractions either way.
    """
    if not text.str.contains(":").any() or text.str.contains(r":\d\d[.,]\d").any():
        return 0, 0
    return (0.5, 1) if text.str.contains(r"(?:^|[ T])\d+:\d\d:\d\d").any() else (0, 60)


def _likeliest(results: Mapping[str, list[_Found]], named: str | None, ambiguity: InputError | None) -> str:
    """Returns the order of dates that the row numbers confirm, or else the `named` one, or the only one that fits."""
    agreeing = {order: sum(one.is_usable and not one.moved for one in found) for order, found in results.items()}
    best = max(agreeing, key=agreeing.__getitem__)
    if list(agreeing.values()).count(agreeing[best]) == 1:
        return best
    if named is not None and named in results:
        return named
    fitting = [order for order, found in results.items() if any(one.is_usable for one in found)]
    if len(fitting) > 1 and ambiguity:
        raise ambiguity
    return fitting[0] if fitting else best


def _found(table: pd.DataFrame, pieces: Mapping[str, list[Series]], reading: _Reading) -> list[_Found]:
    found, rows = [_Found()] * len(table), table[["first", "stop"]].to_numpy(np.int64)
    for name, own in pieces.items():
        indices = np.flatnonzero(table["name"] == name)
        axis = _Axis(own, np.concatenate([reading.clocks[one] for one in own]), reading.slack)
        for index, one in zip(indices, axis.find(reading.times[indices], rows[indices]), strict=True):
            found[index] = one
    return found


class _End(NamedTuple):
    """The points that have the time of one end of a verdict."""

    points: np.ndarray
    shifts: np.ndarray  # How many rows each point lies after the row that the file of verdicts names.

    def chosen(self, shifts: np.ndarray) -> tuple[int, int]:
        """Returns the middle point of those with these shifts, and how far the furthest of them lies from it.

        If no point has such a shift, all the points count.
        """
        points = np.sort(self.points[fits] if (fits := np.isin(self.shifts, shifts)).any() else self.points)
        middle = points[len(points) // 2]
        return int(middle), int(np.abs(points - middle).max())


class _Axis:
    """Looks up the points of one series by their times."""

    def __init__(self, pieces: Sequence[Series], clock: np.ndarray, slack: tuple[float, float]) -> None:
        self._rows, self._stops = map(np.concatenate, zip(*(one.row_spans() for one in pieces), strict=True))
        self._order, self._slack = np.argsort(clock, kind="stable"), slack
        self._times = clock[self._order]
        steps = np.diff(self._times)
        self._step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
        self._is_resampled = pieces[0].row_stops is not None

    def find(self, times: np.ndarray, rows: np.ndarray) -> list[_Found]:
        """Finds each verdict's points, given its times and its rows, both as [verdicts, 2].

        A new export usually shifts all rows by the same number, so a shift that fits every verdict is preferred.
        """
        ranges = [(self._at(first), self._at(last)) for first, last in times.tolist()]
        ends = [self._ends(*pair, named) for pair, named in zip(ranges, rows.tolist(), strict=True)]
        own = [np.intersect1d(pair[0].shifts, pair[1].shifts) if pair else np.empty(0) for pair in ends]
        possible = [one for one in own if len(one)]
        common = functools.reduce(np.intersect1d, possible) if possible else np.empty(0)
        found = []
        for pair, shifts, (first, last), named in zip(ends, own, ranges, rows, strict=True):
            if not pair:
                found.append(_Found())
                continue
            shifts = common if len(common) else shifts
            (start, early), (end, late) = (one.chosen(np.zeros(1) if 0 in shifts else shifts) for one in pair)
            moved, cut = self._differs(start, end, named), not (first and last)
            found.append(_Found(start=start, stop=end + 1, moved=moved, cut=cut, doubt=max(early, late)))
        return found

    def _at(self, time: float) -> range:
        """Returns the positions, in time order, of the points at a written time.

        If there are none, the range is empty and starts where they would be.
        """
        tolerance, (before, after) = max(_ROUNDING * self._step, 4 * np.spacing(abs(time))), self._slack
        limits = time - before - tolerance, max(time + after - tolerance, time + tolerance)
        if after <= self._step + tolerance and self._is_resampled:
            limits = time - self._step + tolerance, time + tolerance  # A resampled point stands for the step after it.
        first, stop = np.searchsorted(self._times, limits).tolist()
        if first < stop:
            return range(first, stop)
        nearest = min(self._times[max(first - 1, 0) : first + 1], key=lambda other: abs(other - time))
        if abs(nearest - time) > self._step / 2:
            return range(first, first)
        return range(np.searchsorted(self._times, nearest, "left"), np.searchsorted(self._times, nearest, "right"))

    def _ends(self, first: range, last: range, named: list[int]) -> tuple[_End, _End] | None:
        """Returns the possible points of a verdict's two ends, or None if no point lies between its times.

        An end whose time is missing from the data moves inwards to the next point.
        """
        if last.stop <= first.start and not (first and last):
            return None
        starts = self._order[first.start : max(first.stop, first.start + 1)]
        ends = self._order[min(last.start, last.stop - 1) : last.stop]
        if self._rows[0] > self._rows[-1]:  # The newest row is first.
            return _End(starts, self._stops[starts] - named[1]), _End(ends, self._rows[ends] - named[0])
        return _End(starts, self._rows[starts] - named[0]), _End(ends, self._stops[ends] - named[1])

    def _differs(self, start: int, end: int, named: np.ndarray) -> bool:
        """Whether these points have other rows than the named ones, by more than the rows within one point."""
        span, ends = slice(min(start, end), max(start, end) + 1), [start, end]
        rows = np.array([self._rows[span].min(), self._stops[span].max()])
        return bool(np.abs(rows - named).max() >= (self._stops[ends] - self._rows[ends]).max())


def _kept_apart(bounds: np.ndarray, times: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    """Returns the bounds with each normal span trimmed where it overlaps a neighbouring anomaly.

    Spans that were apart can come to share a point when the data is exported at a coarser rate.
    """
    anomalous, names = table["verdict"].to_numpy() != Standing.NORMAL, table["name"].to_numpy()
    for index in np.flatnonzero(~anomalous):
        others = anomalous & (names == names[index]) & (bounds[:, 0] < bounds[:, 1])
        earlier, later = others & (times[:, 1] <= times[index, 0]), others & (times[:, 0] >= times[index, 1])
        start, stop = bounds[index]
        sharing = (bounds[:, 0] < stop) & (bounds[:, 1] > start) & ~(earlier & later)
        start = bounds[earlier & sharing, 1].max(initial=start)
        bounds[index] = start, max(start, bounds[later & sharing, 0].min(initial=stop))
    return bounds


def _report(
    file: str, table: pd.DataFrame, found: Sequence[_Found], pieces: Mapping[str, list[Series]], dialect: Dialect
) -> None:
    """Logs the verdicts that were moved or cut short, and raises InputError for those that cannot be placed."""
    absent = np.array([one == _Found() for one in found])
    usable = np.array([one.is_usable for one in found])
    moved, cut, vague = (usable & one for one in np.array([(one.moved, one.cut, one.doubt) for one in found], bool).T)
    if absent.any():
        own = pieces[table["name"].iloc[absent.argmax()]]
        extent = f"{own[0].name} runs from {_times_of(own[0])[0]} to {_times_of(own[-1])[-1]}"
        error = fault(file, table["start_time"], absent, f"begins a span whose times are not in the data ({extent}).")
        if absent.all():
            raise InputError(f"{error} No other verdict's times are either. Check --data and --timezone. {_BY_ROWS}")
        dialect.leave_out(str(error), f"{absent.sum()} such verdict(s)")
    if (lost := ~usable & ~absent).any():
        error = fault(file, table["start_time"], lost, "is the time of rows that lie far apart.")
        dialect.leave_out(f"{error} Keep the seconds in the times.", f"{lost.sum()} such verdict(s)")
    for concerned, problem, outcome in (
        (moved & ~cut, "is not the time of the rows that are named beside it.", "are placed by their times"),
        (cut, "begins a span that is only partly in the data.", "keep the part that is there"),
        (vague, "is the time of several rows.", "take the middle one, so keep the seconds in the times"),
    ):
        if concerned.any():
            error = fault(file, table["start_time"], concerned, problem)
            _LOG.warning("%s %d such verdict(s) %s.", error, concerned.sum(), outcome)
