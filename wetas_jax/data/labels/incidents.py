"""Reads a list of incidents, and places each in its series."""

import dataclasses
import logging
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.cells.names import SeriesNames
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import as_text, fault, listing, refuse
from wetas_jax.data.cells.times import CLOCK, LARGEST, TimeReader, clock_seconds, joined
from wetas_jax.data.formats.discovery import holds_files
from wetas_jax.data.labels import axes, columns, lists, owners, remarks, states
from wetas_jax.data.labels.axes import DAY, unit_of
from wetas_jax.data.labels.label_studio import SKIPPED
from wetas_jax.data.labels.lists import Listed
from wetas_jax.data.series import Series, Standing, covered, runs
from wetas_jax.data.source import Dialect, Listing
from wetas_jax.data.time import timeline

_LOG = logging.getLogger(__name__)
_PLAIN = Listing()
_Owned = Sequence[np.ndarray]  # For each series, the places in the list of its incidents.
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


def attach(
    source: Path | pd.DataFrame, series: Sequence[Series], dialect: Dialect, given: Listing = _PLAIN
) -> list[Series]:
    """Returns the series with their incidents."""
    if isinstance(source, Path) and holds_files(source):
        listed = owners.read_folder(source, series, dialect, given)
    else:
        listed = lists.read_list(source, dialect, given, series)
    skipped = listed.table.get(SKIPPED, pd.Series("", listed.table.index)).fillna("") != ""
    listed = listed._replace(table=listed.table.drop(columns=SKIPPED, errors="ignore"))
    owner = owners.find_column(listed, series, dialect, given)
    if owner and skipped.any():
        names = SeriesNames(one.name for one in series)
        unknown = {name for cell in listed.table[owner][skipped.to_numpy()] for name in names.meant(cell)}
        unknown -= {name for cell in listed.table[owner][~skipped.to_numpy()] for name in names.meant(cell)}
        series = [one.with_standing(np.full(len(one), one.name in unknown), Standing.UNKNOWN) for one in series]
    roles = columns.find_roles(listed, owner, series[0].times is not None, given)
    listed, roles, given = states.paired(listed, roles, owner, dialect, given)
    roles = columns.with_settled_ends(listed, roles, owner, given)
    file, table = listed.file, listed.table
    normal, verdict = states.normal_rows(listed, [*roles.used, owner or ""], given)
    free = [name for name in table if name not in (*roles.used, owner)]
    said, telling = remarks.read(file, table, free, given.kind_column)
    if telling:
        parts = " and ".join(f"{part}s" for part in said if said[part].any()) or "kinds or notes"
        _LOG.info("%s: %s are taken from %s (see --kind_column)", file, parts, listing(telling))
    if ignored := [name for name in free if name not in (verdict, *telling)]:
        _LOG.info("%s: left out column(s) %s", file, listing(ignored))
    if not (owner or given.owner_column) and len(series) > 1 and not any(map(axes.is_dated, series)):
        raise InputError(
            f"{file} does not say which of the {len(series)} series each incident is in. Add a column named series, or "
            "pass --owner_column=none if each is in all of them."
        )
    owned = owners.applying(listed, table[owner], series, dialect) if owner else [np.arange(len(table))] * len(series)
    # A series may be listed only to say that it had no incident.
    wanted = ~normal & _among(owned, len(table)) & ~table.index.isin(listed.without_ranges)
    if not wanted.any():
        raise InputError(f"{file} lists no incidents in {listing(one.name for one in series)}.")
    table, places = table[wanted], np.cumsum(wanted) - 1
    owned = [places[own[wanted[own]]] for own in owned]
    start = joined(table, roles.start)
    refuse(file, start, as_text(table[roles.start[-1]]) == "", "is empty; every incident needs a start.")
    spans = _place(listed._replace(table=table), roles, series, owned, dialect, given)
    if (outside := ~_inside(spans, owned, len(table))).any():
        own = next(one for one, places in zip(series, owned, strict=True) if outside.argmax() in places)
        extent = f"{len(own)} rows" + ("" if own.times is None else f", {own.times[0]} to {own.times[-1]}")
        error = fault(file, start, outside, f"lies outside the data ({own.name}: {extent}).")
        if outside.all():
            raise InputError(
                f"{error} So does every other incident. Check --date_order and --timezone for dates. Numbers count "
                "rows, unless their columns have a unit, as start_s and end_s do."
            )
        dialect.leave_out(f"{error} Correct it, or check --timezone.", f"{outside.sum()} such incident(s)")
    _LOG.info("%s: %d of %d incident(s) matched, by %s", file, (~outside).sum(), len(outside), listing(roles.used))
    texts = said.to_numpy()[wanted]
    return [
        dataclasses.replace(
            one, incidents=span[span[:, 0] < span[:, 1]], entries=remarks.entries(one, span, texts[own])
        )
        for one, span, own in zip(series, spans, owned, strict=True)
    ]


def _among(owned: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Returns whether each of `count` incidents has its place in one of these arrays."""
    found = np.zeros(count, bool)
    for places in owned:
        found[places] = True
    return found


def _inside(spans: Sequence[np.ndarray], owned: Sequence[np.ndarray], count: int) -> np.ndarray:
    return _among((own[span[:, 0] < span[:, 1]] for span, own in zip(spans, owned, strict=True)), count)


def with_label_kind(series: Series, kind: str | None) -> Series:
    """Applies --label_kind: "coarse" turns point labels into incidents, and "exact" does the reverse."""
    if kind == "coarse" and series.incidents is None and series.point_labels is not None:
        return dataclasses.replace(series, point_labels=None, incidents=runs(series.point_labels))
    if kind == "exact" and series.incidents is not None:
        return dataclasses.replace(series, point_labels=covered(series.incidents, len(series)), incidents=None)
    return series


def _place(
    listed: Listed, roles: columns.Roles, series: Sequence[Series], owned: _Owned, dialect: Dialect, given: Listing
) -> list[np.ndarray]:
    """Returns the points [start, stop) of each series' own incidents, as [incidents, 2].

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
        return _by_rows(file, listed.numbers, bounds, series, owned)
    if any(one.times is None for one in series):
        problem = "is a time, but the data has none. Pass --time_column, or give row numbers."
        raise fault(file, start, True, problem)
    if axis == "elapsed":
        return _by_elapsed(file, listed.numbers, bounds, series, owned)
    return _by_times(file, listed.numbers, bounds, series, owned, dialect)


def require_row_numbers(file: str, cells: pd.Series, numbers: np.ndarray) -> None:
    bad = ~((numbers >= 0) & (numbers < 2**53) & (np.floor(numbers) == numbers))
    refuse(file, cells, bad, "is not a row number; these count data rows from 0.")


def _by_rows(file: str, spelling: Numbers, given: _Bounds, series: Sequence[Series], owned: _Owned) -> list[np.ndarray]:
    """Places incidents whose starts and ends are row numbers."""
    start, end, lengths, unclosed = given
    first, stop = (spelling.read(cells, {})[0] for cells in (start, end))
    stop = stop if lengths is None else first + np.ceil(lengths)
    stop = stop if unclosed is None else np.where(unclosed, limits.MAX_VALUES + first, stop)
    require_row_numbers(file, start, first)
    require_row_numbers(file, end, stop)
    _require_order(file, end, first, stop)
    bounds = np.stack([first, np.maximum(stop, first + 1)], axis=1).astype(np.int64)

    def _points(one: Series, bounds: np.ndarray) -> np.ndarray:
        if one.rows is None:
            return bounds.clip(0, len(one))
        order = np.argsort(one.rows, kind="stable")
        found, stops = np.searchsorted(one.rows[order], bounds), one.row_spans()[1][order]
        # An incident in which no point begins may still lie within one, as a click does within a frame.
        found[:, 0] -= (found[:, 0] == found[:, 1]) & (found[:, 0] > 0) & (stops[found[:, 0] - 1] > bounds[:, 0])
        places = (order[a:b] for a, b in found)
        return np.array([(p.min(), p.max() + 1) if len(p) else (0, 0) for p in places], np.int64).reshape(-1, 2)

    return [_points(one, bounds[own]) for one, own in zip(series, owned, strict=True)]


def _by_elapsed(
    file: str, spelling: Numbers, given: _Bounds, series: Sequence[Series], owned: _Owned
) -> list[np.ndarray]:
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
    clocks, first, last = zip(map(timeline.seconds_of, series), owned, strict=True), first.round(6), last.round(6)
    return [_locate(np.round(clock - clock[0], 6), first[own], last[own]) for clock, own in clocks]


def _by_times(
    file: str, spelling: Numbers, given: _Bounds, series: Sequence[Series], owned: _Owned, dialect: Dialect
) -> list[np.ndarray]:
    """Places incidents whose starts and ends are on the data's own clock."""
    start, end, dated = given.start, given.end, axes.is_dated(series[0])
    # An end without a date is the next such time after the start.
    undated = (as_text(end).str.fullmatch(CLOCK) & ~as_text(start).str.fullmatch(CLOCK) & dated).to_numpy(bool)
    clock_ends, bad = clock_seconds(end.where(undated))
    refuse(file, end, bad | (clock_ends > DAY), "is not a time of day.")
    # The list need not come from the same program as the data, so every order of day, month and year is tried.
    reader, dated_end = TimeReader(file, Dialect(timezone=dialect.timezone), spelling), end.mask(undated, start.array)
    reader.add(start)
    reader.add(dated_end)
    whole_day = (dated and given.unclosed is None) & as_text(dated_end).map(
        lambda cell: ":" not in cell and not re.fullmatch(r"[\d.]{11,}|\d{9,}|\d+\.\d+|\d+T\d+Z?", cell)
    )
    # Plain numbers are in the unit of the data's times, unless their own name gives one.
    unit = (unit_of(start) or series[0].timing.unit) if reader.holds_numbers and not dated else 1.0
    candidates, interval = {}, timeline.interval(series[0])
    for order, read in reader.readings().items():
        times, *clocks = axes.on_one_clock(file, start, read, reader.titled_zone, series)
        first, last = np.split(_in_seconds(times, unit, interval), 2)
        last = given.last(first, last + (DAY - _INSTANT) * whole_day.to_numpy(bool))
        if isinstance(times, pd.DatetimeIndex):
            last = np.where(undated, first + (clock_ends - seconds(times[: len(first)].tz_localize(None))) % DAY, last)
        spans = [
            _locate(_in_seconds(clock, one.timing.unit, interval), first[own], last[own])
            for clock, one, own in zip(clocks, series, owned, strict=True)
        ]
        candidates[order] = int((_inside(spans, owned, len(first)) & (first <= last)).sum()), spans, first, last
    fitting = {order: count for order, (count, *_) in candidates.items()}
    best, *others = sorted(fitting, key=lambda order: -fitting[order])
    if (named := reader.reading_of(dialect.date_order)) and fitting[named] < len(start) == fitting[best]:
        named = None
    # A year of two digits is taken to come last, unless only the reading with the year first fits the data.
    if others and not named and fitting[others[0]] == fitting[best] > 0 and others[0] != "ymd":
        raise reader.ambiguity()
    if others:
        _LOG.info("%s: dates read as %s (see --date_order)", file, named or best)
    _, spans, first, last = candidates[named or best]
    _require_order(file, end, first, last)
    return spans


def _in_seconds(times: pd.Index, unit: float, interval: float | None = None) -> np.ndarray:
    """Returns the times in seconds. Plain numbers are rounded, so that equal times stay equal in another unit.

    So are the dates of rows that lie many seconds apart, whose fractions only show how late a logger was.
    """
    if not isinstance(times, pd.DatetimeIndex):
        return np.round(seconds(times) * unit, 9)
    axis = seconds(times)
    return np.where(np.abs(axis - axis.round()) < 0.1, axis.round(), axis) if (interval or 0) >= 5 else axis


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
