"""Measures how well a channel or a clue tells anomalous windows from normal ones, without training anything."""

import numpy as np
from scipy.special import bdtrc

from wetas_jax.data.splits.scaling import thin
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.evidence.clues import Calendar, Clue, Points
from wetas_jax.methods.fast.evidence.showing import local_clock

_PARTS = 16  # A window's extremes are those of the means and deviations of this many parts.
_FALSE = 0.02  # A score catches a window if it exceeds all but this share of the normal ones.
_LUCK = 0.01  # A clue is kept only if luck would give its gain less often than this.
_GAIN = 0.1  # It must also catch this share of the anomalies anew, or close this share of the gap in precision.


class Judge:
    """A sample of the labelled windows, on which scores are compared.

    Attributes:
        sample: The values [windows, time, channels]. A short window repeats its last point.
        is_normal: Whether each of them is normal. All others lie in a bag.
    """

    def __init__(self, windows: Windows) -> None:
        listed = np.flatnonzero(windows.labels)
        bags = windows.bags[:: -(-len(listed) // len(thin(windows, listed)))]
        normal = thin(windows, np.flatnonzero(windows.normal))
        indices = np.concatenate([normal, *(thin(windows, np.arange(*bag)) for bag in bags)])
        sizes = [len(thin(windows, np.arange(*bag))) for bag in bags]
        self.windows, self._firsts, self._count = windows, np.cumsum([0, *sizes[:-1]]), len(normal)
        self._series = [windows.series[owner] for owner in windows.owner[indices]]
        lengths = np.array([len(one) for one in self._series])
        self._rows = np.minimum(windows.start[indices, None] + np.arange(windows.window), lengths[:, None] - 1)
        self.sample = np.stack([one.values[rows] for one, rows in zip(self._series, self._rows, strict=True)])
        self.is_normal = np.arange(len(indices)) < len(normal)
        self._groups = np.unique([one.recording for one in self._series], return_inverse=True)[1]
        self._sides = self._scores(self.sample)
        self._best = self._sides.max(0)  # [windows, channels]. The clues that are kept join these.

    def scores_of(self, clue: Clue) -> np.ndarray:
        """Returns how unusual the clue is in each window."""
        values = np.empty((*self.sample.shape[:2], 1))
        for index, (series, rows) in enumerate(zip(self._series, self._rows, strict=True)):
            rows = rows[: rows[-1] - rows[0] + 1]
            clock = local_clock(series.times[rows]) if isinstance(clue, Calendar) and series.times is not None else None
            points = Points(series.values[rows], None if series.signs is None else series.signs[rows], clock)
            values[index, :, 0] = clue.of(points, self.windows.window)[self._rows[index] - rows[0]]
        sides = self._scores(values)[..., 0]
        return sides[:2].max(0) if isinstance(clue, Calendar) else sides[1]

    def keeps(self, scores: np.ndarray) -> bool:
        """Whether these scores add to the channels and to the clues that were kept before. If so, they join them."""
        rivals = np.column_stack([self._best, self._best.max(1)])
        precisions = self._precision(rivals)
        caught = self._caught(scores[:, None])[:, 0]
        known = self._caught(rivals[:, [int(precisions.argmax()), -1]]).any(1)
        new, precision = int((caught & ~known).sum()), self._precision(scores[:, None])[0]
        is_better = precision > precisions.max() + _GAIN * (1 - precisions.max()) and self._is_no_luck(
            caught.sum(), len(caught)
        )
        adds = new >= _GAIN * len(caught) and self._is_no_luck(new, (~known).sum())
        if is_kept := bool(is_better or adds):
            self._best = np.column_stack([self._best, scores])
        return is_kept

    def is_no_worse(self, other: "Judge") -> np.ndarray:
        """Whether each channel of the same windows, in another form, tells them apart as well as it does here."""
        return other._precision(other._best) >= self._precision(self._best) - 0.01

    def needs(self, channels: np.ndarray) -> bool:
        """Whether these channels catch the anomalies, and more of them than the others do."""
        best = np.column_stack([self._best[:, some].max(1, initial=0) for some in (channels, ~channels)])
        theirs, others = self._caught(best).sum(0).tolist()
        return theirs > others and self._is_no_luck(theirs, len(self._firsts))

    def moved(self) -> np.ndarray:
        """Whether some anomaly lowers each channel beyond what is normal, and whether one raises it: [2, channels]."""
        # A brief anomaly that stays within a channel's daily course still stands out of its own window.
        local = self._scores(self.sample - np.median(self.sample, axis=1, keepdims=True))[:2]
        local[local < local.max(0)] = 0  # An anomaly moves the median too, so only its stronger side counts.
        normal, anomalous = np.split(np.stack([self._sides[:2], local]), [self._count], axis=2)
        return (anomalous.max(2) > np.quantile(normal, 1 - _FALSE, axis=2) + 3).any(0)

    def _scores(self, values: np.ndarray) -> np.ndarray:
        """Returns how low, how high and how restless each channel gets in each window: [3, windows, channels].

        They count the deviations from what is usual for the normal windows of the same recording.
        """
        size = max(values.shape[1] // _PARTS, 2)
        parts = values[:, : values.shape[1] // size * size].reshape(len(values), -1, size, values.shape[2])
        means, deviations = parts.mean(2, dtype=np.float64), parts.std(2, dtype=np.float64)
        peaks = np.stack([-means.min(1), means.max(1), deviations.max(1)])
        floor, scores = 1e-3 * peaks.std(1, keepdims=True) + 1e-30, np.empty_like(peaks)
        pooled = peaks[:, : self._count]
        for group in np.split(
            order := np.argsort(self._groups, kind="stable"), np.flatnonzero(np.diff(self._groups[order])) + 1
        ):
            own = peaks[:, group[group < self._count]]
            own = own if own.shape[1] > 4 else pooled
            usual = np.median(own, axis=1, keepdims=True)
            scores[:, group] = (peaks[:, group] - usual) / (1.25 * np.abs(own - usual).mean(1, keepdims=True) + floor)
        return scores

    def _by_bag(self, scores: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(scores[self._count :], self._firsts)

    def _caught(self, scores: np.ndarray) -> np.ndarray:
        return self._by_bag(scores) > np.quantile(scores[: self._count], 1 - _FALSE, axis=0, method="higher")

    def _precision(self, scores: np.ndarray) -> np.ndarray:
        """Returns the average precision of each column of scores. A tie counts against it."""
        bags, normal = -np.sort(-self._by_bag(scores), axis=0), np.sort(scores[: self._count], axis=0)
        false = np.column_stack(
            [len(one) - np.searchsorted(one, own) for one, own in zip(normal.T, bags.T, strict=True)]
        )
        hits = np.arange(1, len(bags) + 1)[:, None]
        return (hits / (hits + false)).mean(0)

    def _is_no_luck(self, hits: int, bags: int) -> bool:
        windows = (len(self.sample) - self._count) / len(self._firsts)
        chance = 1 - (1 - _FALSE - 1 / (self._count + 1)) ** windows
        return bool(hits and bdtrc(hits - 1, bags, max(chance, 0)) < _LUCK)
