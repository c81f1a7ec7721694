"""Finds this preset's segments in the logits of whole series."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import grey_closing, uniform_filter1d

from wetas_jax.data.series import runs
from wetas_jax.data.splits.instances import Instances
from wetas_jax.methods.fast.alignment import aligned

NO_EVIDENCE = -20.0  # The logit of a point outside every segment. It lies far below any bounded logit.
_DIPS_PER_WINDOW = 24  # A dip that is shorter than a window divided by this counts as part of the burst around it.
# The largest share of a segment that is trimmed, so that a short one survives trims that were fitted to long ones.
MOST_TRIMMED = 0.7
# The report's explanation of the line that it draws through the scores.
PEAK_RULE = "A segment's highest score must reach the line. Its ends may lie well below it."


def bridged(logits: np.ndarray, window: int) -> np.ndarray:
    """Fills short dips, so that bursts form one segment. No outer boundary moves."""
    size = 2 * max(1, window // (2 * _DIPS_PER_WINDOW)) + 1
    return grey_closing(np.pad(logits, size, constant_values=NO_EVIDENCE), size)[size:-size]


def joined(points: np.ndarray, instances: Instances, width: float, bridging: float = 1) -> list[np.ndarray]:
    """Joins logits [instances, time] into series, averages them over `width` points, and fills short dips."""
    reach = int(bridging * instances.window)
    return [bridged(uniform_filter1d(one, int(width) | 1), reach) for one in instances.per_series(points)]


class Segments(NamedTuple):
    """The segments of several series."""

    lengths: np.ndarray  # The length of each series.
    owner: np.ndarray  # [count]: the index of each segment's series.
    bounds: np.ndarray  # [count, 2]
    peaks: np.ndarray  # [count]: the highest logit of each.

    @property
    def usual_length(self) -> float:
        return float(np.median(np.diff(self.bounds))) if len(self.bounds) else 0.0

    def above(self, threshold: float) -> Self:
        return self.where(self.peaks >= threshold)

    def where(self, kept: np.ndarray) -> Self:
        return self._replace(owner=self.owner[kept], bounds=self.bounds[kept], peaks=self.peaks[kept])

    def moved(self, start: float, end: float) -> Self:
        """Moves both ends inwards by so many points, or outwards if negative. An end at a series' edge stays."""
        moves = np.array([start, end])
        share = np.minimum(1, MOST_TRIMMED * np.diff(self.bounds) / max(moves.clip(0).sum(), 1e-9))
        steps = np.round(np.where(moves > 0, share, 1) * moves * [1, -1]).astype(np.int64)
        edges = self.lengths[self.owner, None] * [0, 1]
        first, stop = (self.bounds + np.where(self.bounds == edges, 0, steps)).clip(0, edges[:, 1:]).T
        first = np.minimum(first, self.bounds[:, 1] - 1)
        return self._replace(bounds=np.stack([first, np.maximum(stop, first + 1)], axis=1))

    def marked(self) -> list[np.ndarray]:
        marked = [np.zeros(length, bool) for length in self.lengths]
        for owner, (start, stop) in zip(self.owner.tolist(), self.bounds.tolist(), strict=True):
            marked[owner][start:stop] = True
        return marked

    def instance_spans(self, instances: Instances) -> np.ndarray:
        """Returns the first and the last instance that each segment touches, as [2, count]."""
        return (np.searchsorted(instances.owner, self.owner)[:, None] + (self.bounds - [0, 1]) // instances.window).T

    def touches(self, instances: Instances, kind: np.ndarray) -> np.ndarray:
        """Returns whether each segment touches an instance for which `kind` is true."""
        (first, last), so_far = self.instance_spans(instances), np.concatenate([[0], np.cumsum(kind)])
        return so_far[last + 1] > so_far[first]

    def instance_peaks(self, instances: Instances) -> np.ndarray:
        """Returns for each instance the highest peak of the segments that touch it, or minus infinity."""
        first, last = self.instance_spans(instances)
        counts, peaks = last - first + 1, np.full(len(instances), -np.inf)
        touched = np.arange(counts.sum()) + (first - np.cumsum(counts) + counts).repeat(counts)
        np.maximum.at(peaks, touched, self.peaks.repeat(counts))
        return peaks


class Decoder(NamedTuple):
    window: int
    penalty: float  # The cost of a segment, in logits times points. It equals one logit over the smoothing's width.
    most: int  # The most segments in two windows.
    backend: str

    def find(self, logits: Sequence[np.ndarray], level: float) -> Segments:
        bounds = self.align(logits, level)
        peaks = [
            one[start:stop].max() for one, part in zip(logits, bounds, strict=True) for start, stop in part.tolist()
        ]
        owner = np.arange(len(logits)).repeat([len(part) for part in bounds])
        return Segments(np.array([len(one) for one in logits]), owner, np.concatenate(bounds), np.array(peaks))

    def align(self, logits: Sequence[np.ndarray], level: float) -> list[np.ndarray]:
        """Returns the bounds [count, 2] of the segments of each series."""
        gains = [one - level for one in logits]
        return [runs(marks) for marks in aligned(gains, self.window, self.penalty, self.most, self.backend)]
