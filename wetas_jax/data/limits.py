"""The sizes beyond which input is refused before it is read."""

import contextlib
import contextvars
from collections.abc import Iterator

from wetas_jax.base.errors import InputError

MAX_VALUES = 2_000_000_000  # Rows x channels, over all files: 8 GB as float32.
MAX_CHANNELS = 4096
MAX_WINDOW = 100_000  # Rows in one window.
MAX_FRAME_SAMPLES = 1 << 18  # Samples in one log-mel frame.
MAX_LINE_BYTES = 1 << 20
# Cells in one sheet. Workbooks and JSON are parsed whole, which takes many times their size in memory.
MAX_WORKBOOK_CELLS = 10_000_000
MAX_WORKBOOK_BYTES = 512 << 20  # The size of a workbook once it is unpacked.
MAX_JSON_BYTES = 128 << 20
MAX_UNPACKED_BYTES = 64 << 30  # The size of an unpacked archive, or of the data on standard input.
_IS_READ_WHOLE = contextvars.ContextVar("is_read_whole", default=True)


@contextlib.contextmanager
def any_length() -> Iterator[None]:
    """Lifts the limit on the number of values, to open a file of which only a part will be in memory at a time."""
    token = _IS_READ_WHOLE.set(False)
    try:
        yield
    finally:
        _IS_READ_WHOLE.reset(token)


def check_size(name: str, rows: int, channels: int) -> None:
    """Raises an InputError if a table has too many columns or too many values."""
    if channels > MAX_CHANNELS:
        raise InputError(
            f"{name} has {channels:,} columns, and the limit is {MAX_CHANNELS:,}. "
            "Each row must be one time and each column one channel; transpose it or keep fewer columns."
        )
    if rows * channels > MAX_VALUES and _IS_READ_WHOLE.get():
        raise InputError(
            f"{name} holds about {rows:,} rows of {channels} columns, and the limit is {MAX_VALUES:,} values. "
            "Downsample it, or work on one part at a time."
        )
