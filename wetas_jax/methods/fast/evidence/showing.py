"""The evidence that a model has chosen, and how it turns a series' points into the channels that the networks read."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.series import Series
from wetas_jax.methods.fast.evidence.clues import KINDS, Absent, Calendar, Clue, Missing, Points, Unchanged
from wetas_jax.methods.fast.evidence.levels import Levels
from wetas_jax.methods.fast.norms import Norm
from wetas_jax.methods.fast.steps import Grid

_ROWS_AT_ONCE = 1 << 14


class Evidence(NamedTuple):
    """The default has no clues and keeps every level, which is what a model of format 4 sees."""

    clues: Sequence[Clue] = ()
    levels: Levels | None = None

    def has(self, *kinds: type) -> bool:
        return any(isinstance(one, kinds) for one in self.clues)

    @property
    def needs_signs(self) -> bool:
        return self.has(Missing, Absent)

    def rows(self, window: int) -> tuple[int, int]:
        """Returns how many rows before a point and after it can change what the networks read there."""
        before, after = self.levels.rows(Grid(window)) if self.levels else (0, 0)
        return before + window * self.has(Unchanged), after

    def shown(self, points: Points, window: int, norm: Norm | None) -> np.ndarray:
        """Returns the channels and then the clues [time, channels + clues], for points that begin with a window."""
        values = self.levels.removed(points.values, Grid(window), norm) if self.levels else points.values
        if not self.clues:
            return values
        result = np.empty((len(values), values.shape[1] + len(self.clues)), np.float32)
        result[:, : values.shape[1]], size = values, max(_ROWS_AT_ONCE, 4 * window)
        for place, clue in enumerate(self.clues, values.shape[1]):
            # A level that is taken out would hide that a value is unchanged.
            source = points if isinstance(clue, Unchanged) else points._replace(values=values)
            for first in range(0, len(values), size):
                start = max(first - window, 0)
                part = source.take(np.s_[start : first + size])
                result[first : first + size, place] = clue.of(part, window)[first - start :]
        return result

    def of_series(self, series: Series, window: int, norm: Norm | None = None) -> Series:
        clock = local_clock(series.times) if self.has(Calendar) else None
        return dataclasses.replace(series, values=self.shown(Points(series.values, series.signs, clock), window, norm))

    def names(self, columns: Sequence[str]) -> list[str]:
        """Returns a phrase for each channel that the networks read."""
        steps = self.levels.steps if self.levels else np.zeros(len(columns))
        names = [name + " without its lasting level" * bool(step) for name, step in zip(columns, steps, strict=True)]
        phrases = {
            "Unchanged": "how long a value has not changed",
            "Missing": "whether a value is missing",
            "Absent": "whether rows are absent",
            "Relation": "how far the channels lie from what the others predict",
        }
        return names + [
            f"{columns[int(one.channel.argmax())]} against the calendar"
            if isinstance(one, Calendar)
            else phrases[type(one).__name__]
            for one in self.clues
        ]

    def stored(self) -> tuple[list[str], dict[str, np.ndarray]]:
        parts: list[Any] = [*self.clues, *filter(None, [self.levels])]
        arrays = {f"evidence{i}/{name}": array for i, one in enumerate(parts) for name, array in one._asdict().items()}
        return [type(one).__name__ for one in parts], arrays

    @classmethod
    def restored(cls, names: Sequence[str], arrays: dict[str, np.ndarray]) -> Self:
        kinds: list[Any] = [(KINDS | {"Levels": Levels})[name] for name in names]
        parts = [kind(*(arrays[f"evidence{i}/{name}"] for name in kind._fields)) for i, kind in enumerate(kinds)]
        levels = parts.pop() if parts and isinstance(parts[-1], Levels) else None
        return cls(parts, levels)


def local_clock(times: pd.Index | None) -> np.ndarray | None:
    """Returns the times that the clock on the wall showed, in seconds, or None if they are not dates."""
    return seconds(times.tz_localize(None)) if isinstance(times, pd.DatetimeIndex) else None
