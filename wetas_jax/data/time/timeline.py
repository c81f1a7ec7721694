"""Measures the interval between a series' rows, finds its long gaps, and resamples it to a grid."""

import itertools
import logging
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.clocks import shifted, steady_seconds
from wetas_jax.data.cells.durations import spell
from wetas_jax.data.series import ABSENT, Series, covered, runs

_LOG = logging.getLogger(__name__)
_SAME_RATE = 1.25  # Intervals that differ by less than this factor count as the same rate.
_REGULAR = 0.75  # In a regular series, this share of the steps is within half an interval of the usual one.
_GAP_STEPS = 10  # A long gap lasts more than this many intervals, so that a few lost rows do not make one.
_GAP_WINDOWS = 0.1  # A long gap also lasts more than this share of a window.
_SHORTEST_OUTAGE = 2.5  # An outage lasts more than this many intervals.
_LUCK = 0.01  # Gaps count as outages if luck would put so many at incidents less often than this.
_LONGEST_OUTAGE = 100_000  # An outage gets at most this many points.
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


def needs_grid(series: Series, step: float) -> bool:
    """Whether a series must be resampled to a model's interval of `step` seconds. Coarser rows are refused."""
    own = interval(series)
    if own is None or len(series) < 3 or (1 / _SAME_RATE <= own / step <= _SAME_RATE and is_regular(series)):
        return False
    if own > _SAME_RATE * step:
        raise InputError(
            f"{series.name} has a row every {spell(own)}, and the model was trained on one every {spell(step)}. Train "
            f"with --resample={spell(own)}, or pass --resample={spell(step)} here to repeat each value until the next."
        )
    return True


class Cells(NamedTuple):
    """How rows fall on a grid. A cell is a step that holds rows, and gives one point.

    Each empty step after it gives a point that repeats the cell's last row, unless it is part of a long gap.
    """

    firsts: np.ndarray  # [cells]: the first row of each cell.
    lasts: np.ndarray
    starts: np.ndarray  # [cells]: the point of each cell.
    owners: np.ndarray  # [points]: the cell that each point is or follows.
    shifts: np.ndarray  # [points]: the seconds from that cell's first row to the point.

    @classmethod
    def of(cls, name: str, axis: np.ndarray, step: float, slow: float | None, channels: int) -> Self:
        """Divides rows at the times `axis` into steps of `step` seconds.

        `slow` is the series' `slow_step`. If it is None, long gaps are outages, and get points too.
        """
        cells = np.floor(np.round(axis / step, 3))
        firsts = np.flatnonzero(np.diff(cells, prepend=-np.inf))
        lasts, distances = np.append(firsts[1:], len(axis)) - 1, np.diff(cells[firsts], append=cells[-1] + 1)
        counts = np.where(distances * step > _GAP_STEPS * max(step, slow or 0), 1, distances)
        counts = np.minimum(distances, _LONGEST_OUTAGE) if slow is None else counts
        limits.check_size(f"{name} at --resample={spell(step)}", int(counts.sum()), channels)
        counts = counts.astype(np.int64)
        starts, owners = np.cumsum(counts) - counts, np.arange(len(firsts)).repeat(counts)
        shifts = (cells[firsts] * step - axis[firsts])[owners] + (np.arange(len(owners)) - starts[owners]) * step
        return cls(firsts=firsts, lasts=lasts, starts=starts, owners=owners, shifts=shifts)

    @property
    def origins(self) -> np.ndarray:
        """The row from which each point's shift is measured."""
        return self.firsts[self.owners]

    def signs(self, signs: np.ndarray) -> np.ndarray:
        """Returns the points' `Series.signs`, given those of the rows."""
        points = np.zeros((len(self.owners), 2), np.float32)
        points[:, ABSENT], points[self.starts] = 1, self.means(signs)[self.starts]
        return points

    def means(self, values: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(values, self.firsts, dtype=np.float64)
        return self._spread(values, sums / (self.lasts - self.firsts + 1)[:, None])

    def reduced(self, function: np.ufunc, each: np.ndarray) -> np.ndarray:
        return self._spread(each, function.reduceat(each, self.firsts))

    def _spread(self, each: np.ndarray, merged: np.ndarray) -> np.ndarray:
        """Returns a value for each point: from `merged` where its step has rows, and else the last row of `each`."""
        points = each[self.lasts][self.owners]
        points[self.starts] = merged
        return points


def on_grid(series: Series, step: float, *, quietly: bool = False, outages: bool = False) -> Series:
    """Resamples a whole series and its labels to one point every `step` seconds, which is the mean of its rows."""
    times = require_times(series)
    cells = Cells.of(
        series.name, seconds_of(series), step, None if outages else slow_step(series), series.values.shape[1]
    )
    (rows, stops), labels, incidents = series.row_spans(), series.point_labels, series.incidents
    if incidents is not None:
        groups = np.searchsorted(cells.firsts, incidents - [0, 1], "right") - 1
        incidents = np.append(cells.starts, len(cells.owners))[groups + np.array([0, 1])]
    if not quietly:
        report_grid(series, step)
    return Series(
        series.name,
        cells.means(series.values),
        point_labels=None if labels is None else cells.reduced(np.logical_or, labels),
        incidents=incidents,
        times=shifted(times[cells.origins], cells.shifts / series.timing.unit),
        rows=cells.reduced(np.minimum, rows),
        row_stops=cells.reduced(np.maximum, stops),
        standing=None if series.standing is None else cells.reduced(np.maximum, series.standing),
        timing=series.timing,
        signs=cells.signs(signs_of(series)) if outages or series.signs is not None else None,
        parts=series.parts,
        entries=series.entries,
    )


def signs_of(series: Series) -> np.ndarray:
    return np.zeros((len(series), 2), np.float32) if series.signs is None else series.signs


def has_outages(series: Sequence[Series], step: float) -> bool:
    """Whether so many of the gaps between rows lie at labelled stretches that the gaps are themselves incidents."""
    gaps = listed = labelled = stretches = 0
    for one in series:
        bounds = runs(one.point_labels) if one.point_labels is not None else one.incidents
        assert bounds is not None
        marks, after = covered(bounds, len(one)), np.flatnonzero(np.diff(seconds_of(one)) > _SHORTEST_OUTAGE * step)
        gaps, listed = gaps + len(after), listed + int((marks[after] | marks[after + 1]).sum())
        labelled, stretches = labelled + int(marks.sum()) + len(bounds), stretches + len(bounds)
    share = min(labelled / sum(map(len, series)), 1)
    return listed >= max(2, stretches / 10) and bdtrc(listed - 1, gaps, share) < _LUCK


def require_times(series: Series) -> pd.Index:
    if series.times is None:
        raise InputError(
            f"Resampling needs times, and {series.name} has none. Pass --time_column, or leave out --resample."
        )
    return series.times


def report_grid(series: Series, step: float) -> None:
    before = spell(interval(series) or step)
    _LOG.info("%s: resampled from a row every %s to one every %s", series.name, before, spell(step))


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
