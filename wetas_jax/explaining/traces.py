"""A summary of a segment's values whose size is bounded, however long the segment grows."""

import functools
from collections.abc import Sequence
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
        width = 1 << ((len(values) - 1) // _BINS).bit_length()
        centred = values - usual.centre.astype(np.float64)
        return cls(
            usual=usual,
            length=len(values),
            sums=np.add.reduceat(centred, np.arange(0, len(values), width)) if width > 1 else centred,
            width=width,
            squares=np.einsum("tc,tc->c", centred, centred),
            lowest=np.minimum.reduce(values),
            highest=np.maximum.reduce(values),
            repeats=np.add.reduce(values[1:] == values[:-1], dtype=np.float64),
            last=values[-1].copy(),
        )

    def extended(self, values: np.ndarray) -> Self:
        """Returns the trace of the segment with these further points [time, channels]."""
        length, width = self.length + len(values), self.width
        while length > _BINS * width:
            width *= 2
        sums, centred = np.zeros((-(-length // width), values.shape[1])), values - self.usual.centre.astype(np.float64)
        earlier = np.add.reduceat(self.sums, np.arange(0, len(self.sums), width // self.width))
        sums[: len(earlier)] = earlier
        firsts = np.arange(-(self.length % width), len(values), width).clip(0)
        sums[-len(firsts) :] += np.add.reduceat(centred, firsts)
        added = self.of(self.usual, values)
        return added._replace(
            length=length,
            sums=sums,
            width=width,
            squares=self.squares + added.squares,
            lowest=np.minimum(self.lowest, added.lowest),
            highest=np.maximum(self.highest, added.highest),
            repeats=self.repeats + added.repeats + (values[0] == self.last),
        )

    @property
    def mean(self) -> np.ndarray:
        return self.usual.centre + self.sums.sum(0) / self.length

    @property
    def deviation(self) -> np.ndarray:
        return _deviation(self.length, self.sums.sum(0), self.squares)

    def shape(self, unit: np.ndarray) -> np.ndarray:
        """Returns the course [STEPS, channels] of the values, as the arcsinh of their `unit`s from the centre."""
        return np.arcsinh(_steps(self.length, self.width) @ self.sums / unit).astype(np.float32)


def traits_of(traces: Sequence[Trace], unit: np.ndarray) -> np.ndarray:
    """Returns what each shape leaves out: the length, and how much and how often each channel changes."""
    parts = ((np.array([one.length]), np.add.reduce(one.sums), one.squares, one.repeats) for one in traces)
    lengths, sums, squares, repeats = map(np.array, zip(*parts, strict=True))
    deviations = _deviation(lengths, sums, squares)
    return np.hstack([_LENGTH * np.log(lengths), np.log(deviations / unit + 0.1), repeats / lengths], dtype=np.float32)


def _deviation(length: np.ndarray | int, total: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(squares / length - (total / length) ** 2, 0))


@functools.lru_cache(1024)
def _steps(length: int, width: int) -> np.ndarray:
    """Returns the matrix [STEPS, bins] that turns the sums of a trace's bins into the means of its steps."""
    edges, cuts = np.append(np.arange(0, length, width), length), np.arange(STEPS + 1) * (length / STEPS)
    overlaps = np.maximum(np.minimum(cuts[1:, None], edges[1:]) - np.maximum(cuts[:-1, None], edges[:-1]), 0)
    return overlaps / np.diff(edges) * (STEPS / length)
