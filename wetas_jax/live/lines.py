"""Turns the bytes of a text table into rows as they come. A line counts only once it has ended."""

import codecs
import contextlib
import csv
import dataclasses
import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.text import is_value
from wetas_jax.data.formats import encoding
from wetas_jax.data.formats.delimited import Delimited
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.source import Dialect

_LONGEST_HEADER = 300  # The first row of values must come within this many lines.


class Layout(NamedTuple):
    encoding: str
    separator: str | None  # It is None if each line is a JSON object.
    columns: list[str]
    has_header: bool


class Lines(NamedTuple):
    """The rows parsed from some lines. A line that does not fit the columns goes into `broken` instead of `rows`."""

    rows: pd.DataFrame
    broken: dict[int, str]  # The text of each such line, by its position among the good and the broken rows together.


class Text:
    def __init__(self, name: str, dialect: Dialect, layout: Layout | None, *, is_at_start: bool) -> None:
        """`layout` is the layout of an earlier file, if any. A new file without a header keeps that layout."""
        self._name, self._dialect, self.layout, self._is_at_start = name, dialect, layout, is_at_start
        self.unused = b""

    def add(self, data: bytes, *, is_last: bool) -> Lines | None:
        """Returns the rows of the lines that have ended. With `is_last`, what comes next is a new file."""
        self.unused += data
        codec = self.layout.encoding if self.layout and not self._is_at_start else self._encoding()
        marks = [mark for mark in ("\n".encode(codec), "\r".encode(codec)) if mark in self.unused]
        end = len(self.unused) if is_last else max((self.unused.rfind(one) + len(one) for one in marks), default=0)
        if len(self.unused) - end > limits.MAX_LINE_BYTES:
            raise InputError(f"{self._name} has a line that is longer than the limit. Each line must be one row.")
        lines = list(io.StringIO(self.unused[:end].decode(codec, "replace").lstrip("\ufeff"), newline=None))
        skipped = self._find_layout(lines, codec) if self._is_at_start else 0
        if skipped is not None or is_last:
            self.unused, self._is_at_start = self.unused[end:], is_last
        data_lines = [line.rstrip("\n") for line in lines[skipped:] if line.strip(" \t\n\0") and line[:2] != "# "]
        return self._rows(data_lines) if skipped is not None and data_lines else None

    def _encoding(self) -> str:
        """Returns the text's encoding, as the name of a codec that writes no byte-order mark."""
        file = File(self._name, Path(self._name), self.unused)
        found = encoding.survey(file, encoding.declared(self.unused, file, self._dialect.encoding)).encoding
        if (name := codecs.lookup(found).name) in ("utf-16", "utf-32"):
            return name + ("-le" if self.unused.startswith(b"\xff\xfe") else "-be")
        return name.removesuffix("-sig")

    def _find_layout(self, lines: list[str], codec: str) -> int | None:
        """Returns the number of lines before the data, or None while there is no row of data yet."""
        if not (head := "".join(lines[:_LONGEST_HEADER])).strip():
            return None
        if head.lstrip().startswith("{"):
            self.layout = Layout(codec, None, [], has_header=True)
            return 0
        file = File(self._name, Path("text"), head.encode(errors="replace"))
        table = Delimited(file, dataclasses.replace(self._dialect, encoding="utf-8"))
        if not any(is_value(cell) and cell for cell in table.sample[:20].to_numpy().ravel()):
            if len(lines) >= _LONGEST_HEADER:
                raise InputError(f"{self._name} has no row of values in its first {_LONGEST_HEADER} lines.")
            return None
        if table.has_header or not self.layout:
            self.layout = Layout(codec, table.separator, table.columns, table.has_header)
        return table.skipped

    def _rows(self, lines: list[str]) -> Lines:
        assert self.layout is not None
        _, separator, columns, has_header = self.layout
        if separator is None:
            records = [_record(line) for line in lines]
            broken = {place: lines[place] for place, one in enumerate(records) if one is None}
            return Lines(pd.DataFrame([one for one in records if one is not None]), broken)
        # A header may come again, as when a logger restarts.
        split = [(line, cells) for line in lines if (cells := _cells(line, separator))[: len(columns)] != columns]
        fits = [len(cells) >= len(columns) and not any(cells[len(columns) :]) for _, cells in split]
        table = np.array([cells[: len(columns)] for (_, cells), fit in zip(split, fits, strict=True) if fit], object)
        typed = [self._typed(cells) for cells in table.reshape(-1, len(columns)).T]
        frame = pd.DataFrame(dict(zip(columns, typed, strict=True)))
        frame = frame if has_header else frame.set_axis(range(len(columns)), axis=1)
        return Lines(frame, {place: split[place][0] for place, fit in enumerate(fits) if not fit})

    def _typed(self, cells: np.ndarray) -> Any:
        """Returns a column as floats if it holds plain decimals, and otherwise as text.

        Whatever might be a name, a date or a number with grouped digits stays text.
        """
        if self.layout and self.layout.separator != ";" and self._dialect.decimal != "," and "." in "".join(cells[:50]):
            with contextlib.suppress(ValueError):
                return np.where(cells == "", "nan", cells).astype(np.float64)
        return pd.array(cells, "string")


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
    try:
        return [
            cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return []


def _record(line: str) -> dict[str, Any] | None:
    try:
        return record if isinstance(record := json.loads(line), dict) else None
    except (ValueError, RecursionError):
        return None
