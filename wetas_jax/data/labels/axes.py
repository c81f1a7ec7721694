"""Decides what the starts and durations in a list of incidents count, and whether its dates are on the data's clock."""

import dataclasses
import logging
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wetas_jax.data.cells.clocks import shifted
from wetas_jax.data.cells.text import GROUPING, as_text, fault, refuse
from wetas_jax.data.cells.times import CLOCK
from wetas_jax.data.labels.columns import ROWS, UNITS, name_words
from wetas_jax.data.labels.lists import Listed
from wetas_jax.data.series import Series
from wetas_jax.data.time import timeline

_LOG = logging.getLogger(__name__)
DAY = 86400  # Seconds.
_EPOCHS = 1e7  # A number that exceeds the data's row count by this much is a date.
_UNIX = 8e8  # A larger number is a Unix time, from 1995 on.
_DAY_NUMBERS = (30_000, 60_000)  # A spreadsheet's dates lie between these.
# In data with more rows a second than this, numbers that all fit as seconds are read as seconds. As row numbers, they
# would all lie in the first 1% of the data.
_FAST = 100


def is_dated(series: Series) -> bool:
    return isinstance(series.times, pd.DatetimeIndex)


def axis_of(file: str, start: pd.Series, end: pd.Series, duration: str | None, series: Sequence[Series]) -> str:
    """Returns what the starts count: "rows", "times", or the time that has "elapsed" since a series began."""
    name, unit, first, numbers = name_words(str(start.name)), unit_of(start), series[0], _numbers(start)
    if name & ROWS:
        return "rows"
    if numbers.isna().any():
        return "times"
    if first.times is None:
        return "times" if unit else "rows"
    # BIDS and EDF+ define an onset with a duration as seconds from the start of the recording.
    onsets = (
        "onset" in name and bool({"duration", "dur"} & (lasting := name_words(duration or ""))) and not lasting & ROWS
    )
    relative = onsets or bool(name & {"offset", "elapsed"})
    says_time = bool(name & {"time", "date", "timestamp", "datetime"})
    # A row number is not written with four decimals or more, except by NumPy, which adds an exponent.
    whole = not ((numbers % 1).any() or as_text(start).str.fullmatch(r".*[.,]\d{4,}").all())
    rows = max(int(one.row_spans()[1].max()) for one in series)
    if is_dated(first):
        if numbers.max() >= max(map(len, series)) + _EPOCHS and not (unit and numbers.max() < _UNIX):
            return "times"
        if unit or relative:
            return "elapsed"
        if whole and not says_time:
            return "elapsed" if _are_seconds(file, start, numbers, rows, series) else "rows"
        return "times" if numbers.between(*_DAY_NUMBERS).all() else "elapsed"
    if relative or unit not in (None, 1.0, first.timing.unit):
        return "elapsed"
    if says_time or unit or not whole or (_numbers(end) % 1).any():
        return "times"
    if numbers.max() <= (longest := _longest(series)) < rows / _FAST:
        _LOG.info("%s: %r is read as seconds, since the data lasts %g s", file, start.name, longest)
        return "times"
    if all(np.array_equal(one.times, np.arange(len(one))) for one in series):  # type: ignore[arg-type]
        return "rows"
    if first.timing.implied and max(one.times[-1] for one in series if one.times is not None) < numbers.max() < rows:
        return "rows"  # As times, they would lie after the data.
    problem = "may be a row number or a time. Name the columns start_row and end_row, or start_time and end_time."
    raise fault(file, start, True, problem)


def with_dates(start: pd.Series, series: Sequence[Series]) -> Sequence[Series]:
    """Returns the series with dates as their times, if the incidents have dates and the files say when they began."""
    numbers, text = _numbers(start), as_text(start)
    dated = numbers.min() > _UNIX or (numbers.isna().any() and not text.str.fullmatch(CLOCK).any())
    if not dated or name_words(str(start.name)) & ROWS or any(is_dated(one) or not one.timing.began for one in series):
        return series
    return [
        dataclasses.replace(
            one,
            times=shifted(pd.DatetimeIndex([one.timing.began]).repeat(len(one)), timeline.seconds_of(one)),
            timing=one.timing._replace(unit=1.0),
        )
        for one in series
    ]


def on_one_clock(
    file: str, start: pd.Series, times: pd.Index, titled_zone: str | None, series: Sequence[Series]
) -> list[pd.Index]:
    """Returns the incidents' times and then those of each series, in a form in which they can be compared.

    If only one side has a time zone, the other side is read in the zone that the first one's column title names.
    Without such a title, it is read as UTC if the first side is in UTC. Any other mix is refused.
    """
    every = [times, *(one.times for one in series if one.times is not None)]
    titles = [titled_zone, *(one.timing.titled_zone for one in series)]
    dates = [index for index in every if isinstance(index, pd.DatetimeIndex)]
    if dates and len(dates) < len(every):
        problem = f"cannot be compared with the data's times, such as {every[1][0]}. Write both the same way."
        raise fault(file, start, True, problem)
    zoned = [(index, title) for index, title in zip(dates, titles, strict=False) if index.tz]
    if not zoned or len(zoned) == len(dates):
        return every
    if unclear := [title for index, title in zip(dates, titles, strict=True) if title and not index.tz]:
        problem = f"cannot be compared with times in {unclear[0]}, which has several meanings. Name it with --timezone."
        raise fault(file, start, True, problem)
    if all(title for _, title in zoned):
        _LOG.info("%s: times without a zone are read as %s, like the others (see --timezone)", file, zoned[0][1])
        return [index.tz_localize(None) for index in dates]
    if any(index[0].utcoffset() for index, _ in zoned):
        problem = "and the data's times do not both name a time zone. Pass --timezone for the side that lacks it."
        raise fault(file, start, True, problem)
    _LOG.info("%s: times without a zone are read as UTC, like the others (see --timezone)", file)
    return every


def _numbers(cells: pd.Series) -> pd.Series:
    """Returns the cells as numbers, whatever their grouping and decimal mark, with NaN for other text."""
    text = (
        as_text(cells)
        .str.replace(rf"[{GROUPING}]|,(?=\d{{3}}$)|[.,](?=\d{{3}}[.,])", "", regex=True)
        .str.replace(",", ".")
    )
    return pd.to_numeric(text, errors="coerce").astype(np.float64)


def _longest(series: Sequence[Series]) -> float:
    """Returns the duration of the longest series, in seconds."""
    return max(float(np.ptp(timeline.seconds_of(one))) if one.times is not None else 0 for one in series)


def _are_seconds(file: str, start: pd.Series, numbers: pd.Series, rows: int, series: Sequence[Series]) -> bool:
    """Whether whole-number starts count seconds, because most lie beyond the last row and all fit as seconds.

    Without this check, the first few would be taken for row numbers. Seconds are customary for onsets and for lists
    without a header. Under any other name, an error asks the user.
    """
    if not ((beyond := numbers >= rows).mean() > 0.5 and _longest(series) / 10 < numbers.max() <= _longest(series)):
        return False
    if name_words(str(start.name)) & {"onset", "channel1"}:
        return True
    problem = (
        f"is beyond the data's {rows:,} rows, as are most starts, but all fit as seconds since it began. "
        "Give the columns their unit, as in start_s and end_s, or name them start_row and end_row."
    )
    raise fault(file, start, beyond, problem)


def unit_of(cells: pd.Series) -> float | None:
    """Returns the seconds in the unit that a column's name gives, if it gives one."""
    return next((UNITS[word] for word in sorted(name_words(str(cells.name))) if word in UNITS), None)


def read_lengths(
    listed: Listed, cells: pd.Series, given: str | None, own: float | None, *, counts_rows: bool
) -> np.ndarray:
    """Returns the durations in seconds or rows, with 0 for an empty cell.

    `given` is --duration_unit. `own` is the unit of the starts, if they have one, which applies where no other unit is
    named.
    """
    file, text, unit = listed.file, as_text(cells), UNITS[given] if given else unit_of(cells)
    plain = text.str.fullmatch(r"[-+\d.,]*(?:\d[eE][-+]?\d+)?").to_numpy(bool)
    if counts_rows != bool(name_words(str(cells.name)) & ROWS) and (not counts_rows or unit or not plain.all()):
        raise fault(file, cells, True, "and the start do not both count rows, or both time. Write both the same way.")
    short = text.str.fullmatch(r"\d+:\d\d").to_numpy(bool)
    unclear = ((plain & (not (unit or own))) | (short & (not unit))) & (text != "").to_numpy(bool)
    problem = "has no unit. Pass --duration_unit=s, min, h or d. For 1:30, pass the unit of the first number."
    refuse(file, cells, unclear, problem)
    if (empty := (text == "").sum()) > 0:
        _LOG.info("%s: %d incident(s) without a duration are read as moments", file, empty)
    lengths = np.nan_to_num(listed.numbers.read(cells.where(plain), {})[0], nan=-1) * (unit or own or 1)
    for index in np.flatnonzero(~plain):
        lengths[index] = _spelled_length(text.iloc[index], unit if short[index] else 3600)
    bad = ~(lengths >= 0) & (text != "").to_numpy(bool)
    refuse(file, cells, bad, "is not a duration such as 15, 15 min, 1h 30m or 00:15:00.")
    return lengths.clip(0)


def _spelled_length(text: str, first_unit: float | None) -> float:
    """Returns the seconds in a duration such as 1h 30m, 01:30:00 or PT90M, or NaN for other text."""
    if found := re.fullmatch(r"(?:(\d+) ?(?:d|days?),? ?)?(\d+(?::\d\d){1,2}(?:\.\d+)?)", text):
        parts = [float(part) * (first_unit or 0) / 60**place for place, part in enumerate(found[2].split(":"))]
        return DAY * int(found[1] or 0) + sum(parts)
    text = re.sub(r"^P(\d+D)?T?", r"\1", text).lower()
    terms = re.findall(term := r"(\d+(?:[.,]\d+)?) ?([a-z]+)[ ,]*", text)
    if not re.fullmatch(f"({term})+", text) or not all(word in UNITS or word == "day" for _, word in terms):
        return np.nan
    return sum(float(number.replace(",", ".")) * UNITS.get(word, DAY) for number, word in terms)
