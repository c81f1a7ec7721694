"""The sizes beyond which input is refused before it is read."""

import contextlib
import contextvars
from collections.abc import Iterator

from wetas_jax.base.errors import InputError

MAX_VALUES = 2_000_000_000  # Rows x channels, over all files: 8 GB as float32.
MAX_CHANNELS = 4096
MAX_WINDOW = 100_000
MAX_FRAME_SAMPLES = 1 << 18  # In one log-mel frame.
MAX_LINE_BYTES = 1 << 20
MAX_WORKBOOK_CELLS = 10_000_000  # Of one sheet. Workbooks and JSON are parsed whole, at many times their size.
MAX_WORKBOOK_BYTES = 512 << 20  # Unpacked.
MAX_JSON_BYTES = 128 << 20
MAX_UNPACKED_BYTES = 64 << 30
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
    if channels > MAX_CHANNELS:
        raise InputError(
            f"{name} has {channels:,} columns, and the limit is {MAX_CHANNELS:,}. "
            "Rows must be time and columns channels; transpose it or keep fewer columns."
        )
    if rows * channels > MAX_VALUES and _IS_READ_WHOLE.get():
        raise InputError(
            f"{name} holds about {rows:,} rows of {channels} columns, and the limit is {MAX_VALUES:,} values. "
            "Downsample it, or work on one part at a time."
        )
