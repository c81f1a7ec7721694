"""LSTM-NDT's nonparametric dynamic threshold, with the constants of its authors' code."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from wetas_jax.data.series import runs

_SPAN = 105  # Of the errors' exponentially weighted average.
_HISTORY, _STEP = 2100, 70  # Each step of points is judged among so many errors.
_DEVIATIONS, _LAST_RESORT = np.arange(2.5, 12, 0.5), 12  # Above the mean: the thresholds to try, and if none counts.
_WIDENING = 100  # Points on both sides of each error above the threshold.
_MOST_RUNS, _MOST_MARKED = 5, 0.5
_LEAST_DROP = 0.13
_SMALL = 0.05  # An error, for a signal from -1 to 1; and its share of the signal's own spread.


def smoothed(errors: np.ndarray) -> np.ndarray:
    return pd.Series(errors).ewm(span=_SPAN).mean().to_numpy()


def histories(length: int) -> Iterator[tuple[int, int, int]]:
    """(start, new, stop): the points from `new` are judged among those from `start`. The first history is all new."""
    new = 0
    for stop in (*range(_HISTORY, length, _STEP), length):
        yield max(stop - _HISTORY, 0), new, stop
        new = stop


def widened(above: np.ndarray) -> np.ndarray:
    return maximum_filter1d(above, 2 * _WIDENING + 1, mode="constant")


def threshold(errors: np.ndarray) -> float:
    """Of the thresholds mean + z deviations, the one whose exceedances explain the most mean and deviation.

    The gain is divided by the number of marked points plus the squared number of their runs.
    """
    mean, deviation = errors.mean(), errors.std()
    candidates = mean + _DEVIATIONS * deviation
    if not deviation or not len(candidates := candidates[candidates < errors.max()]):
        return mean + _LAST_RESORT * deviation
    above = errors > candidates[:, None]
    marked, rest = widened(above), np.broadcast_to(errors, above.shape)
    gain = 2 - rest.mean(1, where=~above) / mean - rest.std(1, where=~above) / deviation
    sequences, points = marked[:, 0] + (marked[:, 1:] & ~marked[:, :-1]).sum(1), marked.sum(1)
    if not (counts := (sequences <= _MOST_RUNS) & (points < _MOST_MARKED * len(errors))).any():
        return mean + _LAST_RESORT * deviation
    return candidates[counts][np.argmax((gain / (points + sequences**2))[counts])]


def pruned(errors: np.ndarray, marked: np.ndarray, least_drop: float = _LEAST_DROP) -> np.ndarray:
    """The marked runs, down to the last whose peak stands clear of the next highest."""
    if not len(bounds := runs(marked)):
        return marked
    peaks, kept = np.array([errors[start:stop].max() for start, stop in bounds]), marked.copy()
    ranked = np.append(np.sort(peaks)[::-1], errors[~marked].max(initial=0))
    clear = ranked[:-1][1 - ranked[1:] / ranked[:-1] > least_drop]
    for start, stop in bounds[peaks < clear.min(initial=np.inf)]:
        kept[start:stop] = False
    return kept


def detect(errors: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Marks the smoothed errors of one channel that are unusually high or low."""
    marked = np.zeros(len(errors), bool)
    for start, new, stop in histories(len(errors)):
        if 2 * (history := errors[start:stop]).max() <= _SMALL:  # Neither side can pass.
            continue
        deviation, reach = signal[start:stop].std(), np.ptp(np.percentile(signal[start:stop], [5, 95]))
        for side in (history, 2 * history.mean() - history):
            if side.max() > _SMALL and (side.std() > _SMALL * deviation or side.max() > _SMALL * reach):
                above = side > max(threshold(side), _SMALL * reach)
                marked[new:stop] |= pruned(side, widened(above))[new - start :]
    return marked
