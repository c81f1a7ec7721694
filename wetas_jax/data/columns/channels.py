"""Collects the values of a table's channels, chunk by chunk."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.text import as_text, fault, listing
from wetas_jax.data.formats.frames import Frames

_LOG = logging.getLogger(__name__)
_GLANCE = 300  # This many values of the first chunk show whether a column may be a counter.
# Below this value, float32 holds the steps of a counter well enough, so `_may_count` compares only neighbouring rows.
_LARGE = 1 << 15
_MOST_TURNS = 100  # The rows of at most this many machines are assumed to take turns in one table.


class Channels:
    """Collects the channels `names` of a table into one float32 array.

    With `may_be_notes`, a column that begins empty may turn out to hold only text, such as a logger's events, without
    causing an error. `totals` are the positions of the channels that are known to be counters.
    """

    def __init__(
        self, file: str, frames: Frames, names: Sequence[str], *, may_be_notes: bool, totals: Sequence[int] = ()
    ) -> None:
        self._file, self._frames, self._names, self._may_be_notes = file, frames, list(names), may_be_notes
        most = min(frames.most_rows, limits.MAX_VALUES // len(names) + 1)
        self._values, self.rows = np.empty((most, len(names)), np.float32), 0
        # The float64 chunks of each possible counter.
        self._exact: dict[int, list[np.ndarray]] = {column: [] for column in totals}
        self._texts: dict[int, InputError] = {}  # The error for the first cell of text in each column that began empty.

    def add(self, chunk: pd.DataFrame) -> None:
        limits.check_size(self._file, self.rows + len(chunk), len(self._names))
        block = np.empty((len(self._names), len(chunk)), np.float32)
        for column, (name, cells) in enumerate((name, chunk[name]) for name in self._names):
            values, bad = self._frames.numbers.read_channel(cells)
            if bad.any():
                problem = "is not a number. Correct or empty the cell, or use --missing_values or --ignore_columns."
                self._texts.setdefault(column, fault(self._file, cells, bad, problem))
                if not self._may_be_notes or (as_text(self._frames.sample[name]) != "").any():
                    raise self._texts[column]
            if column in self._exact or (not self.rows and _may_count(values)):
                self._exact.setdefault(column, []).append(values)
            with np.errstate(over="ignore"):
                block[column] = values
        block[np.isinf(block)] = np.nan
        self._values[self.rows : self.rows + len(chunk)] = block.T
        self.rows += len(chunk)

    def result(self) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Returns the values [rows, channels], and the float64 values of each possible counter by its position."""
        values = self._values[: self.rows]
        for column, error in self._texts.items():
            if not np.isnan(values[:, column]).all():
                raise error
        if notes := [self._names[column] for column in self._texts]:
            _LOG.info("%s: left out column(s) that hold only a few notes: %s", self._file, listing(notes))
        return values, {column: np.concatenate(chunks) for column, chunks in self._exact.items()}


def _may_count(values: np.ndarray) -> bool:
    """Whether a column may be a counter, because its first values mostly move in one direction.

    Where the rows of several machines take turns, that shows only between rows a fixed distance apart. For large
    values, such distances are tried too.
    """
    first = values[: 10 * _GLANCE]
    first = first[np.isfinite(first)][:_GLANCE]
    if (turns := min(_MOST_TURNS, len(first) // 3) if first.max(initial=0) > _LARGE else 1) >= len(first) or not turns:
        return False
    later = np.lib.stride_tricks.sliding_window_view(first[1:], turns)
    ups, downs = (later > first[: len(later), None]).sum(0), (later < first[: len(later), None]).sum(0)
    return bool((8 * np.minimum(ups, downs) < np.maximum(ups, downs)).any())
