"""Chooses the length of a window, from the labels or from the anomalies that a model found."""

import logging
from collections.abc import Sequence

import numpy as np

from wetas_jax.data import limits
from wetas_jax.data.series import Series, covered, runs
from wetas_jax.data.splits.entries import ENTRIES_PER_WINDOW
from wetas_jax.data.splits.windows import Windows

_LOG = logging.getLogger(__name__)
# A window is this many times as long as the usual anomaly. A shorter one leaves the model too little context.
_ANOMALIES_PER_WINDOW = 4
# Once a model has found the anomalies, a window is between these multiples of their usual length. Within that range it
# is `_ENTRIES_AT_LEAST` times as long as the usual entry.
_FOUND_PER_WINDOW = 5, 20
_ENTRIES_AT_LEAST = 1.5
_NOTABLE = 1.75  # A window is chosen anew only if that changes it by more than this factor.
# A window has at least this many points, even where anomalies last a moment. With a label column the window limits what
# the labels say, and with a list it does not.
_LEAST_FOR_COLUMN = 32
_LEAST_FOR_LIST = 90
_MOST_UNLABELLED = 1000  # Without labels, a window is the square root of the usual series' length, up to this.
_LEAST = 8  # A window may shrink to this length if the data is short or crowded with anomalies.
_FEWEST_WINDOWS = 40  # The data should give this many windows.
_FEWEST_IN_SERIES = 5  # The usual series should have this many, so that it can get a norm of its own.
_MOST_ANOMALOUS = 0.5  # A label column should leave the other windows normal.
_LEAST_NORMAL = 0.4  # This share of the time that a list leaves out should lie in normal windows, which give the norms.


def choose_window(series: Sequence[Series]) -> int:
    """Returns a length of a few times the usual labelled stretch, shortened until there are enough normal windows."""
    if (listed := [one.incidents for one in series if one.incidents is not None]) and not sum(map(len, listed)):
        window = _for_list(series, min(np.median([len(one) for one in series]) ** 0.5, _MOST_UNLABELLED))
        _LOG.info("chose a window of %d rows, from the lengths of the series (see --window)", window)
        return window
    if listed:
        usual, apart = _median_length(listed), sum(map(len, series)) / max(sum(map(len, listed)), 1)
        # Moments say nothing of a length, which may be anything up to the time between two of them.
        window = _for_list(series, ENTRIES_PER_WINDOW * usual if usual > 1 else (_LEAST_FOR_LIST * apart) ** 0.5)
    else:
        marked = [runs(one.point_labels) for one in series if one.point_labels is not None]
        window = int(np.clip(_ANOMALIES_PER_WINDOW * _median_length(marked), _LEAST_FOR_COLUMN, limits.MAX_WINDOW))
        while window >= 2 * _LEAST and not _is_short_enough(series, window, 1 - _MOST_ANOMALOUS):
            window //= 2
        window = _rounded(window)
    _LOG.info("chose a window of %d rows, from the lengths of the labelled stretches (see --window)", window)
    return window


def choose_again(series: Sequence[Series], window: int, found: float) -> int:
    """Returns the window for anomalies that are usually `found` points long. A `window` near that is kept."""
    entry = _median_length([one.incidents for one in series if one.incidents is not None])
    least, most = (factor * found for factor in _FOUND_PER_WINDOW)
    better = _for_list(series, min(max(_ENTRIES_AT_LEAST * entry, least), most))
    return window if 1 / _NOTABLE <= better / window <= _NOTABLE else better


def _for_list(series: Sequence[Series], wanted: float) -> int:
    lengths = np.sort([len(one) for one in series])
    usual = lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)]  # Half of all points lie in longer series.
    window = min(max(wanted, _LEAST_FOR_LIST), max(usual / _FEWEST_IN_SERIES, _LEAST_FOR_COLUMN), limits.MAX_WINDOW)
    listed = sum(covered(one.incidents, len(one)).sum() for one in series if one.incidents is not None)
    while window >= 2 * _LEAST and not _is_short_enough(
        series, _rounded(window), _LEAST_NORMAL * (1 - listed / lengths.sum())
    ):
        window *= 0.8
    return _rounded(window)


def _is_short_enough(series: Sequence[Series], window: int, normal_share: float) -> bool:
    is_many = sum(map(len, series)) >= _FEWEST_WINDOWS * window
    return is_many and 1 - Windows(series, window).labels.mean() >= normal_share


def _median_length(bounds: Sequence[np.ndarray]) -> float:
    lengths = np.diff(np.concatenate([np.empty((0, 2)), *bounds]))
    return float(np.median(lengths)) if len(lengths) else 0.0


def _rounded(window: float) -> int:
    return int(float(f"{window:.2g}"))
