"""Helpers that the readers of recordings share. A recording is read as a table with one row for each sample."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.formats.discovery import File

SOUND_RATE = 1000.0  # A recording with at least this many samples a second is taken for sound or vibration.
_BLOCK_VALUES = 1 << 18  # A block of rows holds about this many values.


def block_rows(channels: int) -> int:
    return max(300, _BLOCK_VALUES // max(channels, 1))


@contextlib.contextmanager
def parsed(file: File, kind: str) -> Iterator[Path]:
    """Yields the path of a recording, and turns any error in the block into an InputError that names the file."""
    if file.compressed:
        raise InputError(f"{file.name} is compressed. Unpack it, or put it in a zip archive.")
    try:
        yield file.path
    except InputError:
        raise
    except Exception as error:  # The libraries check little, so damage shows as any kind of error.
        cause = str(getattr(error, "error_string", None) or error).partition("\n")[0][:200].rstrip(".")
        raise InputError(
            f"Cannot read {file.name} as {kind}: {cause or type(error).__name__}. It may be damaged; export it again."
        ) from error


class Signal:
    """One channel as a stream of blocks. `pace` is the number of its samples in each row of the table."""

    def __init__(self, blocks: Iterator[np.ndarray], pace: float) -> None:
        self._blocks, self._pace = blocks, pace
        self._held: np.ndarray = np.empty(0, np.float32)
        self._first = 0  # The number of the first held sample.

    def rows(self, start: int, stop: int) -> pd.Series:
        """Returns the next rows. A slow channel repeats each sample, and a short one is missing after its end."""
        wanted = (np.arange(start, stop) * self._pace + 1e-6).astype(np.int64)
        pieces = [held] if len(held := self._held[wanted[0] - self._first :]) else []
        self._first, count = int(wanted[0]), len(held)
        while count <= wanted[-1] - self._first and (block := next(self._blocks, None)) is not None:
            pieces.append(block)
            count += len(block)
        self._held = np.concatenate(pieces) if len(pieces) > 1 else pieces[0] if pieces else held
        places = wanted - self._first
        return pd.Series(self._held[places[places < count]])


def side_by_side(signals: Mapping[str, Signal], rows: int) -> Iterator[pd.DataFrame]:
    """Yields the signals as the columns of one table with `rows` rows, block by block."""
    for start in range(0, rows, step := block_rows(len(signals))):
        stop = min(start + step, rows)
        yield pd.DataFrame({name: one.rows(start, stop) for name, one in signals.items()}, pd.RangeIndex(stop - start))
