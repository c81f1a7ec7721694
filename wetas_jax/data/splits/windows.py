"""Cuts series into windows, and labels them."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from wetas_jax.data.series import Series, Standing, runs

LARGEST = 1e6  # Scaled values are clipped to this size, so that a sensor's error code cannot overflow the network.


class Windows:
    """The consecutive windows of some series. Each series is padded to a whole number of windows.

    Only positions are stored; `gather` copies a batch out of the series when it is needed.

    Attributes:
        owner, start: Each window's series and first point, which is negative under padding on the left.
        bags: [count, 2]. A bag is a range [first, stop) of windows of which at least one is anomalous. A coarse
            incident gives one bag of all the windows that it touches, and exact labels give bags of one window.
        labels: Whether each window is in a bag.
        normal: Whether each window is in no bag, and holds no point whose label is unknown, doubted or held out.
        incomplete: Whether some normal windows may hold anomalies that nobody listed. A point of unknown label
            then counts like any other unlisted point.
    """

    def __init__(
        self, series: Sequence[Series], window: int, *, pad_left: bool = False, incomplete: bool = False
    ) -> None:
        self.series, self.window, self.pad_left, self.incomplete = list(series), window, pad_left, incomplete
        counts = np.array([-(-len(one) // window) for one in series], np.int64)
        self._first = np.concatenate([[0], np.cumsum(counts)])
        self.owner = np.repeat(np.arange(len(series)), counts)
        self._padding = np.array([-len(one) % window * pad_left for one in series], np.int64)
        self.start = (np.arange(len(self.owner)) - self._first[self.owner]) * window - self._padding[self.owner]
        bags = [self._first[i] + _bags(one, window, self._padding[i]) for i, one in enumerate(series)]
        self.bags = np.unique(np.concatenate([np.empty((0, 2), np.int64), *bags]), axis=0)
        self.labels = np.zeros(len(self), bool)
        for first, stop in self.bags:
            self.labels[first:stop] = True
        unsure = Standing.HELD_OUT, Standing.DOUBTED, *[Standing.UNKNOWN] * (not incomplete)
        self.normal = ~self.labels & ~self.holding(*unsure)

    def __len__(self) -> int:
        return len(self.owner)

    def joined(self, other: Self) -> Self:
        """Returns these windows, followed by the `other` ones."""
        series = [*self.series, *other.series]
        return type(self)(series, self.window, pad_left=self.pad_left, incomplete=self.incomplete)

    def holding(self, *kinds: Standing) -> np.ndarray:
        """Returns whether each window has a point with one of these standings."""
        if all(one.standing is None for one in self.series):
            return np.zeros(len(self), bool)
        return self.peaks([one.stands(*kinds) for one in self.series])

    def gather(
        self, indices: np.ndarray, scales: Sequence[tuple[np.ndarray, np.ndarray]], lookback: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the scaled values [batch, lookback + window, channels], and which points are not padding.

        `scales` holds each series' centre and spread. Values in the padding are 0.
        """
        x = np.zeros((len(indices), lookback + self.window, self.series[0].values.shape[1]), np.float32)
        real = np.zeros(x.shape[:2], bool)
        for row, index in enumerate(indices):
            (centre, spread), values = scales[self.owner[index]], self.values(index, lookback)
            points = slice(offset := max(lookback - self.start[index], 0), offset + len(values))
            with np.errstate(over="ignore"):
                x[row, points], real[row, points] = (values - centre) / spread, True
        return x.clip(-LARGEST, LARGEST, out=x), real

    def values(self, index: int, lookback: int = 0) -> np.ndarray:
        """Returns a window's unscaled values without padding, preceded by up to `lookback` earlier points."""
        start = self.start[index]
        return self.series[self.owner[index]].values[max(start - lookback, 0) : start + self.window]

    def real(self) -> np.ndarray:
        """Returns a mask [windows, time] that is false in the padding."""
        points, lengths = self.start[:, None] + np.arange(self.window), np.array([len(one) for one in self.series])
        return (points >= 0) & (points < lengths[self.owner, None])

    def peaks(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Returns each window's highest value, given one array of values for each series."""
        starts = np.split(self.start.clip(0), self._first[1:-1])
        return np.concatenate([np.maximum.reduceat(one, at) for one, at in zip(points, starts, strict=True)])

    def per_window(self, points: Sequence[np.ndarray], padding: float = 0) -> np.ndarray:
        """Lays one array for each series out as [windows, time]. It undoes `per_series`."""
        values = np.concatenate(points)
        result = np.full((len(self), self.window), padding, values.dtype)
        result[self.real()] = values
        return result

    def per_series(self, points: np.ndarray) -> list[np.ndarray]:
        """Joins an array [windows, time] back into one array for each series, without the padding."""
        parts = zip(self.series, np.split(points, self._first[1:-1]), self._padding, strict=True)
        return [part.reshape(-1)[padding : padding + len(one)] for one, part, padding in parts]

    def labels_of_points(self) -> list[np.ndarray]:
        """Returns, for each series, whether each point lies in an anomalous window."""
        return self.per_series(self.labels[:, None].repeat(self.window, 1))

    def highest_in_bags(self, scores: np.ndarray) -> np.ndarray:
        """Returns the index of the highest-scoring window in each bag.

        A bag says only that one of its windows is anomalous, so the one with the highest score is taken to be it.
        `scores` has one value for each window.
        """
        return np.array([first + scores[first:stop].argmax() for first, stop in self.bags], np.int64)

    def labelled(self, scores: np.ndarray) -> np.ndarray:
        """Returns the indices of the windows that count as labelled, given one score for each window.

        These are the normal windows, and then the highest-scoring window of each bag. The others in a bag may be
        normal or anomalous, so they are left out.
        """
        return np.concatenate([np.flatnonzero(self.normal), self.highest_in_bags(scores)])

    def labelled_scores(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the scores and the labels of the windows that count as labelled. See `labelled`."""
        indices = self.labelled(scores)
        return scores[indices], self.labels[indices]


def _bags(series: Series, window: int, padding: int) -> np.ndarray:
    """Returns the bags of one series, as ranges [first, stop) of its own windows."""
    somewhere, throughout = [np.empty((0, 2), np.int64)], [np.empty((0, 2), np.int64)]
    if series.incidents is not None:
        somewhere.append(series.incidents)
    elif series.point_labels is not None:
        throughout.append(runs(series.point_labels))
    if series.standing is not None:
        somewhere.append(runs(series.stands(Standing.ROUGH)))
        throughout.append(runs(series.stands(Standing.ANOMALY)))
    loose, exact = ((np.concatenate(one) + padding + [0, window - 1]) // window for one in (somewhere, throughout))
    anomalous = np.array([index for first, stop in exact for index in range(first, stop)], np.int64)
    return np.concatenate([loose, np.stack([anomalous, anomalous + 1], axis=1)])
