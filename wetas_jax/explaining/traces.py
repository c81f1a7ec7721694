"""A summary of a segment's values whose size is bounded, however long the segment grows."""

from typing import NamedTuple, Self

import numpy as np

STEPS = 16  # A shape has this many steps.
_BINS = 2 * STEPS
_LENGTH = 1.4  # Among the traits, the length counts this many times as much as another.


class Usual(NamedTuple):
    """What is normal for each channel where a segment begins. Each array is [channels]."""

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    # [3, channels], if the series has a season: the mean of the segment's first points, and their usual range.
    timely: np.ndarray | None = None


class Trace(NamedTuple):
    usual: Usual
    length: int
    sums: np.ndarray  # [bins, channels]: the sums of the values, less their centre, in bins of `width` points.
    width: int
    squares: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    repeats: np.ndarray  # The number of points that equal the one before.
    last: np.ndarray

    @classmethod
    def of(cls, usual: Usual, values: np.ndarray) -> Self:
        zeros, first = np.zeros(values.shape[1]), values[0].copy()
        empty = cls(usual, 0, np.empty((0, len(zeros))), 1, zeros, first, first, zeros - 1, first)
        return empty.extended(values)

    def extended(self, values: np.ndarray) -> Self:
        """Returns the trace of the segment with these further points [time, channels]."""
        length, width = self.length + len(values), self.width
        while length > _BINS * width:
            width *= 2
        sums, centred = np.zeros((-(-length // width), values.shape[1])), values - self.usual.centre.astype(np.float64)
        if self.length:
            earlier = np.add.reduceat(self.sums, np.arange(0, len(self.sums), width // self.width))
            sums[: len(earlier)] = earlier
        firsts = np.arange(-(self.length % width), len(values), width).clip(0)
        sums[-len(firsts) :] += np.add.reduceat(centred, firsts)
        return self._replace(
            length=length,
            sums=sums,
            width=width,
            squares=self.squares + np.einsum("tc,tc->c", centred, centred),
            lowest=np.minimum(self.lowest, values.min(0)),
            highest=np.maximum(self.highest, values.max(0)),
            repeats=self.repeats + (values[1:] == values[:-1]).sum(0) + (values[0] == self.last),
            last=values[-1].copy(),
        )

    @property
    def mean(self) -> np.ndarray:
        return self.usual.centre + self.sums.sum(0) / self.length

    @property
    def deviation(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.squares / self.length - (self.sums.sum(0) / self.length) ** 2, 0))

    def shape(self, unit: np.ndarray) -> np.ndarray:
        """Returns the course [STEPS, channels] of the values, as the arcsinh of their `unit`s from the centre."""
        edges = np.minimum(np.arange(len(self.sums) + 1) * self.width, self.length)
        cuts = np.arange(STEPS + 1) * (self.length / STEPS)
        overlaps = np.maximum(np.minimum(cuts[1:, None], edges[1:]) - np.maximum(cuts[:-1, None], edges[:-1]), 0)
        means = overlaps / (edges[1:] - edges[:-1]) @ self.sums * (STEPS / self.length)
        return np.arcsinh(means / unit).astype(np.float32)

    def traits(self, unit: np.ndarray) -> np.ndarray:
        """Returns what a shape leaves out: the length, and how much and how often each channel changes."""
        parts = [_LENGTH * np.log(self.length)], np.log(self.deviation / unit + 0.1), self.repeats / self.length
        return np.concatenate(parts, dtype=np.float32)
