"""Reads a table of incidents, and places each in its series."""

import dataclasses
import logging
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.files.cells import as_text, fault, find_name, is_value, listing, tidy_name
from wetas_jax.data.files.discovery import File
from wetas_jax.data.files.frames import Frames, open_frames
from wetas_jax.data.files.tables import joined
from wetas_jax.data.files.times import TimeReader, seconds, time_columns
from wetas_jax.data.series import Series, runs
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_KINDS = r"(incident|event|anomaly)? ?(%s)( ?(date ?time|time ?stamp|time|date|at|row|index|frame|s|utc))?"
_START = _KINDS % "start|started|begin|from|first|onset|von|beginn"
_END = _KINDS % "end|ended|stop|to|until|finish|bis|ende"
_MOMENT = r"(incident|event|anomaly)? ?(time|timestamp|datetime|date|at|when|moment|row|index|frame)"
_SERIES = r"(series|file|filename|machine|device|recording|video|source|host|unit|asset)( ?(name|id))?"
_DAY = 86400 - 1e-6


def attach(path: Path, series: Sequence[Series], dialect: Dialect) -> list[Series]:
    """The series with their incidents."""
    frames = open_frames(File(path.name, path), dialect)
    chunks = [chunk for chunk in frames.chunks(set(frames.columns), []) if len(chunk)] if len(frames.sample) else []
    if not chunks:
        raise InputError(f"{path.name} lists no incidents.")
    table = pd.concat(chunks)
    starts, ends, owner = _roles(path.name, frames, series, dialect)
    start = joined(table, starts)
    end = joined(table, ends) if ends else start
    if (empty := as_text(start) == "").any():
        raise fault(path.name, start, empty, "is empty; every incident needs a start.")
    end = end.mask(as_text(end) == "", start)
    applies = _owners(path.name, table[owner], series) if owner else np.ones((len(series), len(table)), bool)

    if _counts_rows(path.name, start, series):
        spans = _by_rows(path.name, frames, start, end, series)
    else:
        spans = _by_times(path.name, frames, start, end, series, dialect)
    kept = [inside & (span[:, 0] < span[:, 1]) for span, inside in zip(spans, applies, strict=True)]
    if (outside := ~np.any(kept, axis=0)).any():
        first = series[0]
        extent = f"{len(first)} rows" + ("" if first.times is None else f", {first.times[0]} to {first.times[-1]}")
        error = fault(path.name, start, outside, f"lies outside the data ({first.name}: {extent}).")
        if outside.all():
            raise InputError(f"{error} So does every other incident; check their dates, time zone or row numbers.")
        _LOG.warning("%s %d such incident(s) left out.", error, outside.sum())
    return [dataclasses.replace(one, incidents=span[keep]) for one, span, keep in zip(series, spans, kept, strict=True)]


def with_label_kind(series: Series, kind: str | None) -> Series:
    """Reads point labels as coarse, or incidents as exact."""
    if kind == "coarse" and series.incidents is None and series.point_labels is not None:
        return dataclasses.replace(series, point_labels=None, incidents=runs(series.point_labels))
    if kind == "exact" and series.incidents is not None:
        labels = np.zeros(len(series), bool)
        for start, stop in series.incidents:
            labels[start:stop] = True
        return dataclasses.replace(series, point_labels=labels, incidents=None)
    return series


def _roles(
    file: str, frames: Frames, series: Sequence[Series], dialect: Dialect
) -> tuple[list[str], list[str], str | None]:
    """The columns of the start, of the end and of the series."""

    def _named(pattern: str) -> list[str]:
        return [
            name
            for name in frames.columns
            if re.fullmatch(pattern, re.sub(r"[_-]|\s*\(.*\)", " ", name.lower()).strip())
        ]

    def _pick(names: list[str]) -> list[str]:
        timed = time_columns(frames.sample[names]) if len(names) > 1 and series[0].times is not None else []
        return timed or names[:1]

    valued = [name for name in frames.columns if is_value(str(frames.sample[name].iloc[0]))]
    owners = [name for name in frames.columns if name == dialect.series_column] + _named(_SERIES)
    if len(series) == 1 and series[0].name not in set(frames.sample[owners[0]].astype(str) if owners else ()):
        owners = _named(r"series|file|filename")  # With one log, a column such as "source" is only a note.
    if not frames.has_header:
        known = _aliases(series)
        owners = [n for n in frames.columns if n not in valued and tidy_name(frames.sample[n].iloc[0]) in known]
    starts, ends = _pick(_named(_START) or _named(_MOMENT)), _pick(_named(_END))
    valued = [name for name in valued if name not in owners]
    if not starts and len(valued) in (1, 2) and (len(valued) == 1 or not frames.has_header):
        starts, ends = valued[:1], valued[1:]
    if not starts:
        raise InputError(
            f"{file} needs the columns start and end, or one column named time or row, and optionally series. "
            f"Its columns are {listing(frames.columns)}."
        )
    return starts, ends, owners[0] if owners else None


def _aliases(series: Sequence[Series]) -> dict[str, list[int]]:
    """The series that each name may mean: the whole name, or its last part."""
    aliases: dict[str, list[int]] = {}
    for index, one in enumerate(series):
        aliases.setdefault(tidy_name(one.name.rpartition("/")[2]), []).append(index)
    return aliases | {tidy_name(one.name): [index] for index, one in enumerate(series)}


def _owners(file: str, cells: pd.Series, series: Sequence[Series]) -> np.ndarray:
    """[series, incidents]. An empty cell means every series."""
    aliases, applies = _aliases(series), np.zeros((len(series), len(cells)), bool)
    for position, cell in enumerate(cells.astype("string").fillna("")):
        name = tidy_name(cell).replace("\\", "/")
        plain = File(name, Path(name)).series_name if PurePosixPath(name).name else name
        found = (
            aliases.get(name)
            or aliases.get(plain)
            or aliases.get(find_name(plain.rpartition("/")[2], list(aliases)) or "", [])
        )
        if name and len(found) != 1:
            problem = f"does not name one series. The series are {listing(one.name for one in series)}."
            raise fault(file, cells, np.arange(len(cells)) == position, problem)
        applies[found or slice(None), position] = True
    return applies


def _counts_rows(file: str, start: pd.Series, series: Sequence[Series]) -> bool:
    name, times = str(start.name).lower(), series[0].times
    numbers = pd.to_numeric(as_text(start).str.replace(r"[, ']", "", regex=True), errors="coerce")
    if re.search("row|index|frame", name):
        return True
    if numbers.isna().any() or (times is not None and re.search("time|date", name)):
        return False
    if times is None or isinstance(times, pd.DatetimeIndex):
        # Epochs are far larger than row numbers, and a spreadsheet's day numbers have fractions.
        return times is None or (numbers.max() < max(map(len, series)) + 1e7 and not (numbers % 1).any())
    if all(np.array_equal(one.times, np.arange(len(one))) for one in series):  # type: ignore[arg-type]
        return True
    problem = "may be a row number or a time. Name the columns start_row and end_row, or start_time and end_time."
    raise fault(file, start, np.ones(1, bool), problem)


def _by_rows(file: str, frames: Frames, start: pd.Series, end: pd.Series, series: Sequence[Series]) -> list[np.ndarray]:
    first, stop = (frames.numbers.read(cells, {})[0] for cells in (start, end))
    for cells, numbers in ((start, first), (end, stop)):
        if (bad := ~((numbers >= 0) & (numbers < 2**53) & (np.floor(numbers) == numbers))).any():
            raise fault(file, cells, bad, "is not a row number; these count data rows from 0.")
    _require_order(file, end, first, stop)
    bounds = np.stack([first, np.maximum(stop, first + 1)], axis=1).astype(np.int64)

    def _points(one: Series) -> np.ndarray:
        if one.rows is None:
            return bounds.clip(0, len(one))
        order = np.argsort(one.rows)
        places = (order[a:b] for a, b in np.searchsorted(one.rows[order], bounds))
        return np.array([(p.min(), p.max() + 1) if len(p) else (0, 0) for p in places])

    return [_points(one) for one in series]


def _by_times(
    file: str, frames: Frames, start: pd.Series, end: pd.Series, series: Sequence[Series], dialect: Dialect
) -> list[np.ndarray]:
    clocks = [one.times for one in series if one.times is not None]
    if len(clocks) < len(series):
        raise fault(
            file,
            start,
            np.ones(1, bool),
            "is a time, but the data has none. Pass --time_column, or give row numbers.",
        )
    reader = TimeReader(file, dialect, frames.numbers)
    reader.add(start)
    reader.add(end)
    dated = isinstance(clocks[0], pd.DatetimeIndex)
    whole_day = dated & as_text(end).map(
        lambda cell: ":" not in cell and not re.fullmatch(r"[\d.]{11,}|\d{9,}|\d+\.\d+|\d+T\d+Z?", cell)
    )
    axes = [seconds(times) for times in clocks]
    candidates = {}
    for order, times in reader.readings().items():
        _require_same_clock(file, start, times, clocks)
        first, last = np.split(seconds(times), 2)
        last = last + _DAY * whole_day.to_numpy(bool)
        spans = [_locate(axis, first, last) for axis in axes]
        fitting = int((np.any([span[:, 0] < span[:, 1] for span in spans], axis=0) & (first <= last)).sum())
        candidates[order] = fitting, spans, first, last
    best, *others = sorted(candidates, key=lambda order: -candidates[order][0])
    if others:
        if candidates[others[0]][0] == candidates[best][0] > 0:
            raise reader.ambiguity()
        _LOG.info("%s: dates read as %s, the order that puts them within the data (see --date_order)", file, best)
    _, spans, first, last = candidates[best]
    _require_order(file, end, first, last)
    return spans


def _locate(axis: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The points from `first` to `last`. What falls between two points belongs to the earlier one."""
    start, stop = np.searchsorted(axis, first, "left"), np.searchsorted(axis, last, "right")
    between = (start == stop) & (start > 0) & (start < len(axis))
    return np.stack([start - between, stop], axis=1)


def _require_order(file: str, end: pd.Series, first: np.ndarray, last: np.ndarray) -> None:
    if (backwards := last < first).any():
        raise fault(file, end, backwards, "comes before its start. Swap or correct them.")


def _require_same_clock(file: str, start: pd.Series, times: pd.Index, clocks: Sequence[pd.Index]) -> None:
    """A time without a zone is taken as UTC only if the other side is in UTC."""
    every = [times, *clocks]
    dates = [index for index in every if isinstance(index, pd.DatetimeIndex)]
    if dates and len(dates) < len(every):
        problem = f"cannot be compared with the data's times, such as {clocks[0][0]}. Write both the same way."
        raise fault(file, start, np.ones(1, bool), problem)
    zoned = [index for index in dates if index.tz]
    if zoned and len(zoned) < len(dates):
        if any(index[0].utcoffset() for index in zoned):
            problem = "and the data's times do not both name a time zone. Pass --timezone for the side that lacks it."
            raise fault(file, start, np.ones(1, bool), problem)
        _LOG.info("%s: times without a zone are read as UTC, like the others (see --timezone)", file)
