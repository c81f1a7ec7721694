"""The consecutive test windows that the figures show."""

from typing import NamedTuple

import numpy as np

from wetas_jax.data.series import Series
from wetas_jax.data.splits.scaling import straying
from wetas_jax.data.splits.windows import Windows

_WINDOWS = 4
_CHANNELS = 2


class Trace(NamedTuple):
    """One model's logit for each point of the excerpt's series, and whether it marks the point."""

    logits: np.ndarray
    marked: np.ndarray


class ShownStretch(NamedTuple):
    """A stretch of one test series, and the channels to draw."""

    owner: int  # The index of the series within the test split.
    series: Series
    edges: np.ndarray  # The boundaries of the stretch's windows, in points of the series.
    channels: list[int]


def choose_excerpt(test: Windows) -> ShownStretch:
    """Returns the first stretch in which the share of anomalous windows is nearest to a half.

    The choice depends on the labels and the data alone, so it favours no method.
    """
    count = min(_WINDOWS, np.bincount(test.owner).max())
    stretches = np.lib.stride_tricks.sliding_window_view(np.arange(len(test)), count)
    stretches = stretches[test.owner[stretches[:, 0]] == test.owner[stretches[:, -1]]]
    imbalance = np.abs(test.labels[stretches].sum(1) - count / 2 - 0.25)
    chosen = stretches[np.lexsort((test.start[stretches[:, 0]] < 0, imbalance))[0]]
    owner = int(test.owner[chosen[0]])
    series, edges = test.series[owner], np.append(test.start[chosen], test.start[chosen[-1]] + test.window).clip(0)
    shown = series.cut(edges[0], edges[-1])
    within = shown.point_labels if shown.point_labels is not None and shown.point_labels.any() else slice(None)
    return ShownStretch(owner, series, edges, straying(shown.values, within)[:_CHANNELS])
