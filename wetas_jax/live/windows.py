"""Cuts the points of one series into windows: from the first point, and anew after each gap."""

import itertools

import numpy as np
import pandas as pd

from wetas_jax.data.series import Series
from wetas_jax.live.rows import Rows, joined
from wetas_jax.methods.fast.excerpts import Excerpt
from wetas_jax.methods.fast.seasons import steady_interval
from wetas_jax.methods.fast.steps import Grid


class Cutter:
    def __init__(self, window: int, *, dated: bool) -> None:
        self._window, self._dated = window, dated
        self._kept: Rows | None = None  # The latest points since the last gap.
        self._origin = 0  # The number of the first point in `_kept`.
        self._next = 0  # The place in `_kept` at which the next window starts.
        self._interval: float | None = None

    def add(self, points: Rows | None, longest_step: float, *, is_end: bool = False) -> list[Excerpt]:
        """Returns the windows that no later point can change."""
        excerpts = []
        if points:
            steps = np.diff(points.axis, prepend=self._kept.axis[-1] if self._kept else np.nan)
            gaps = np.flatnonzero(steps > longest_step).tolist()
            for number, (start, stop) in enumerate(itertools.pairwise([0, *gaps, points.size])):
                excerpts += self._finish() if number else []
                if start < stop:
                    self._kept = joined([self._kept, points.take(np.s_[start:stop])])
                    excerpts += self._complete()
        return excerpts + (self._finish() if is_end else [])

    def unfinished(self) -> list[Excerpt]:
        """Returns the windows that are not complete yet, as they would be if the series ended now."""
        return self._cut(self._kept.size) if self._kept else []

    def _complete(self) -> list[Excerpt]:
        assert self._kept is not None
        grid = Grid(self._window)
        excerpts = self._cut(self._kept.size - grid.steps * grid.stride - grid.context + 1)
        for excerpt in excerpts:
            # A short last window is mirrored back into the one before, so that is kept with its context.
            following = self._next + excerpt.size * self._window
            dropped = max(following - self._window - 2 * grid.context, 0)
            self._kept, self._interval = self._kept.take(np.s_[dropped:]).copy(), excerpt.interval
            self._origin, self._next = self._origin + dropped, following - dropped
        return excerpts

    def _finish(self) -> list[Excerpt]:
        excerpts = self.unfinished()
        self._origin += self._kept.size if self._kept else 0
        self._kept, self._next, self._interval = None, 0, None
        return excerpts

    def _cut(self, stop: int) -> list[Excerpt]:
        """Returns a list of one excerpt with the next windows that start before `stop`, or an empty list."""
        assert self._kept is not None
        kept, interval, starts = self._kept, self._interval, np.arange(self._next, stop, self._window)
        if not len(starts):
            return []
        if self._dated and interval is None:
            opening = kept.axis[: 2 * self._window]
            interval = steady_interval(Series("", np.empty((len(opening), 0)), times=pd.Index(opening)))
        excerpt = Excerpt(
            values=kept.values,
            start=self._next,
            window=self._window,
            is_first=self._next == 0,
            positions=np.round(kept.clock[starts] / interval).astype(np.int64) if interval else self._origin + starts,
            interval=interval,
        )
        return [excerpt.take(0, excerpt.size)]
