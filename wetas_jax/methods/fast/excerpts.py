"""Consecutive windows with the values around them, so that they can be kept apart from their series."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from wetas_jax.data.series import Series
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.norms import Baselines, Norm
from wetas_jax.methods.fast.steps import Grid


class Excerpt(NamedTuple):
    """Consecutive windows of one series, without a gap, and all the values that `steps.describe` reads for them."""

    values: np.ndarray
    start: int  # The first window's first row within `values`.
    window: int
    is_first: bool  # Whether it begins the series or follows a gap.
    positions: np.ndarray  # Each window's place in time, counted like `Placement.starts`.
    interval: float | None  # The seconds between the rows of a dated series.
    raw: np.ndarray | None = None  # In a stream, the channels as they came, if `values` lacks their lasting levels.

    @property
    def size(self) -> int:
        """The number of windows."""
        return len(self.positions)

    @property
    def starts(self) -> np.ndarray:
        return self.start + self.window * np.arange(self.size)

    @property
    def length(self) -> int:
        """The number of rows in the windows. The last window before a gap or the end may have fewer than the others."""
        return min(self.size * self.window, len(self.values) - self.start)

    def take(self, first: int, stop: int) -> Self:
        """Returns the windows from `first` to `stop`, as an excerpt that shares this one's memory."""
        grid, start, positions = Grid(self.window), self.start + first * self.window, self.positions[first:stop]
        end = start + (len(positions) - 1) * self.window + grid.steps * grid.stride + grid.context
        # A short last window is mirrored back into the rows before it.
        cut = max(min(start - grid.context, 2 * len(self.values) - end), 0)
        is_first, raw = self.is_first and not first, None if self.raw is None else self.raw[cut:end]
        return self._replace(
            values=self.values[cut:end], start=start - cut, is_first=is_first, positions=positions, raw=raw
        )

    def copy(self) -> Self:
        """Returns a copy, which does not keep alive the larger arrays that this excerpt may be a view of."""
        raw = None if self.raw is None else self.raw.copy()
        return self._replace(values=self.values.copy(), positions=self.positions.copy(), raw=raw)


class Measured(NamedTuple):
    """Consecutive windows, together with the norm and the baselines that they are compared with."""

    excerpt: Excerpt
    norm: Norm
    baselines: Baselines

    def take(self, first: int, stop: int) -> Self:
        return type(self)(self.excerpt.take(first, stop), self.norm, self.baselines.take(np.s_[first:stop]))

    def copy(self) -> Self:
        return type(self)(self.excerpt.copy(), self.norm, Baselines(*(one.copy() for one in self.baselines)))


class Excerpts(Windows):
    """The windows of some excerpts, without labels. Each excerpt's values count as a series."""

    def __init__(self, excerpts: Sequence[Excerpt]) -> None:
        self.series, self.window = [Series("", one.values) for one in excerpts], excerpts[0].window
        self.owner = np.arange(len(excerpts)).repeat([one.size for one in excerpts])
        self.start = np.concatenate([one.starts for one in excerpts])
        self.indices = np.arange(len(self.owner))


def blank(lengths: Sequence[int], window: int) -> Windows:
    """Returns the windows of series of these lengths that have no channels, for code that needs no values."""
    return Windows([Series("", np.empty((length, 0), np.float32)) for length in lengths], window)
