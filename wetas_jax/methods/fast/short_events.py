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
_CORE = 0.5  # An event's core is the rows that lie at least this share as far outside a range as its peak does.
# An event begins before it leaves the normal range. It takes in the neighbouring rows that lie within this many
# `unit`s of the range's end, which is the outer eighth of the range.
_SHOULDER = 0.5
_VALUES_AT_ONCE = 1 << 17


class Sources(NamedTuple):
    """Says, for each window, which of the `parts` holds its values, its norm and its baselines."""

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

    `is_pointwise` [windows, steps] says whether single values explain why a step is anomalous. A segment with any
    other step keeps its ends.
    """
    bounds, (first, stop), is_pointwise = grid.first_rows(found.bounds), found.bounds.T, is_pointwise.ravel()
    short = np.flatnonzero((stop - first <= LONGEST) & is_pointwise[first] & is_pointwise[stop - 1])
    if grid.stride == 1 or not len(short):
        return bounds
    # The rows of a short segment and of one step on each side, counted from the segment's first row.
    offsets = np.arange(-grid.stride, (LONGEST + 1) * grid.stride)
    size, parts = max(1, _VALUES_AT_ONCE // (len(offsets) * len(sources.parts[0].norm.centre))), sources.part
    for own in np.split(short, np.flatnonzero(np.diff(parts[first[short] // grid.steps])) + 1):
        for some in (own[place : place + size] for place in range(0, len(own), size)):
            (windows, starts), lengths = np.divmod(bounds[some, 0], grid.window), np.diff(bounds[some])
            distances = _distances(sources.parts[parts[windows[0]]], sources.place[windows], starts[:, None] + offsets)
            bounds[some] = bounds[some, :1] + _extents(distances, offsets, lengths, grid.stride)
    limits = grid.first_rows(found.limits)
    bounds = bounds.clip(limits[:, :1], limits[:, 1:])
    return bounds[bounds[:, 0] < bounds[:, 1]]


@np.errstate(over="ignore")
def _distances(measured: Measured, places: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns how many `unit`s some rows lie outside each normal range of single values: [segments, rows, ranges].

    The `rows` [segments, rows] count from the starts of the windows that `places` selects in `measured`.
    """
    excerpt, norm, baselines = measured
    values = excerpt.values[(excerpt.starts[places, None] + rows).clip(0, len(excerpt.values) - 1)]
    usual, levels = norm.season.at(baselines.positions[places, None] + rows).swapaxes(1, 2), baselines.levels[places]
    value = values - norm.centre
    measures = np.stack([value, value - levels[:, :1], values - usual - levels[:, 1:]], axis=2)
    low, high = norm.low[: LEVELS - 1], norm.high[: LEVELS - 1]
    return (np.stack([measures - high, low - measures], axis=2) / unit(low, high, norm.scale)).reshape(*rows.shape, -1)


def _extents(distances: np.ndarray, offsets: np.ndarray, lengths: np.ndarray, reach: int) -> np.ndarray:
    """Returns the start and the stop of each segment's event, counted from the segment's first row: [segments, 2].

    `distances` [segments, offsets, ranges] come from `_distances`, and `lengths` [segments, 1] are the segments' own.
    An event ends at most `reach` rows beyond its segment. A segment without a row outside a range stays as it is.
    """
    furthest = np.where((offsets >= 0) & (offsets < lengths), distances.max(2), 0)
    peaks, each = furthest.max(1, keepdims=True), np.arange(len(distances))
    is_core = furthest >= _CORE * peaks
    first, last = is_core.argmax(1), len(offsets) - 1 - is_core[:, ::-1].argmax(1)
    # Each end moves outwards while the measure that is furthest out at that end stays near the edge of its range.
    before, after = (distances[each, :, distances[each, end].argmax(1)] <= -_SHOULDER for end in (first, last))
    start = np.where(before & (offsets < offsets[first, None]), offsets + 1, -reach).max(1)
    stop = np.where(after & (offsets > offsets[last, None]), offsets, lengths + reach).min(1)
    return np.where(peaks > 0, np.stack([start, np.minimum(stop, lengths[:, 0] + reach)], axis=1), lengths * [0, 1])
