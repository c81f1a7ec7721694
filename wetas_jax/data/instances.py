"""Cuts series into instances, and labels them."""

from collections.abc import Sequence

import numpy as np

from wetas_jax.data.series import Series, runs


class Instances:
    """Consecutive windows over some series, each padded on the left to a whole number of them.

    Only positions are stored; `gather` copies a batch out of the series when it is needed.

    Attributes:
        owner, start: Each instance's series and first point, which is negative where there is padding.
        bags: [count, 2]. Each range [first, stop) of instances holds at least one anomalous instance.
        labels: Whether an instance is in a bag. The others are normal.
    """

    def __init__(self, series: Sequence[Series], window: int) -> None:
        self.series, self.window = list(series), window
        counts = np.array([-(-len(one) // window) for one in series], np.int64)
        self._first = np.concatenate([[0], np.cumsum(counts)])
        self.owner = np.repeat(np.arange(len(series)), counts)
        lengths = np.array([len(one) for one in series], np.int64)
        self.start = lengths[self.owner] - (self._first[self.owner + 1] - np.arange(len(self.owner))) * window
        bags = [first + _bags(one, window) for first, one in zip(self._first, series, strict=False)]
        self.bags = np.unique(np.concatenate([np.empty((0, 2), np.int64), *bags]), axis=0)
        self.labels = np.zeros(len(self), bool)
        for first, stop in self.bags:
            self.labels[first:stop] = True

    def __len__(self) -> int:
        return len(self.owner)

    def gather(self, indices: np.ndarray, statistics: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Scaled values [batch, window, channels], 0 in the padding, and which points are real."""
        x = np.zeros((len(indices), self.window, self.series[0].values.shape[1]), np.float32)
        for row, index in zip(x, indices, strict=True):
            owner, start = self.owner[index], self.start[index]
            centre, scale = statistics[owner]
            values = self.series[owner].values[max(start, 0) : start + self.window]
            row[self.window - len(values) :] = (values - centre) / scale
        return x, np.arange(self.window) + self.start[indices, None] >= 0

    def per_series(self, points: np.ndarray) -> list[np.ndarray]:
        """Joins [instances, window] back into series, without the padding."""
        bounds = zip(self.series, self._first, self._first[1:], strict=False)
        return [points[first:stop].reshape(-1)[-len(one) :] for one, first, stop in bounds]

    def units(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores and labels of what the labels vouch for: each normal instance, and each bag at its highest."""
        peaks = np.array([scores[first:stop].max() for first, stop in self.bags], scores.dtype)
        joined = np.concatenate([scores[~self.labels], peaks])
        return joined, np.arange(len(joined)) >= (~self.labels).sum()


def _bags(series: Series, window: int) -> np.ndarray:
    padding = -len(series) % window
    if series.incidents is not None:
        return (series.incidents + padding + [0, window - 1]) // window
    if series.point_labels is None:
        return np.empty((0, 2), np.int64)
    spans = (runs(series.point_labels) + padding + [0, window - 1]) // window
    anomalous = np.array([index for first, stop in spans for index in range(first, stop)], np.int64)
    return np.stack([anomalous, anomalous + 1], axis=1)
