"""Finds the rows of events that are too short to be measured in steps.

A single row outside its normal range is enough to mark a whole step, and two such rows can mark two steps. The length
of a segment of one or two steps therefore says little about its event, so its ends are taken from the rows themselves.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from wetas_jax.methods.fast.decoding import Segments
from wetas_jax.methods.fast.excerpts import Measured
from wetas_jax.methods.fast.norms import LEVELS, unit
from wetas_jax.methods.fast.steps import Grid

LONGEST = 2  # A segment of up to this many steps is short.
# An event begins before it leaves the normal range. It takes in the neighbouring rows that lie within this many
# `unit`s of the range's end, which is the outer eighth of the range.
_SHOULDER = 0.5
_VALUES_AT_ONCE = 1 << 17


class Sources(NamedTuple):
    """Says where the values, the norm and the baselines of some windows are."""

    parts: Sequence[Measured]
    part: np.ndarray  # [windows]: the number of each window's part.
    place: np.ndarray  # [windows]: each window's place within that part.

    @classmethod
    def of(cls, parts: Sequence[Measured]) -> Self:
        sizes = [one.excerpt.size for one in parts]
        part = np.arange(len(parts)).repeat(sizes)
        return cls(parts, part, np.arange(len(part)) - (np.cumsum(sizes) - sizes)[part])

    def take(self, windows: np.ndarray) -> Self:
        return self._replace(part=self.part[windows], place=self.place[windows])


def row_bounds(found: Segments, is_pointwise: np.ndarray, sources: Sources, grid: Grid) -> np.ndarray:
    """Returns the segments' bounds [count, 2] in rows, with the ends of the short ones placed to the row.

    `is_pointwise` [windows, steps] says whether single values explain why a step is anomalous. Other ends stay.
    """
    bounds, steps = grid.first_rows(found.bounds), found.bounds - [0, 1]
    segment, side = np.nonzero((np.diff(found.bounds) <= LONGEST) & is_pointwise.ravel()[steps])
    if grid.stride == 1 or not len(segment):
        return bounds
    steps = steps[segment, side]
    windows, within = np.divmod(steps, grid.steps)
    extents, parts = np.empty((len(steps), 2), np.int64), sources.part[windows]
    size = max(1, _VALUES_AT_ONCE // (3 * grid.stride * len(sources.parts[0].norm.centre)))
    for own in np.split(np.arange(len(steps)), np.flatnonzero(np.diff(parts)) + 1):
        for some in (own[first : first + size] for first in range(0, len(own), size)):
            distances = _distances(sources.parts[parts[own[0]]], sources.place[windows[some]], within[some], grid)
            extents[some] = _extents(distances, grid.stride)
    is_known = extents[:, 0] < extents[:, 1]
    ends = grid.first_rows(steps) + extents[np.arange(len(steps)), side]
    bounds[segment[is_known], side[is_known]] = ends[is_known]
    limits = grid.first_rows(found.limits)
    bounds = bounds.clip(limits[:, :1], limits[:, 1:])
    return bounds[bounds[:, 0] < bounds[:, 1]]


@np.errstate(over="ignore")
def _distances(measured: Measured, places: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
    """Returns how far the rows of each step and of its two neighbours lie outside a range: [steps, 3 * stride].

    The range is the one that the step itself exceeds most, among all channels and all measures of single values.
    """
    (excerpt, norm, baselines), stride = measured, grid.stride
    rows = steps[:, None] * stride + np.arange(-stride, 2 * stride)
    values = excerpt.values[(excerpt.starts[places, None] + rows).clip(0, len(excerpt.values) - 1)]
    usual, levels = norm.season.at(baselines.positions[places, None] + rows).swapaxes(1, 2), baselines.levels[places]
    value = values - norm.centre
    measures = np.stack([value, value - levels[:, :1], values - usual - levels[:, 1:]], axis=2)
    low, high = norm.low[: LEVELS - 1], norm.high[: LEVELS - 1]
    outside = np.stack([measures - high, low - measures], axis=2) / unit(low, high, norm.scale)
    outside = outside.reshape(*rows.shape, -1)
    return outside[np.arange(len(rows)), :, outside[:, stride : 2 * stride].max(1).argmax(1)]


def _extents(distances: np.ndarray, stride: int) -> np.ndarray:
    """Returns the start and the stop of each step's event, counted from the step's first row: [steps, 2].

    The start is not before the stop if none of the step's rows lies outside the range.
    """
    rows = np.arange(-stride, 2 * stride)
    is_outside, is_calm = (distances > 0) & (rows >= 0) & (rows < stride), distances <= -_SHOULDER
    first = np.where(is_outside, rows, stride).min(1, keepdims=True)
    last = np.where(is_outside, rows, -1).max(1, keepdims=True)
    start = np.where(is_calm & (rows < first), rows + 1, -stride).max(1)
    stop = np.where(is_calm & (rows > last), rows, 2 * stride).min(1)
    return np.stack([start, stop], axis=1) * is_outside.any(1, keepdims=True)
