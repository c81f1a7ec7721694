"""Parses the regular stretch at the start of a text table with Arrow, which is several times faster than pandas."""

import concurrent.futures
import io
from collections.abc import Collection, Iterator
from typing import TextIO

import pandas as pd
import pyarrow as pa
import pyarrow.csv

BLOCK_CHARACTERS = 1 << 23


class RegularRows:
    """Parses blocks of lines from a text, for as long as every line has every column and every number is plain.

    After iterating, `lines` is the number of lines parsed, and `rest` is the text after them, or None.
    """

    def __init__(self, text: TextIO, separator: str, decimal: str, width: int, numeric: Collection[int]) -> None:
        self._text, self._untaken, self.lines = text, "", 0
        names = [str(column) for column in range(width)]
        types = {name: pa.float64() if column in numeric else pa.string() for column, name in enumerate(names)}
        self._options = (
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=types, null_values=[""], strings_can_be_null=True, decimal_point=decimal
            ),
        )

    def __iter__(self) -> Iterator[pd.DataFrame]:
        """Yields a table for each block. Its columns are numbered, and its index counts the lines from 0."""
        # A thread parses the next block while the caller uses this one.
        with concurrent.futures.ThreadPoolExecutor(1) as parser:
            pending = parser.submit(self._next_table)
            while (table := pending.result()) is not None:
                pending = parser.submit(self._next_table)
                frame = table.to_pandas(split_blocks=True, use_threads=False).set_axis(range(table.shape[1]), axis=1)
                yield frame.set_axis(pd.RangeIndex(self.lines, self.lines + len(frame)))
                self.lines += len(frame)
        pa.default_memory_pool().release_unused()

    @property
    def rest(self) -> TextIO | None:
        return _Joined(self._untaken, self._text) if self._untaken else None  # type: ignore[return-value]

    def _next_table(self) -> pa.Table | None:
        block = self._text.read(BLOCK_CHARACTERS) + self._text.readline()
        table = self._parsed(block.encode(errors="replace")) if block else None
        self._untaken = block if table is None else ""
        return table

    def _parsed(self, block: bytes) -> pa.Table | None:
        """Returns a block as an Arrow table, or None if it must be left to pandas."""
        # Arrow and pandas treat a space before a quotation mark differently, and a block may end within a quoted cell.
        if b"\0" in block or (b'"' in block and (b' "' in block or block.count(b'"') % 2)):
            return None
        try:  # pandas can use a column in one piece without copying it.
            return pyarrow.csv.read_csv(pa.BufferReader(block), *self._options).combine_chunks()
        except pa.ArrowInvalid:
            return None


class _Joined(io.TextIOBase):
    """A text stream that reads the string `first` and then the stream `then`."""

    def __init__(self, first: str, then: TextIO) -> None:
        self._first, self._then = io.StringIO(first), then

    def read(self, size: int | None = -1, /) -> str:
        return self._first.read(size) or self._then.read(-1 if size is None else size)
