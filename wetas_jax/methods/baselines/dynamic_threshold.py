"""LSTM-NDT's nonparametric dynamic threshold, with the constants of its authors' code."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from wetas_jax.data.series import runs

_SPAN = 105  # The span of the exponentially weighted average that smooths the errors.
_HISTORY = 2100  # The number of recent errors from which a threshold is computed.
_STEP = 70  # The number of new points that each threshold judges.
_DEVIATIONS = np.arange(2.5, 12, 0.5)  # The thresholds to try, in standard deviations above the mean.
_LAST_RESORT = 12  # The threshold if none of those qualifies, in the same unit.
_WIDENING = 100  # The points that are also marked on each side of an error above the threshold.
_MOST_RUNS = 5  # A threshold qualifies only if it marks at most this many runs of points.
_MOST_MARKED = 0.5  # It must also mark less than this share of the points.
_LEAST_DROP = 0.13  # The relative drop from one peak to the next that pruning counts as clear.
# Errors below this are ignored, both on the scale of a signal from -1 to 1 and as a share of the signal's spread.
_SMALL = 0.05


def smoothed(errors: np.ndarray) -> np.ndarray:
    return pd.Series(errors).ewm(span=_SPAN).mean().to_numpy()


def histories(length: int) -> Iterator[tuple[int, int, int]]:
    """Yields (start, new, stop): the points from `new` to `stop` are judged among those from `start` to `stop`.

    In the first history, every point is new.
    """
    new = 0
    for stop in (*range(_HISTORY, length, _STEP), length):
        yield max(stop - _HISTORY, 0), new, stop
        new = stop


def widened(above: np.ndarray) -> np.ndarray:
    return maximum_filter1d(above, 2 * _WIDENING + 1, mode="constant")


def threshold(errors: np.ndarray) -> float:
    """Returns the threshold, of the form mean + z deviations, that best separates the high errors from the rest.

    A threshold's gain is the relative fall in mean and deviation when the errors above it are removed. The gain is
    divided by the number of marked points plus the squared number of their runs.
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
    """Ranks the marked runs by their peaks, and keeps those before the last clear drop from one peak to the next."""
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
        # Neither the errors nor their mirror image can exceed _SMALL.
        if 2 * (history := errors[start:stop]).max() <= _SMALL:
            continue
        deviation, reach = signal[start:stop].std(), np.ptp(np.percentile(signal[start:stop], [5, 95]))
        for side in (history, 2 * history.mean() - history):
            if side.max() > _SMALL and (side.std() > _SMALL * deviation or side.max() > _SMALL * reach):
                above = side > max(threshold(side), _SMALL * reach)
                marked[new:stop] |= pruned(side, widened(above))[new - start :]
    return marked
