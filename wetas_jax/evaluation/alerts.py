"""An operator's figures: the incidents caught, the false alarms, and the delay to the first alert.

Each segment is one alert. The figures need only a list of incidents, so the point F1 among them is an estimate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.series import Series, Standing, covered, runs
from wetas_jax.data.splits.entries import listed_points
from wetas_jax.data.splits.windows import Windows
from wetas_jax.data.time import timeline
from wetas_jax.evaluation.metrics import Metrics

NAMES = (
    "incidents",
    "incidents_caught",
    "false_alarms",
    "false_alarms_per_day",
    "false_alarms_per_100_windows",
    "normal_time_marked",
    "alert_delay_rows",
    "alert_delay_seconds",
    "days",
    "estimated_f1",
    "estimated_f1_floor",
)
_DAY = 86400
_STRETCH = 2  # Two models are compared in stretches of at least this many windows.
_MOST_STRETCHES = 2000
USUAL_SHARE = 0.5  # Anomalies are taken to fill this share of a list's entries, unless a model has learned better.


class _Timing(NamedTuple):
    clock: np.ndarray  # The seconds at each position.
    step: float  # The usual seconds from one row to the next.
    days: float  # The time that the judged rows cover.


class Truth:
    """The incidents and the normal time of some splits, prepared once to judge any number of predictions.

    All series lie end to end on one axis, and each is followed by a spare point so that no segment runs into the next.
    """

    def __init__(self, splits: Sequence[Windows], share: float = USUAL_SHARE) -> None:
        """`share` is the share of the listed time that is taken to be anomalous."""
        every = [one for split in splits for one in split.series]
        # Training may hold a copy of a test series for the verdicts in it. Such a copy is not judged.
        self._kept = [index for index, one in enumerate(every) if not one.lent]
        series, self._window = [every[index] for index in self._kept], splits[0].window
        lengths = np.array([len(one) for one in series])
        firsts = np.cumsum(lengths + 1) - lengths - 1
        # Under --incomplete_labels, a row with an unknown label is judged like any other row that no label lists.
        unjudged = (Standing.HELD_OUT,) if splits[0].incomplete else (Standing.HELD_OUT, Standing.UNKNOWN)
        self._judged = _joined([~one.stands(*unjudged) for one in series])
        self._rejected = _joined([one.stands(Standing.NORMAL) for one in series])

        parts = [_incidents(one) for one in series]
        bounds = np.concatenate([first + part for first, part in zip(firsts, parts, strict=True)])
        reaches = [_reach(one, part, self._window) for one, part in zip(series, parts, strict=True)]
        self._reach = np.concatenate([first + part for first, part in zip(firsts, reaches, strict=True)])
        self._normal = self._judged & (~covered(self._reach, len(self._judged)) | self._rejected)

        # A gap in the data cuts a series into pieces, and an incident that goes on after the gap is still one.
        follows = np.array([index > 0 and _follows(series[index - 1], one) for index, one in enumerate(series)])
        goes_on = np.isin(bounds[:, 0], firsts[follows]) & np.isin(bounds[:, 0] - 1, bounds[:, 1])
        self._incident, self._starts = np.cumsum(~goes_on) - 1, bounds[~goes_on, 0]
        self._firsts, self._spares, self._stops = firsts, firsts + lengths, bounds[~goes_on, 1]
        self._entries = np.concatenate(
            [first + _entries(one, self._window) for first, one in zip(firsts, series, strict=True)]
        )
        is_exact = _joined([one.stands(Standing.ANOMALY) | (one.point_labels is not None) for one in series])
        sizes, exact = (_sums(self._judged & flags, self._entries) for flags in (~self._rejected, is_exact))
        self._anomalous = exact + share * (sizes - exact).clip(0)
        self._timing = _timing(series, follows, self._judged)

    def figures(self, marked: Sequence[np.ndarray], wait: int) -> Metrics:
        """Returns the figures in NAMES for each series' marks. An alert comes `wait` points into its segment."""
        marks = _joined([marked[index] for index in self._kept])
        segments = runs(marks)
        normal = marks & self._normal
        false_alarms = int((_sums(normal, segments) == np.diff(segments)[:, 0]).sum())
        onsets, alerts = self._first_alerts(marks, segments)
        spares = np.searchsorted(self._spares, alerts) - np.searchsorted(self._spares, onsets)
        rows = (alerts - onsets - spares + wait).clip(0)
        delay, days = None, None
        if self._timing:
            clock, step, days = self._timing
            delay = _median((clock[alerts] - clock[onsets] + wait * step).clip(0).round(6))
        return {
            "incidents": len(self._starts),
            "incidents_caught": len(onsets),
            "false_alarms": false_alarms,
            "false_alarms_per_day": _ratio(false_alarms, days),
            "false_alarms_per_100_windows": _ratio(100 * false_alarms, self._judged.sum() / self._window),
            "normal_time_marked": _ratio(normal.sum(), self._normal.sum()),
            "alert_delay_rows": _median(rows),
            "alert_delay_seconds": delay,
            "days": days,
            "estimated_f1": self._estimated_f1(marks & self._judged),
            "estimated_f1_floor": self._estimated_f1(self._judged),
        }

    def missed(self, marked: Sequence[np.ndarray]) -> list[tuple[int, int, int]]:
        """Returns the series and the points of each incident that no segment touches."""
        marks = _joined([marked[index] for index in self._kept])
        is_missed = ~np.isin(self._starts, self._first_alerts(marks, runs(marks))[0])
        starts, stops = self._starts[is_missed], self._stops[is_missed]
        owners = np.searchsorted(self._firsts, starts, "right") - 1
        places = np.column_stack(
            [np.take(self._kept, owners), starts - self._firsts[owners], stops - self._firsts[owners]]
        )
        return list(map(tuple, places.tolist()))

    def by_stretch(self, marked: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
        """Returns the right marks and all marks [2, stretches], and the number of anomalous points.

        The stretches are a few windows long and divide no entry, so that they are nearly independent.
        """
        marks = _joined([marked[index] for index in self._kept]) & self._judged
        cuts = np.arange(0, len(marks), max(_STRETCH * self._window, len(marks) // _MOST_STRETCHES))
        cuts = np.union1d(0, cuts[~covered(self._entries, len(marks))[cuts]])
        hits = np.minimum(_sums(marks, self._entries), self._anomalous)
        hits = np.bincount(np.searchsorted(cuts, self._entries[:, 0], "right") - 1, hits, len(cuts))
        return np.stack([hits, np.add.reduceat(marks, cuts, dtype=np.int64)]), float(self._anomalous.sum())

    def _estimated_f1(self, marks: np.ndarray) -> float | None:
        """Returns the point F1 if the marks within each entry are right, as far as its anomalous points go round.

        Where each point has a label, this is the true point F1.
        """
        hits, actual = np.minimum(_sums(marks, self._entries), self._anomalous).sum(), self._anomalous.sum()
        return float(2 * hits / (marks.sum() + actual)) if actual else None

    def _first_alerts(self, marks: np.ndarray, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the start of each caught incident, and the start of the first segment that touches it."""
        hits = np.append(np.flatnonzero(marks & ~self._rejected), len(marks))
        first_hits = hits[np.searchsorted(hits, self._reach[:, 0])]
        touched = first_hits < self._reach[:, 1]
        caught, first_parts = np.unique(self._incident[touched], return_index=True)
        owners = np.searchsorted(segments[:, 0], first_hits[touched][first_parts], "right") - 1
        return self._starts[caught], segments[owners, 0]


def _incidents(series: Series) -> np.ndarray:
    """Returns the bounds [count, 2] of a series' incidents. Incidents that touch count as one.

    If the series has both point labels and a list of incidents, the point labels are used, since they are more exact.
    """
    if series.point_labels is not None:
        return runs(series.point_labels | series.stands(Standing.ROUGH))
    listed = covered(np.empty((0, 2)) if series.incidents is None else series.incidents, len(series))
    return runs(listed | series.stands(Standing.ANOMALY, Standing.ROUGH))


def _entries(series: Series, window: int) -> np.ndarray:
    """Returns the stretches [count, 2] in which a mark may be right."""
    if series.point_labels is not None:
        return _incidents(series)
    return runs(listed_points(series, window) | series.stands(Standing.ANOMALY))


def _reach(series: Series, incidents: np.ndarray, window: int) -> np.ndarray:
    """Returns the stretch [count, 2] within which a segment counts as touching each incident.

    A listed incident says only that an anomaly lies nearby, so one that is shorter than a window is widened to that.
    """
    if series.point_labels is not None:
        return incidents
    lengths = np.diff(incidents)[:, 0]
    is_exact = _sums(series.stands(Standing.ANOMALY), incidents) == lengths
    margins = np.where(is_exact, 0, (window - lengths).clip(0) // 2)
    return (incidents + margins[:, None] * np.array([-1, 1])).clip(0, len(series))


def _follows(before: Series, after: Series) -> bool:
    return (before.name, before.first_row + len(before)) == (after.name, after.first_row)


def _timing(series: Sequence[Series], follows: np.ndarray, judged: np.ndarray) -> _Timing | None:
    """Returns one clock for all series, or None if any lacks times. `follows` says which continue the one before."""
    if any(one.times is None for one in series):
        return None
    clocks = [timeline.seconds_of(one) for one in series]
    steps = [np.diff(clock) for clock in clocks]
    if not (intervals := [interval for one in series if (interval := timeline.interval(one))]):
        return None
    step = float(np.median(intervals))
    # Changes of the clock were removed from each piece separately, so a piece is shifted to follow the one before.
    for index in np.flatnonzero(follows).tolist():
        before, after = series[index - 1], series[index]
        assert before.times is not None and after.times is not None
        gap = (seconds(after.times[:1])[0] - seconds(before.times[-1:])[0]) * after.timing.unit
        clocks[index] = clocks[index] - clocks[index][0] + clocks[index - 1][-1] + max(gap, 0)
    # A row lasts until the next one, and the last row of a piece lasts one usual step. Gaps thus count for nothing.
    lasting = _joined([np.append(one, step) for one in steps])
    return _Timing(_joined(clocks), step, float(lasting[judged].sum() / _DAY))


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([part for one in arrays for part in (one, np.zeros(1, one.dtype))])


def _sums(flags: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Returns the number of flags that are set within each of the stretches [count, 2]."""
    return np.diff(np.searchsorted(np.flatnonzero(flags), bounds))[:, 0]


def _ratio(amount: float, whole: float | None) -> float | None:
    return float(amount / whole) if whole else None


def _median(values: np.ndarray) -> float | None:
    return float(np.median(values)) if len(values) else None
