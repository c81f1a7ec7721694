"""Reads CSV and its relatives in chunks, after finding the separator and the header."""

import collections
import csv
import io
import logging
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TextIO

import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.files import encoding
from wetas_jax.data.files.cells import MISSING, Numbers, as_text, is_value, tidy_name
from wetas_jax.data.files.discovery import File
from wetas_jax.data.files.regular import RegularRows
from wetas_jax.data.series import numbered_columns
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_SAMPLE_ROWS = 300
CHUNK_CELLS = 1 << 21
_NOTE = r"# |(?i:(?:grand )?total|sum|summe|gesamt):?$"
_UNIT = re.compile(r"|[\[(].*[\])]|\W.?|-|s|ms|k?pa|m?bar|psi|rpm|k?hz|k?w|m?[av]|[ck]|[mck]?m|\w+/\w+", re.IGNORECASE)


class Row(NamedTuple):
    last_line: int
    cells: list[str]


class Delimited:
    """A text table. `sample` is its first rows as text; indices are line numbers."""

    def __init__(self, file: File, dialect: Dialect) -> None:
        self._file = file
        with file.open() as stream:
            head = stream.read(2 * limits.MAX_LINE_BYTES)
        known = encoding.declared(head, file, dialect.encoding)
        self._refuse_if_too_large(head, known)
        self._encoding, self.most_rows = encoding.survey(file, known)
        lines = list(io.StringIO(head.decode(self._encoding, "replace").lstrip("\ufeff"), newline=None))
        whole = lines if len(head) < 2 * limits.MAX_LINE_BYTES else lines[:-1]
        self._separator, rows = _split(file, whole)
        header, self._skipped = _find_header(rows)
        self.has_header = header is not None
        data = [row for row in rows if row.last_line > self._skipped]
        names = header.cells if header else numbered_columns(max(_typical_width(data), len(data[0].cells)))
        self.columns = _column_names(file, list(names))
        width = len(self.columns)
        cells = [(row.cells + [""] * width)[:width] for row in data]
        self.sample = pd.DataFrame(cells, pd.Index([row.last_line for row in data], name="line"), self.columns)
        self.numbers = Numbers(file.name, dialect.decimal)

    def chunks(self, as_strings: set[str], channels: list[str]) -> Iterator[pd.DataFrame]:
        """The data rows. Columns that are not named in `as_strings` are parsed as numbers where they can be."""
        self._settle_decimal_mark(channels)
        with self._file.open() as stream:
            text = io.TextIOWrapper(stream, self._encoding, errors="replace")
            try:
                for _ in range(self._skipped):
                    text.readline()
                yield from self._parse(text, as_strings)
            except UnicodeError as error:
                raise InputError(f"{self._file.name} is not valid {self._encoding}. Pass its --encoding.") from error

    def _parse(self, text: TextIO, as_strings: set[str]) -> Iterator[pd.DataFrame]:
        """Arrow takes a long file as far as it is regular, and pandas the rest."""
        width, skipped = len(self.columns), self._skipped
        decimal = "," if self.numbers.decimal == "," and self._separator != "," else "."
        if self.most_rows > _SAMPLE_ROWS and self._separator in "\t;|,":
            plain = re.compile(rf"[-+\d{decimal}eE]*")
            samples = enumerate(self.sample[:20].items())
            numeric = {i for i, (name, cells) in samples if name not in as_strings and all(map(plain.fullmatch, cells))}
            regular = RegularRows(text, self._separator, decimal, width, numeric)
            yield from (self._data_rows(chunk, skipped) for chunk in regular)
            if (rest := regular.rest) is None:
                return
            text, skipped = rest, skipped + regular.lines
        try:
            reader = pd.read_csv(
                text,
                sep=r"\s+" if self._separator == " " else self._separator,
                header=None,
                names=range(width + 1),  # The extra column catches a row that is too long.
                dtype={i: "string" for i, name in enumerate(self.columns) if name in as_strings},
                decimal=decimal,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
                chunksize=max(_SAMPLE_ROWS, CHUNK_CELLS // width),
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
        """Without blank rows, comments, totals, footers and repeats of the header."""
        if not isinstance(chunk.index, pd.RangeIndex):  # pandas takes the surplus of a first row as an index.
            raise self._too_long(skipped + 1)
        chunk.index = (chunk.index + skipped + 1).rename("line")
        surplus = chunk.pop(len(self.columns)) if chunk.shape[1] > len(self.columns) else pd.Series()
        chunk.columns = pd.Index(self.columns)
        filled = chunk.notna().to_numpy()
        keep = filled.any(1)
        if not pd.api.types.is_numeric_dtype(first := chunk.iloc[:, 0]):
            first = first.astype("string").fillna("").str.strip()
            keep &= ~((first == self.columns[0]) | first.str.match(_NOTE)).to_numpy(bool)
            for index in (keep & ~filled[:, 1:].any(1)).nonzero()[0] if len(self.columns) > 1 else ():
                keep[index] = is_value(first.iloc[index])
            if (notes := filled.any(1) & ~keep & (first != "").to_numpy(bool)).any():
                _LOG.info(
                    "%s: skipped %d line(s) of text, first line %d",
                    self._file.name,
                    notes.sum(),
                    chunk.index[notes][0],
                )
        if surplus.notna().any() and (long := keep & (as_text(surplus) != "").to_numpy(bool)).any():
            raise self._too_long(chunk.index[long][0])
        return chunk if keep.all() else chunk[keep]

    def _too_long(self, line: int) -> InputError:
        return InputError(
            f"{self._file.name}, line {line}: there are more cells than the {len(self.columns)} columns. "
            f"Put quotation marks around a cell that contains {self._separator!r}."
        )

    def _settle_decimal_mark(self, channels: list[str]) -> None:
        if not channels:
            return
        self.numbers.learn(as_text(pd.Series(self.sample[channels].to_numpy().ravel()[:20_000])))
        for name in channels if self.numbers.decimal is None and self._separator == ";" else ():
            # 987 beside 1.234 is how a German spreadsheet writes whole numbers.
            dotted = self.sample[name].str.fullmatch(r"-?\d{1,3}\.\d{3}")
            if dotted.any() and self.sample[name].str.fullmatch(r"-?\d{3}").any():
                raise self.numbers.ambiguous(self.sample[name], dotted)

    def _refuse_if_too_large(self, head: bytes, known: str | None) -> None:
        lines = head.decode(known or "latin-1", "replace").splitlines() or [""]
        if max(map(len, lines)) > limits.MAX_LINE_BYTES // 2 and len(head) > limits.MAX_LINE_BYTES:
            raise InputError(f"{self._file.name} has a line of over half a million characters. Rows must be time.")
        columns = 1 + max(min(line.count(mark) for line in lines[-20:-1] or lines) for mark in "\t;,|")
        limits.check_size(self._file.name, self._file.path.stat().st_size * len(lines) // max(len(head), 1), columns)


def _split(file: File, lines: list[str]) -> tuple[str, list[Row]]:
    """The separator that divides the most rows evenly into values, and the rows that are not blank."""

    def _rows(separator: str) -> list[Row]:
        source = (line.strip() for line in lines) if separator == " " else lines
        reader, rows = csv.reader(source, delimiter=separator, skipinitialspace=True), list[Row]()
        try:
            for cells in reader:
                if any(cell.strip(" \t\u00a0\0\x1a") for cell in cells):
                    rows.append(Row(reader.line_num, [cell.strip() for cell in cells]))
                if len(rows) == _SAMPLE_ROWS or len(rows) * len(cells) > 50_000:
                    break
        except csv.Error:  # An unclosed quotation mark, which the full read reports with its line.
            pass
        return rows

    def _even(rows: list[Row]) -> bool:
        width = _typical_width(rows)
        return width > 1 and sum(len(row.cells) >= width for row in rows) >= 0.5 * len(rows)

    if not (whole := _rows("\x1f")):
        raise InputError(f"{file.name} is empty.")
    for separator in "\t;|, ":
        if separator == " " and all(is_value(row.cells[0]) and ":" in row.cells[0] for row in whole[1:]):
            break  # One column of dates with times.
        if _even(rows := _rows(separator)) and any(is_value(cell) for row in rows for cell in row.cells):
            # One name over rows such as 1,5 is a single column with decimal commas.
            if separator in ", " and len(rows[0].cells) == 1 and all(is_value(row.cells[0]) for row in whole[1:]):
                break
            return separator, rows
    return next(((mark, rows) for mark in "\t;," if _even(rows := _rows(mark))), ("\x1f", whole))


def _typical_width(rows: list[Row]) -> int:
    counts = collections.Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _find_header(rows: list[Row]) -> tuple[Row | None, int]:
    """The header, and how many lines come before the data. Titles may stand above it and units below."""
    body = [row.cells for row in rows[len(rows) // 2 :][-40:]]

    def _mostly(test: Callable[[str], bool], column: int) -> bool:
        return 2 * sum(column < len(cells) and test(cells[column]) for cells in body) >= len(body)

    def _is_name(cell: str) -> bool:
        return cell.lower() not in MISSING and not is_value(cell)

    valued = [column for column in range(max(map(len, body))) if _mostly(is_value, column)]

    def _count(test: Callable[[str], bool], row: Row) -> int:
        return sum(column < len(row.cells) and test(row.cells[column]) for column in valued)

    def _is_data(row: Row) -> bool:
        positions = [cell for cell in row.cells if cell]
        counts_up = len(positions) > 2 and positions == [str(i) for i in range(len(positions))]
        return _count(is_value, row) > 0 and not _count(_is_name, row) and not (counts_up and row is rows[0])

    leading = rows[: next((i for i, row in enumerate(rows) if _is_data(row)), 1)]
    if not leading:
        return None, rows[0].last_line - 1
    units = [row for row in leading[1:] if sum(bool(_UNIT.fullmatch(cell)) for cell in row.cells) > len(row.cells) / 2]
    filled = {row.last_line: (_count(bool, row), _count(_is_name, row)) for row in leading}
    header = max(
        reversed(leading),
        key=lambda row: (filled[row.last_line][0] + (row not in units) * 1.5, filled[row.last_line][1]),
    )
    if _count(bool, header) * 2 < len(valued):  # Only a title.
        return None, leading[-1].last_line
    below = [row for row in units if row.last_line > header.last_line and not _count(is_value, row)]
    return header, (below or [header])[-1].last_line


def _column_names(file: File, cells: list[str]) -> list[str]:
    limits.check_size(file.name, 0, len(cells))
    cells[0] = cells[0].removeprefix("# ")
    return unique_names(file.name, [tidy_name(cell) or f"Unnamed: {i}" for i, cell in enumerate(cells)])


def unique_names(file: str, names: list[str]) -> list[str]:
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise InputError(f"{file} has more than one column named {repeated[0]!r}. Rename one of them.")
    return names
