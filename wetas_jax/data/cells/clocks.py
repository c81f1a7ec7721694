"""Converts times to seconds, and undoes the one-hour jumps that daylight saving causes in times without a zone."""

import numpy as np
import pandas as pd

_HOUR = 3600  # Seconds.
_MONTHS = (2, 3, 4, 9, 10, 11)  # Some country changes its clocks in each of these months.
_HOURS = (23, 0, 1, 2, 3, 4)  # Clocks are changed at these hours of the night.


def steady_seconds(times: pd.Index) -> np.ndarray:
    """Returns the times as `seconds` does, but with the jumps of daylight saving removed.

    A step back counts as a clock change only if every step back in the series looks like one.
    """
    axis = seconds(times)
    if not isinstance(times, pd.DatetimeIndex) or times.tz or len(times) < 3:
        return axis
    if axis[0] > axis[-1] and (np.diff(axis[:1000]) < 0).mean() > 0.5:  # The newest row is first.
        return _forwards(times[::-1], axis[::-1])[::-1]
    return _forwards(times, axis)


def _forwards(times: pd.DatetimeIndex, axis: np.ndarray) -> np.ndarray:
    """Removes the clock changes from `axis`, which holds `times` in seconds. The oldest row must be first."""
    steps = np.diff(axis)
    usual = np.median(positive) if len(positive := steps[:100_000][steps[:100_000] > 0]) else _HOUR
    if usual >= _HOUR:
        return axis
    jumps = np.flatnonzero((steps < 0) | (steps > max(_HOUR, 1.5 * usual)))
    after, size = times[jumps + 1], steps[jumps]
    at_night = after.month.isin(_MONTHS) & after.hour.isin(_HOURS)
    back = at_night & (size < 0) & (size >= -_HOUR) & (size <= max(3 * usual, 0.25 * _HOUR) - _HOUR)
    # An hour may also be missing by accident. A jump forward therefore counts only if it looks just like the change in
    # spring: it skips one hour, on a Sunday night, and ends on the hour.
    forward = at_night & (after.day_of_week == 6) & (np.abs(size - _HOUR - usual) <= usual / 2)
    forward &= after.minute * 60 + after.second <= usual
    if (size < 0).sum() > back.sum() or not (back | forward).any():
        return axis
    shifts = np.zeros(len(axis))
    shifts[jumps + 1] = _HOUR * (back.astype(float) - forward)
    return axis + np.cumsum(shifts)


def seconds(times: pd.Index) -> np.ndarray:
    """Returns dates as the seconds since 1970, and numbers as they are."""
    if isinstance(times, pd.DatetimeIndex):
        return (times.tz_convert(None) if times.tz else times).to_numpy("datetime64[us]").view(np.int64) / 1e6
    return times.to_numpy(np.float64)


def shifted(times: pd.Index, amounts: np.ndarray) -> pd.Index:
    """Returns the times plus `amounts`, which are seconds for dates and in the times' own unit for plain numbers."""
    if isinstance(times, pd.DatetimeIndex):
        return times + pd.to_timedelta(np.round(amounts * 1e6), unit="us")
    return pd.Index(np.round(times.to_numpy(np.float64) + amounts, 9))
