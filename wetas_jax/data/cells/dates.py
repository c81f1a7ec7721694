"""Parses dates in their many spellings, and judges which order of day, month and year is more likely."""

import datetime
import re
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from wetas_jax.data.cells import zones
from wetas_jax.data.cells.clocks import seconds

SHORT_DATE = r"^(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{1,2})(?:T|\b[, ]*)"  # As in 10/03/2025 or 10.3.25.
PACKED_DATE = r"^(\d\d)([01]\d)([0-3]\d)[ T_]?([0-2]\d):?([0-5]\d):?([0-5]\d)$"  # As in 250310 191500.
# Each template rewrites a SHORT_DATE year first.
_ORDERS = {"dmy": r"\3-\2-\1", "mdy": r"\3-\1-\2", "ymd": r"\1-\2-\3"}
OFFSET = r"(?:Z|[+-]\d\d(?::?\d\d)?)$"  # The offset from UTC at the end of a time.


def year_first(text: pd.Series, order: str) -> pd.Series:
    """Rewrites dates that are in `order`, such as "dmy", as year-month-day. Two-digit years are 1970 to 2069."""
    text = text.str.replace(SHORT_DATE, _ORDERS[order] + " ", regex=True).str.rstrip()
    return text.str.replace(r"^([0-6]\d-)", r"20\1", regex=True).str.replace(r"^([7-9]\d-)", r"19\1", regex=True)


def to_datetime(text: pd.Series) -> pd.DatetimeIndex:
    """Returns times in UTC, and NaT where a cell is no date. The fast formats are tried first."""
    times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    for spelling in ("%Y-%m-%d %I:%M:%S %p", "%Y-%m-%d %I:%M %p", "%Y%m%d%H%M%S", "mixed"):
        left = times.isna() & (text != "")
        # The mixed parser swaps a day and a month that do not fit, so it gets only dates whose month is a name.
        if spelling == "mixed":
            left &= text.str.contains("(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec") & text.str.contains(r"\d")
        if left.any():
            with warnings.catch_warnings(action="ignore"):
                source = text[left].str.replace("/", "-")
                times[left] = pd.to_datetime(source, format=spelling, utc=True, errors="coerce").dt.as_unit("us")
    return pd.DatetimeIndex(times)


def from_number(values: pd.Index, name: str) -> pd.Index:
    """Converts Unix times from 1995 to 2100, and spreadsheet day numbers, to dates. Other numbers stay as they are.

    `name` is the column's name, which may show that its numbers are dates.
    """
    low, high = values.min(), values.max()
    for per_second in (1, 1e3, 1e6, 1e9):
        if low >= 8e8 * per_second and high < 4.1e9 * per_second:
            return pd.to_datetime(np.round(values * (1e6 / per_second)), unit="us", utc=True)
    fractional = high - low < max(len(values) / 2, 400 * (len(values) < 400)) and (values.to_numpy() % 1 > 0).any()
    if low > 30_000 and high < 60_000 and ("dat" in name.lower() or fractional):
        return pd.Timestamp(datetime.date(1899, 12, 30)) + pd.to_timedelta(np.round(values * 864e3) * 100, unit="ms")
    return values


def _largest_jump(times: pd.Index) -> float:
    """Returns the largest step between the sorted times, as a multiple of the median step."""
    steps = np.diff(np.unique(seconds(times.dropna())))
    return float(steps.max() / np.median(steps)) if len(steps) else 1.0


def uniform(text: pd.Series) -> pd.Series:
    """Returns the dates in one spelling, which the parser accepts.

    Names of zones become offsets, a decimal comma in the seconds becomes a point, and East Asian and packed dates are
    written with dashes.
    """
    if text.str.contains("[A-Z]{3}").any():
        for name in {found[0] for end in text.str[-5:].unique() if (found := re.search("[A-Z]{3,}$", end))}:
            if offset := zones.offset_of(name):
                text = text.str.replace(rf"([^A-Z ]|[AP]M) ?{name}$", rf"\1{offset}", regex=True)
        text = text.str.replace(r" ?(UTC|GMT)([+-])", r"\2", regex=True)
    if text[:20].str.contains("[年년]").any():
        text = text.str.replace(r"[年년月월] ?", "-", regex=True).str.replace(r"[日일] ?", " ", regex=True)
        text = text.str.replace(r"[時时]|分(\d)", r":\1", regex=True).str.strip("分秒 ")
    if text[:20].str.match(PACKED_DATE).all():
        text = text.str.replace(PACKED_DATE, r"\1-\2-\3 \4:\5:\6", regex=True)
    if text[:20].str.contains("@| at ").any():
        text = text.str.replace(r",? ?(@| at ) ?", " ", regex=True)
    return text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)


def likeliest(readings: Mapping[str, pd.Index]) -> str | None:
    """Returns the order of day, month and year that the rows' spacing shows, or None. There are several `readings`."""
    others = {order: times for order, times in readings.items() if order != "ymd"}
    if "ymd" in readings:
        if all(_keeps_rows_closer(readings["ymd"], times) for times in others.values()):
            return "ymd"
        if all(times.normalize().nunique() == 1 for times in others.values()):
            return None  # Within a single day, nothing shows where the year is.
    best, *rest = sorted(others, key=lambda order: _largest_jump(others[order]))
    return None if rest and 3 * _largest_jump(others[best]) > _largest_jump(others[rest[0]]) else best


def _keeps_rows_closer(times: pd.Index, other: pd.Index) -> bool:
    """Whether `times` is better ordered or covers a much shorter span than `other`, and is worse in neither respect.

    Both are readings of the same column. In a reading that swaps the day and the year, each midnight becomes a gap of a
    year and each new month a step back.
    """
    (disorder, span), (other_disorder, other_span) = (_extent(seconds(one.dropna())) for one in (times, other))
    return disorder <= other_disorder and span <= other_span and (disorder < other_disorder or 3 * span < other_span)


def _extent(axis: np.ndarray) -> tuple[int, float]:
    """Returns the number of steps against the main direction of the times, and the span that the times cover."""
    steps = np.diff(axis)
    return int(min((steps < 0).sum(), (steps > 0).sum())), float(np.ptp(axis)) if len(axis) else 0.0
