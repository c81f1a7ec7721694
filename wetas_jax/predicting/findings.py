"""Keeps the results of `predict` in a temporary file, so that nothing is written before all input has been read."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.runs.segment_table import PointScores

_IN_MEMORY = 1 << 20  # A spool of up to this many bytes needs no file.


class Findings(NamedTuple):
    """The result for one file or for several. Its two functions give the pieces in the order of the output."""

    segment_count: int
    series_count: int
    timed: bool  # Whether any of the series has times.
    is_doubtful: bool  # Whether a channel is dead, or lies far from all training data.
    segments: Callable[[], Iterator[pd.DataFrame]]
    scores: Callable[[], Iterator[PointScores]]


class Spool:
    """Stores objects in a file without a name, which only this process can read."""

    def __enter__(self) -> Self:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, prefix="wetas-")
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def put(self, value: Any) -> int:
        """Stores a value, and returns the offset from which `get` reads it."""
        try:
            place = self._file.seek(0, 2)
            pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"Cannot keep the results in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to another folder."
            ) from error
        return place

    def get(self, place: int) -> Any:
        self._file.seek(place)
        return pickle.load(self._file)
