"""The simple rival of every model: one threshold on the moving mean or the moving deviation of one channel."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from wetas_jax.data.series import Standing
from wetas_jax.data.splits.entries import listed_points
from wetas_jax.data.splits.folds import FOLDS
from wetas_jax.data.splits.windows import Windows

_SAMPLE = 4000  # The fit looks at no more than this many points of each label.
_WIDTHS = 6  # The number of widths that are tried, from one point to half a window.
_FAR = 1e4  # Values are clipped this many deviations from the centre, so that an error code cannot swamp the sums.
_NOTHING = 1e-5  # Differences below this many deviations are errors of rounding.


class Rule(NamedTuple):
    """Marks the points at which a statistic of one channel lies beyond a threshold."""

    channel: int
    is_deviation: bool  # Whether the statistic is the standard deviation, and not the mean.
    width: int  # The odd number of points that the statistic spans. They are centred on the point that it judges.
    threshold: float
    # A point's logit is its statistic less the threshold, divided by this. It is negative if low values are marked.
    softness: float
    centre: float  # The channel's usual value.
    scale: float  # The channel's standard deviation.

    def logits(self, values: np.ndarray, points: np.ndarray | None = None) -> np.ndarray:
        """Returns the logits of these points, or of all, in a stretch of values [time, channels] without a gap."""
        points = np.arange(len(values)) if points is None else points
        sums = _sums(values[:, self.channel], self.centre, self.scale)
        statistic = _statistics(sums, points, (0, len(values)), self.width)[int(self.is_deviation)]
        return (self.scale * statistic + self.centre * (not self.is_deviation) - self.threshold) / self.softness

    def at(self, threshold: float, softness: float) -> Self:
        """Returns the rule with this threshold and softness, which are given in deviations of the channel."""
        threshold = self.scale * threshold + self.centre * (not self.is_deviation)
        return self._replace(threshold=threshold, softness=self.scale * softness)

    def described(self, columns: Sequence[str], offset: float = 0) -> str:
        """Returns the rule in words, such as "the mean of flow over 61 points is below 31.6".

        `offset` is what reading took away from the channel.
        """
        threshold = self.threshold + offset * (not self.is_deviation)
        statistic = "standard deviation" if self.is_deviation else "mean"
        subject = f"the {statistic} of {columns[self.channel]} over {self.width} points"
        # The threshold gets enough digits to show a hundredth of the channel's spread.
        digits = 3 + max(0, math.ceil(math.log10(abs(threshold) / self.scale + 1e-9)))
        side = "above" if self.softness > 0 else "below"
        return f"{subject if self.width > 1 else columns[self.channel]} is {side} {threshold:.{digits}g}"


_NEVER = Rule(channel=0, is_deviation=True, width=1, threshold=8.0, softness=1.0, centre=0.0, scale=1.0)


class Sample:
    """Some labelled points of a split, at which every statistic is tried.

    Attributes:
        labels: The label of each point of all the series in turn, as 1 or 0, or -1 if it has none.
        edges: Where each series begins among those points, and where the last one ends.
        points, counts: The points that were drawn, and the number of points that each stands for.
    """

    def __init__(self, windows: Windows, *, by_points: bool) -> None:
        """A label column gives only the labels of whole windows, unless it is read `by_points`."""
        self._windows, self.labels = windows, _labels(windows, by_points=by_points)
        self.edges = np.cumsum([0, *map(len, windows.series)])
        classes = [np.flatnonzero(self.labels == label) for label in (1, 0)]
        # The golden ratio spreads the samples evenly, and cannot fall in step with a period of the data.
        spread = np.sort(np.arange(_SAMPLE) * (5**0.5 - 1) / 2 % 1)
        samples = [one[(spread * len(one)).astype(np.int64)] if len(one) > _SAMPLE else one for one in classes]
        sizes, self.points = np.array([len(one) for one in samples]), np.concatenate(samples)
        self.counts = (np.array([len(one) for one in classes]) / sizes.clip(1)).repeat(sizes)

    def candidates(self) -> Iterator[tuple[Rule, np.ndarray]]:
        """Yields each rule without its threshold, and its statistic at the points, in deviations of the channel."""
        series, owners = self._windows.series, np.searchsorted(self.edges, self.points, "right") - 1
        widths = sorted({int(width) | 1 for width in np.geomspace(1, max(self._windows.window / 2 - 1, 1), _WIDTHS)})
        for channel in range(series[0].values.shape[1]):
            values = np.concatenate([one.values[:, channel] for one in series])
            drawn = values[self.points].astype(np.float64)
            low, centre, high = np.quantile(drawn, [0.01, 0.5, 0.99]).tolist()
            if not (scale := float(drawn.clip(low, high).std() or drawn.std())):
                continue
            sums, rule = _sums(values, centre, scale), _NEVER._replace(channel=channel, centre=centre, scale=scale)
            for width in widths:
                mean, deviation = _statistics(sums, self.points, (self.edges[owners], self.edges[owners + 1]), width)
                yield rule._replace(is_deviation=False, width=width), mean
                if width > 1:
                    yield rule._replace(is_deviation=True, width=width), deviation


def fit(windows: Windows, *, by_points: bool, folds: np.ndarray | None = None) -> list[Rule]:
    """Returns a list with the rule that has the highest point F1, if the listed time is anomalous throughout.

    With each window's `folds`, the list has a rule for each fold, which is fitted to the other folds.
    """
    sample = Sample(windows, by_points=by_points)
    counts = sample.counts[None]
    if folds is not None:
        owners = np.searchsorted(sample.edges[windows.owner] + windows.start.clip(0), sample.points, "right") - 1
        counts = counts * (folds[owners][None] != np.arange(FOLDS)[:, None])
    hits, best = counts * (sample.labels[sample.points] == 1), [(-1.0, _NEVER)] * len(counts)
    for rule, statistic in sample.candidates():
        for index, (f1, threshold, softness) in enumerate(_cuts(statistic, counts, hits)):
            if f1 > best[index][0]:
                best[index] = f1, rule.at(threshold, softness)
    return [rule for _, rule in best]


def _labels(windows: Windows, *, by_points: bool) -> np.ndarray:
    """Returns each point's label as 1 or 0, or -1 if it has none, through all the series in turn."""
    result, unknown = [], (Standing.HELD_OUT, Standing.DOUBTED, *[Standing.UNKNOWN] * (not windows.incomplete))
    for one, coarse in zip(windows.series, windows.labels_of_points(), strict=True):
        listed = listed_points(one, windows.window) | one.stands(Standing.ANOMALY)
        if one.incidents is None and one.point_labels is not None:
            listed |= one.point_labels if by_points else coarse
        result.append(np.where(one.stands(*unknown), np.int8(-1), listed & ~one.stands(Standing.NORMAL)))
    return np.concatenate(result)


def _cuts(statistic: np.ndarray, counts: np.ndarray, hits: np.ndarray) -> Iterator[tuple[float, float, float]]:
    """Yields the best F1, its threshold and its softness, for each row of `counts` and `hits` [fits, points]."""
    order = np.argsort(statistic)
    ranked = statistic[order]
    if not len(places := np.flatnonzero(np.diff(ranked) > _NOTHING)):
        return
    for count, hit in zip(counts[:, order], hits[:, order], strict=True):
        claimed, found, total, actual = count.cumsum()[places], hit.cumsum()[places], count.sum(), hit.sum()
        f1 = 2 * np.stack([found, actual - found]) / (np.stack([claimed, total - claimed]) + actual + 1e-9)
        is_above, place = np.unravel_index(f1.argmax(), f1.shape)
        below = places[place] + 1
        threshold, marked = ranked[below - 1 : below + 1].mean(), ranked[below:] if is_above else ranked[:below]
        # The median marked point gets a logit of 3.
        yield float(f1.max()), float(threshold), float(marked[len(marked) // 2] - threshold) / 3


def _sums(values: np.ndarray, centre: float, scale: float) -> np.ndarray:
    """Returns the running sums of the standardised values and of their squares: [2, time + 1]."""
    sums = np.zeros((2, len(values) + 1))
    sums[0, 1:] = ((values - np.float64(centre)) / scale).clip(-_FAR, _FAR)
    sums[1] = sums[0] ** 2
    return sums.cumsum(1, out=sums)


def _statistics(
    sums: np.ndarray, points: np.ndarray, limits: tuple[np.ndarray | int, np.ndarray | int], width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the mean and the deviation around each point. They reach no further than the `limits` of its series."""
    starts, stops = np.maximum(points - width // 2, limits[0]), np.minimum(points + width // 2 + 1, limits[1])
    mean, square = (sums[:, stops] - sums[:, starts]) / (stops - starts)
    variance = square - mean**2
    return mean, np.sqrt(np.where(variance > 1e-14 * sums[1, stops] + _NOTHING**2, variance, 0))
