"""Chooses the length of the window when the user gave none."""

import logging
from collections.abc import Sequence

import numpy as np

from wetas_jax.data import limits
from wetas_jax.data.series import Series, runs
from wetas_jax.data.splits.instances import Instances

_LOG = logging.getLogger(__name__)
# A window is this many times as long as the usual anomaly. A shorter one leaves the model too little context.
_ANOMALIES_PER_WINDOW = 4
_INCIDENTS_PER_WINDOW = 2  # The factor for a coarse incident is smaller, since it is already longer than its anomaly.
_USUAL_LEAST = 32  # A window has at least this many points, even where anomalies last a moment.
_LEAST = 8  # A window may shrink to this length if the data is short or crowded with anomalies.
# Each split needs both classes. So the data should give this many windows, and at most this share of anomalous ones.
_FEWEST_WINDOWS = 40
_MOST_ANOMALOUS = 0.5


def choose_window(series: Sequence[Series]) -> int:
    """Returns a length of a few times the usual labelled stretch, shortened until most of many windows are normal."""
    lengths = [_INCIDENTS_PER_WINDOW * np.diff(one.incidents) for one in series if one.incidents is not None] or [
        _ANOMALIES_PER_WINDOW * np.diff(runs(one.point_labels)) for one in series if one.point_labels is not None
    ]
    wanted = np.concatenate([np.empty((0, 1)), *lengths])
    window = int(np.clip(np.median(wanted) if len(wanted) else 0, _USUAL_LEAST, limits.MAX_WINDOW))
    while window >= 2 * _LEAST:
        instances = Instances(series, window)
        if sum(map(len, series)) >= _FEWEST_WINDOWS * window and instances.labels.mean() <= _MOST_ANOMALOUS:
            break
        window //= 2
    window = int(float(f"{window:.2g}"))
    _LOG.info("chose a window of %d rows, from the lengths of the labelled stretches (see --window)", window)
    return window
