"""Reads CSV and its relatives in chunks, after finding the separator and the header."""

import concurrent.futures
import io
import logging
import re
from collections.abc import Collection, Iterator
from typing import TextIO

import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import as_text, is_value
from wetas_jax.data.formats import encoding
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import CHUNK_CELLS
from wetas_jax.data.formats.header import ANNOTATION, SAMPLE_ROWS, read_top
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
# A row whose first cell matches this is an annotation, a comment or a total, and is not data.
_NOTE = ANNOTATION + r"|# |(?i:(?:grand )?total|sum|summe|gesamt):?$"
BLOCK_CHARACTERS = 1 << 23


class Delimited:
    """A text table, such as a CSV file, with the interface `Frames`.

    `sample` holds its first rows as text, indexed by line number. `skipped` is the number of lines before the data.
    """

    origin = None

    def __init__(self, file: File, dialect: Dialect, *, may_repeat: bool = False) -> None:
        """With `may_repeat`, columns of the same name are numbered, and are not an error."""
        self._file, self._dialect = file, dialect
        with file.open() as stream:
            head = stream.read(2 * limits.MAX_LINE_BYTES)
        known = encoding.declared(head, file, dialect.encoding)
        self._refuse_if_too_large(head, known)
        self.encoding, self.most_rows = encoding.survey(file, known)
        lines = list(io.StringIO(head.decode(self.encoding, "replace").lstrip("\ufeff"), newline=None))
        whole = lines if len(head) < 2 * limits.MAX_LINE_BYTES else lines[:-1]
        self.separator, self.has_header, self.skipped, self.heading, self.sample = read_top(
            file.name, whole, may_repeat
        )
        self.columns = list(self.sample.columns)
        self.numbers = Numbers.of(file.name, dialect)

    def chunks(self, as_strings: set[str], channels: list[str]) -> Iterator[pd.DataFrame]:
        """Yields the data rows in chunks. Columns that are not in `as_strings` are parsed as numbers where possible."""
        self._settle_decimal_mark(channels)
        with encoding.opened(self._file, self.encoding, self._dialect.encoding) as text:
            for _ in range(self.skipped):
                text.readline()
            yield from self._parse(text, as_strings)

    def _parse(self, text: TextIO, as_strings: set[str]) -> Iterator[pd.DataFrame]:
        """Yields the chunks of the text.

        Arrow parses a long file up to its first irregular block, and pandas the rest.
        """
        width, skipped = len(self.columns), self.skipped
        decimal = "," if self.numbers.decimal == "," and self.separator != "," else "."
        if self.most_rows > SAMPLE_ROWS and self.separator in "\t;|,":
            plain = re.compile(rf"[-+\d{decimal}eE]*")
            samples = enumerate(self.sample[:20].items())
            numeric = {i for i, (name, cells) in samples if name not in as_strings and all(map(plain.fullmatch, cells))}
            regular = RegularRows(text, self.separator, decimal, width, numeric)
            yield from (self._data_rows(chunk, skipped) for chunk in regular)
            if (rest := regular.rest) is None:
                return
            text, skipped = rest, skipped + regular.lines
        try:
            reader = pd.read_csv(
                text,
                sep=r"\s+" if self.separator == " " else self.separator,
                header=None,
                names=range(width + 1),  # The extra column catches a row that is too long.
                dtype={i: "string" for i, name in enumerate(self.columns) if name in as_strings},
                decimal=decimal,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
                chunksize=max(SAMPLE_ROWS, CHUNK_CELLS // width),
            )
            for chunk in reader:
                yield self._data_rows(chunk, skipped)
        except pd.errors.ParserError as error:
            if line := re.search(r"fields in line (\d+)", str(error)):
                raise self._too_long(int(line[1]) + skipped) from error
            start = re.search(r"row (\d+)", str(error))
            where = f", line {int(start[1]) + skipped + 1}" if start else ""
            raise InputError(
                f"{self._file.name}{where}: a quotation mark is never closed. Close or remove it."
            ) from error

    def _data_rows(self, chunk: pd.DataFrame, skipped: int) -> pd.DataFrame:
        """Returns a chunk without blank rows, comments, totals, footers and repeats of the header."""
        # If the first row has too many cells, pandas makes an index of the extra ones.
        if not isinstance(chunk.index, pd.RangeIndex):
            raise self._too_long(skipped + 1)
        chunk.index = (chunk.index + skipped + 1).rename("line")
        surplus = chunk.pop(len(self.columns)) if chunk.shape[1] > len(self.columns) else pd.Series()
        chunk.columns = pd.Index(self.columns)
        if not len(surplus) and self._holds_only_data(chunk):
            return chunk
        filled = chunk.notna().to_numpy()
        keep = filled.any(1)
        if not pd.api.types.is_numeric_dtype(first := chunk.iloc[:, 0]):
            first = first.astype("string").fillna("").str.strip()
            keep &= ~((first == self.columns[0]) | first.str.match(_NOTE)).to_numpy(bool)
            for index in (keep & ~filled[:, 1:].any(1)).nonzero()[0] if len(self.columns) > 1 else ():
                keep[index] = is_value(first.iloc[index])
            if (notes := filled.any(1) & ~keep & (first != "").to_numpy(bool)).any():
                _LOG.info(
                    "%s: skipped %d line(s) of text, of which the first is line %d",
                    self._file.name,
                    notes.sum(),
                    chunk.index[notes][0],
                )
        if self.has_header and self.columns[0].startswith("Unnamed: ") and len(self.columns) > 1:
            keep &= (chunk.iloc[:, 1] != self.columns[1]).to_numpy(bool, na_value=True)
        if surplus.notna().any() and (long := keep & (as_text(surplus) != "").to_numpy(bool)).any():
            raise self._too_long(chunk.index[long][0])
        return chunk if keep.all() else chunk[keep]

    def _holds_only_data(self, chunk: pd.DataFrame) -> bool:
        """Whether a quick test shows that a chunk has no rows to drop. False means that the full test is needed.

        It passes where the first column is numeric, or where every row begins with a digit and has a last cell, as in
        most long logs.
        """
        first = chunk.iloc[:, 0]
        if self.columns[0][:1].isdigit() or self.columns[0].startswith("Unnamed: ") or first.hasnans:
            return False
        if isinstance(first.dtype, pd.StringDtype):
            ends = pyarrow.compute.min_max(pa.array(first)).as_py()
            return (
                (ends["min"] or "") >= "0"
                and ends["max"] < ":"
                and len(self.columns) > 1
                and not chunk.iloc[:, -1].hasnans
            )
        return pd.api.types.is_numeric_dtype(first)

    def _too_long(self, line: int) -> InputError:
        return InputError(
            f"{self._file.name}, line {line}: there are more cells than the {len(self.columns)} columns. "
            f"Put quotation marks around a cell that contains {self.separator!r}."
        )

    def _settle_decimal_mark(self, channels: list[str]) -> None:
        """Learns the decimal mark from the sample, and raises an error if a point may be a thousands separator."""
        if not channels:
            return
        self.numbers.learn(as_text(pd.Series(self.sample[channels].to_numpy().ravel()[:20_000])))
        for name in channels if self.numbers.decimal is None and self.separator == ";" else ():
            # A German spreadsheet writes the whole numbers 987 and 1234 as 987 and 1.234.
            dotted = self.sample[name].str.fullmatch(r"-?\d{1,3}\.\d{3}")
            if dotted.any() and self.sample[name].str.fullmatch(r"-?\d{3}").any():
                self.numbers.settle(self.sample[name], dotted)

    def _refuse_if_too_large(self, head: bytes, known: str | None) -> None:
        lines = head.decode(known or "latin-1", "replace").splitlines() or [""]
        if max(map(len, lines)) > limits.MAX_LINE_BYTES // 2 and len(head) > limits.MAX_LINE_BYTES:
            raise InputError(
                f"{self._file.name} has a line of over half a million characters. Each row must be one time, so "
                "transpose the table if its rows are channels."
            )
        columns = 1 + max(min(line.count(mark) for line in lines[-20:-1] or lines) for mark in "\t;,|")
        limits.check_size(self._file.name, self._file.size * len(lines) // max(len(head), 1), columns)


class RegularRows:
    """Parses blocks of lines from a text, for as long as every line has every column and every number is plain.

    It uses Arrow, which is several times faster than pandas. After iterating, `lines` is the number of lines parsed,
    and `rest` is the text after them, or None.
    """

    def __init__(self, text: TextIO, separator: str, decimal: str, width: int, numeric: Collection[int]) -> None:
        self._text, self._untaken, self.lines = text, "", 0
        names = [str(column) for column in range(width)]
        types = {name: pa.float64() if column in numeric else pa.string() for column, name in enumerate(names)}
        self._options = (
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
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
        # Arrow divides its work more slowly if it must heed quotes, but without that it would cut a quoted cell in two.
        self._options[1].newlines_in_values = b'"' in block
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
