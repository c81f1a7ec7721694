"""Recognises the rows that a model trained on, under whatever name they come, so that no figure counts them."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.series import Series

_RUN = 32  # A hash covers this many consecutive points.
_DISTINCT = 8  # Points that take fewer values than this may well recur in other data.
_MOST = 20_000  # A model holds about this many hashes at most.


class Seen(NamedTuple):
    hashes: np.ndarray  # Those of runs that begin `stride` points apart, and of each series' last run.
    stride: np.ndarray
    spans: np.ndarray  # [series, 3]: a hash of each dated series' name, and its first and last time.

    @classmethod
    def of(cls, series: Sequence[Series]) -> Self:
        stride, hashes = max(_RUN, sum(map(len, series)) // _MOST), [np.empty(0, np.uint64)]
        for one in (one for one in series if len(one) >= _RUN):
            starts = np.unique(np.append(np.arange(0, len(one) - _RUN, stride), len(one) - _RUN))
            runs = _points(one.values[(starts[:, None] + np.arange(_RUN)).ravel()]).reshape(-1, _RUN)
            is_telling = np.count_nonzero(np.diff(np.sort(runs)), axis=1) >= _DISTINCT
            hashes.append(runs[is_telling] @ _factors(_RUN))
        distinct, counts = np.unique(np.concatenate(hashes), return_counts=True)
        spans = [(_name(one), *times[[0, -1]]) for one in series if (times := _times(one)) is not None]
        # A checkpoint cannot hold an empty array, so each gets an entry that matches nothing.
        return cls(
            np.append(distinct[counts == 1], np.uint64(1)), np.array(stride), np.array([*spans, (-1, 0, 0)], float)
        )

    def among(self, series: Series) -> np.ndarray:
        """Returns whether the model may have trained on each point, by its values or by its name and time."""
        result, points, count = np.zeros(len(series), bool), _points(series.values), max(len(series) - _RUN + 1, 0)
        hashes = sum(points[offset : offset + count] * factor for offset, factor in enumerate(_factors(_RUN)))
        if len(found := np.flatnonzero(np.isin(hashes, self.hashes))):
            result[max(found[0] - self.stride, 0) : found[-1] + _RUN] = True
            result[found[-1] :] |= len(series) - found[-1] < _RUN + self.stride
        if (times := _times(series)) is not None:
            for _, first, last in self.spans[self.spans[:, 0] == _name(series)]:
                result |= (first <= times) & (times <= last)
        return result


def _points(values: np.ndarray) -> np.ndarray:
    """Returns a hash of each point. Like all arithmetic here, it wraps around."""
    pairs = zip(values.astype(np.float32, copy=False).T, _factors(values.shape[1]), strict=True)
    return np.asarray(sum(pd.util.hash_array(channel) * factor for channel, factor in pairs))


def _factors(count: int) -> np.ndarray:
    return np.full(count, 0x9E3779B97F4A7C15, np.uint64).cumprod()


def _name(series: Series) -> int:
    return zlib.crc32(series.recording.encode(errors="replace"))


def _times(series: Series) -> np.ndarray | None:
    """An unnamed table is called "series", which says nothing about where it comes from."""
    is_dated = isinstance(series.times, pd.DatetimeIndex) and len(series) and series.name != "series"
    return seconds(series.times) if is_dated and series.times is not None else None
