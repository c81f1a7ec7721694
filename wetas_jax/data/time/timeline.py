"""Measures the interval between a series' rows, finds its long gaps, and resamples it to a grid."""

import itertools
import logging
from collections.abc import Sequence

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.clocks import shifted, steady_seconds
from wetas_jax.data.cells.durations import spell
from wetas_jax.data.series import Series

_LOG = logging.getLogger(__name__)
_SAME_RATE = 1.25  # Intervals that differ by less than this factor count as the same rate.
_REGULAR = 0.75  # In a regular series, this share of the steps is within half an interval of the usual one.
_GAP_STEPS = 10  # A long gap lasts more than this many intervals, so that a few lost rows do not make one.
_GAP_WINDOWS = 0.1  # A long gap also lasts more than this share of a window.
_SAMPLE = 1_000_000  # The interval is estimated from this many first rows.


def seconds_of(series: Series, most: int | None = None) -> np.ndarray:
    """Returns the times of the first `most` points in seconds, without clock changes.

    The result is empty for a series without times.
    """
    if series.times is None:
        return np.empty(0)
    axis = steady_seconds(series.times[:most])
    return axis if series.timing.unit == 1 else axis * series.timing.unit


def interval(series: Series) -> float | None:
    """Returns the median number of seconds between rows, or None if the series has no two distinct times."""
    return float(np.median(steps)) if len(steps := _steps(series)) else None


def is_regular(series: Series) -> bool:
    """Whether most steps between the rows are close to the median step."""
    steps = _steps(series)
    return bool(len(steps) and np.mean(np.abs(steps / np.median(steps) - 1) <= 0.5) >= _REGULAR)


def shared_interval(series: Sequence[Series]) -> float | None:
    """Returns the interval that all series share. If they share none, it warns and returns None."""
    timed = [one for one in series if interval(one)]
    if not timed:
        return None
    steps = [interval(one) or 0 for one in timed]
    if irregular := [one.name for one in timed if not is_regular(one)]:
        problem = f"The rows of {irregular[0]} are unevenly spaced"
    elif max(steps) > _SAME_RATE * min(steps):
        problem = f"The series have from {spell(min(steps))} to {spell(max(steps))} between rows"
    else:
        return float(np.median(steps))
    _LOG.warning("%s. The rows are used as they are. --resample=%s puts them on a grid.", problem, spell(max(steps)))
    return None


def at_rate(series: Series, step: float) -> Series:
    """Brings a series to a model's interval of `step` seconds. Finer rows are averaged, and coarser ones refused."""
    own = interval(series)
    if own is None or len(series) < 3 or (1 / _SAME_RATE <= own / step <= _SAME_RATE and is_regular(series)):
        return series
    if own > _SAME_RATE * step:
        raise InputError(
            f"{series.name} has a row every {spell(own)}, and the model was trained on one every {spell(step)}. Train "
            f"with --resample={spell(own)}, or pass --resample={spell(step)} here to repeat each value until the next."
        )
    return on_grid(series, step)


def on_grid(series: Series, step: float, *, quietly: bool = False, slow: float | None = None) -> Series:
    """Resamples a series to one point every `step` seconds.

    Each point is the mean of the rows in its step, or repeats the last row if the step has none. Long gaps get no
    points. If the series is a part of a longer one, `slow` is the `slow_step` of the whole.
    """
    if series.times is None:
        raise InputError(
            f"Resampling needs times, and {series.name} has none. Pass --time_column, or leave out --resample."
        )
    axis = seconds_of(series)
    cells = np.floor(np.round(axis / step, 3))
    firsts = np.flatnonzero(np.diff(cells, prepend=-np.inf))
    lasts, distances = np.append(firsts[1:], len(axis)) - 1, np.diff(cells[firsts], append=cells[-1] + 1)
    counts = np.where(distances * step > _GAP_STEPS * max(step, slow or slow_step(series)), 1, distances)
    limits.check_size(f"{series.name} at --resample={spell(step)}", int(counts.sum()), series.values.shape[1])
    counts = counts.astype(np.int64)
    starts, source = np.cumsum(counts) - counts, np.arange(len(firsts)).repeat(counts)

    def _gridded(each: np.ndarray, merged: np.ndarray) -> np.ndarray:
        """Returns a value for each point: from `merged` where its step has rows, and else the last row of `each`."""
        points = each[lasts][source]
        points[starts] = merged
        return points

    sums = np.add.reduceat(series.values, firsts, dtype=np.float64)
    (rows, stops), labels, incidents = series.row_spans(), series.point_labels, series.incidents
    shifts = (cells[firsts] * step - axis[firsts])[source] + (np.arange(len(source)) - starts[source]) * step
    standing = series.standing
    if incidents is not None:
        groups = np.searchsorted(firsts, incidents - [0, 1], "right") - 1
        incidents = np.stack([starts[groups[:, 0]], (starts + counts)[groups[:, 1]]], axis=1)
    if not quietly:
        before = spell(interval(series) or step)
        _LOG.info("%s: resampled from a row every %s to one every %s", series.name, before, spell(step))
    return Series(
        series.name,
        _gridded(series.values, sums / (lasts - firsts + 1)[:, None]),
        None if labels is None else _gridded(labels, np.logical_or.reduceat(labels, firsts)),
        incidents,
        shifted(series.times[firsts[source]], shifts / series.timing.unit),
        _gridded(rows, np.minimum.reduceat(rows, firsts)),
        _gridded(stops, np.maximum.reduceat(stops, firsts)),
        standing=None if standing is None else _gridded(standing, np.maximum.reduceat(standing, firsts)),
        timing=series.timing,
    )


def gaps(series: Series, window: int) -> np.ndarray:
    """Returns the index of each point that follows a long gap."""
    if series.times is None or not (slow := slow_step(series)):
        return np.empty(0, np.int64)
    return np.flatnonzero(np.diff(seconds_of(series)) > longest_step(slow, window)) + 1


def longest_step(slow: float, window: int) -> float:
    """Returns the longest step, in seconds, that is not a long gap in a series whose `slow_step` is `slow`."""
    return max(_GAP_STEPS, _GAP_WINDOWS * window) * slow * 1.001


def cut_at_gaps(series: Sequence[Series], window: int) -> list[Series]:
    """Cuts each series at its long gaps, so that no window or segment crosses one. The pieces keep its name."""
    cuts = [[0, *gaps(one, window).tolist(), len(one)] for one in series]
    return [one.cut(*span) for one, at in zip(series, cuts, strict=True) for span in itertools.pairwise(at)]


def report_gaps(series: Sequence[Series], window: int) -> None:
    found = [
        (one.name, *one.times[cut - 1 : cut + 1])
        for one in series
        if one.times is not None
        for cut in gaps(one, window)
    ]
    if found:
        _LOG.info(
            "%d long gap(s), which no window or segment crosses; the first is in %s, from %s to %s",
            len(found),
            *found[0],
        )


def _steps(series: Series) -> np.ndarray:
    """Returns the seconds between rows. Rows with the same time divide the step to the next time equally."""
    axis = seconds_of(series, _SAMPLE)
    changes = np.flatnonzero(np.diff(axis, prepend=-np.inf) > 0)
    return np.diff(axis[changes]) / np.diff(changes)


def slow_step(series: Series) -> float:
    """Returns the 90th percentile of the seconds between rows, or 0 if there are no steps.

    In a regular series this is the interval. In an uneven one, it is a step that few others exceed.
    """
    steps = np.diff(seconds_of(series, _SAMPLE))
    return float(np.quantile(steps[steps > 0], 0.9, method="lower")) if (steps > 0).any() else 0
