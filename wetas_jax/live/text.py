"""Turns the bytes of a text table into rows as they come. A row counts only once its last line has ended."""

import codecs
import contextlib
import csv
import dataclasses
import functools
import io
import itertools
import json
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import is_value
from wetas_jax.data.formats import encoding
from wetas_jax.data.formats.delimited import _NOTE, Delimited, RegularRows
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.source import Dialect

_LONGEST_HEADER = 300  # The first row of values must come within this many lines.
_LONGEST_ROW = 100  # A quotation mark that is still open after this many lines is taken for a mistake.
_JUDGED = 4096  # The encoding is told from the lines within this many first bytes.
_FEW_ROWS = 64  # Up to this many rows, looking at each is quicker than setting up the reading of a file.
Part: TypeAlias = pd.DataFrame | str  # Some consecutive rows, or the text of one row that does not fit the columns.


class TextFormat(NamedTuple):
    encoding: str  # It is "ascii" for as long as the text leaves the encoding open.
    separator: str | None  # It is None if each line is a JSON object.
    columns: tuple[str, ...]
    has_header: bool


class Text:
    def __init__(
        self, name: str, dialect: Dialect, channels: Sequence[str], earlier: TextFormat | None, *, is_at_start: bool
    ) -> None:
        """`earlier` is the format of an earlier file, if any. A new file without a header keeps that format."""
        self._name, self._dialect, self._is_at_start = name, dialect, is_at_start
        self.format, self.unused = earlier, b""
        self._table = functools.lru_cache(4)(lambda form: _Continued(name, dialect, form, channels))

    def add(self, data: bytes, *, is_last: bool) -> list[Part]:
        """Returns the rows that have ended. With `is_last`, what comes next is a new file."""
        self.unused += data
        codec = self.format.encoding if self.format and not self._is_at_start else self._encoding()
        end = len(self.unused) if is_last else _line_start(self.unused, len(self.unused), codec)
        if codec == "ascii" and not self.unused[:end].isascii():
            codec = self._late_encoding(self.unused[:end])
        if len(self.unused) - end > limits.MAX_LINE_BYTES:
            if self._is_at_start:
                raise InputError(f"{self._name} has a line that is longer than the limit. Each line must be one row.")
            self.unused = self.unused[:end]
            return [*self.add(b"", is_last=False), "A line that is longer than the limit"]
        lines = list(io.StringIO(self.unused[:end].decode(codec, "replace").lstrip("\ufeff"), newline=""))
        if (skipped := self._find_format(lines, codec) if self._is_at_start else 0) is None:
            self.unused = b"" if is_last else self.unused
            return []
        assert self.format is not None
        if self.format.separator is None:
            parts, waiting = _json_parts(lines[skipped:]), ""
        else:
            parts, waiting = self._delimited(self.format, lines[skipped:], is_last=is_last)
        for _ in range(waiting.count("\n") + waiting.count("\r")):
            end = _line_start(self.unused, end - 1, codec)
        self.unused, self._is_at_start = self.unused[end:], is_last
        return parts

    def _delimited(self, form: TextFormat, lines: list[str], *, is_last: bool) -> tuple[list[Part], str]:
        """A logger that starts again may write another header into the same file. That applies from there on."""
        parts, first, names = list[Part](), 0, {name for name in form.columns if name and form.has_header}
        pattern = re.compile("|".join(map(re.escape, names)) or "(?!)")
        for place, line in enumerate(lines) if pattern.search("".join(lines)) else ():
            if len(set(pattern.findall(line))) * 2 >= len(names):
                cells = tuple(
                    cell.strip(' \t\r\n"\ufeff') for cell in next(_records([line], form.separator or "", True))[1] or ()
                )
                if (
                    cells != form.columns
                    and len(names & {*cells}) * 2 >= len(names)
                    and not any(map(is_value, filter(None, cells)))
                ):
                    parts += self._table(form).parts(lines[first:place], is_last=True)[0]
                    self.format = form = form._replace(columns=cells)
                    first = place + 1
        last, waiting = self._table(form).parts(lines[first:], is_last=is_last)
        return parts + last, waiting

    def _encoding(self) -> str:
        """Returns the text's encoding, as the name of a codec that writes no byte-order mark."""
        # Only whole lines are judged, since the bytes so far may end within a character. Only the first ones are, so
        # that a damaged row in the history costs no more than it would have when it was written.
        end = _line_start(self.unused, _JUDGED, "ascii") or _line_start(self.unused, len(self.unused), "ascii")
        head = self.unused[:end]
        head = head[: len(head) // 4 * 4] if b"\0" in head else head
        found = encoding.declared(head, File(self._name, Path(self._name)), self._dialect.encoding) or "ascii"
        if (name := codecs.lookup(found).name) in ("utf-16", "utf-32"):
            return name + ("-le" if self.unused.startswith(b"\xff\xfe") else "-be")
        return name.removesuffix("-sig")

    def _late_encoding(self, lines: bytes) -> str:
        """Returns the encoding of the first lines that are not ASCII, and keeps it. Damaged lines settle nothing."""
        with contextlib.suppress(InputError):
            found = encoding.declared(lines + b"\n", File(self._name, Path(self._name)), self._dialect.encoding)
            if found and (self._dialect.encoding or found in ("utf-8", "cp1252")):
                self.format = self.format and self.format._replace(encoding=found)
                return found
        return "utf-8"

    def _find_format(self, lines: list[str], codec: str) -> int | None:
        """Returns the number of lines before the data, or None while there is no row of data yet."""
        if not (head := "".join(lines[:_LONGEST_HEADER])).strip():
            return None
        if head.lstrip().startswith("{"):
            self.format = TextFormat(codec, None, (), has_header=True)
            return 0
        file = File(self._name, Path("text"), head.encode(errors="replace"))
        table = Delimited(file, dataclasses.replace(self._dialect, encoding="utf-8"))
        if not any(is_value(cell) and cell for cell in table.sample[:20].to_numpy().ravel()):
            if len(lines) >= _LONGEST_HEADER:
                raise InputError(f"{self._name} has no row of values in its first {_LONGEST_HEADER} lines.")
            return None
        if table.has_header or not self.format:
            self.format = TextFormat(codec, table.separator, tuple(table.columns), table.has_header)
        return table.skipped


class _Continued(Delimited):
    """Later lines of a table whose header has been read. A row for which a file would be refused is only set aside."""

    def __init__(self, name: str, dialect: Dialect, form: TextFormat, channels: Sequence[str]) -> None:
        assert form.separator is not None
        self.separator, self.columns, self.has_header = form.separator, list(form.columns), form.has_header
        self._file, self.numbers = File(name, Path(name)), Numbers.of(name, dialect)
        # The table has no end, and so counts as a long one, whose regular rows go to the quicker parser.
        self.skipped, self.most_rows, self.sample = 0, sys.maxsize, pd.DataFrame(columns=self.columns)
        # Whatever might be a name, a date or a number with grouped digits stays text, for the stream's reader to judge.
        plain = () if self.separator == ";" or dialect.decimal == "," else channels
        self._text = set(self.columns) - {*plain, *(find_name(name, self.columns) for name in plain)}
        self._regular = _FewRows(form, self._text) if self.separator in "\t;|," else None

    def parts(self, lines: list[str], *, is_last: bool) -> tuple[list[Part], str]:
        """Returns the rows in these lines, and the last lines if they end within a quoted cell."""
        rows, waiting = self._rows(lines, is_last)
        parts: list[Part] = []
        for fits, group in itertools.groupby(rows, key=lambda row: row[1]):
            texts = [text for text, _ in group]
            parts += self._parsed(texts) if fits else texts
        return parts, waiting

    def _rows(self, lines: list[str], is_last: bool) -> tuple[list[tuple[str, bool]], str]:
        """Returns the text of each row with whether it fits the columns, and the lines of a row that has not ended."""
        rows, width, separator = list[tuple[str, bool]](), len(self.columns), self.separator
        for text, cells in _records(lines, separator, is_last):
            if cells is None:
                return rows, text
            if text.strip(" \t\r\n\0") and text[:2] != "# ":
                is_note = len(cells) < min(width, 2) and not is_value(text.strip())
                text = text.rstrip("\r\n \t" + separator if len(cells) > width else "\r\n")
                rows.append((text, bool(cells) and not is_note and not "".join(cells[width:]).strip()))
        return rows, ""

    def _parsed(self, rows: list[str]) -> list[Part]:
        is_plain = len(rows) <= _FEW_ROWS and all(map(self._is_data, rows))
        if is_plain and self._regular and (frame := self._regular.frame(rows)) is not None:
            return [frame]
        try:
            frames = [frame for frame in self._parse(io.StringIO("\n".join([*rows, ""])), self._text) if len(frame)]
        except InputError:
            half = len(rows) // 2
            return self._parsed(rows[:half]) + self._parsed(rows[half:]) if half else [*rows]
        return [frame if self.has_header else frame.set_axis(range(frame.shape[1]), axis=1) for frame in frames]

    def _is_data(self, row: str) -> bool:
        """Whether a row is surely no note, total or header. If it may be one, the rules for a file decide."""
        cells = [cell.strip(' \t"') for cell in row.split(self.separator)]
        is_header = any(cell == name for cell, name in zip(cells[:2], self.columns, strict=False))
        return any(cells[1:]) and not is_header and not re.match(_NOTE, cells[0])


class _FewRows(RegularRows):
    """Parses rows as they come, without the thread that reads ahead in a file."""

    def __init__(self, form: TextFormat, as_strings: set[str]) -> None:
        assert form.separator is not None
        numeric = {place for place, name in enumerate(form.columns) if name not in as_strings}
        super().__init__(io.StringIO(), form.separator, ".", len(form.columns), numeric)
        self._columns = pd.Index(form.columns if form.has_header else range(len(form.columns)))

    def frame(self, rows: list[str]) -> pd.DataFrame | None:
        """Returns the rows as a table, or None if one lacks a column or has a number that is not plain."""
        if (table := self._parsed("\n".join([*rows, ""]).encode(errors="replace"))) is None:
            return None
        frame = table.to_pandas(use_threads=False)
        frame.columns = self._columns
        return frame


def _records(lines: list[str], separator: str, is_last: bool) -> Iterator[tuple[str, list[str] | None]]:
    """Yields the text and the cells of each row.

    The cells are None if the row has not ended yet, and empty if its quotation mark is never closed.
    """
    first = 0
    while first < len(lines):
        count, cells = 1, lines[first].split(None if separator == " " else separator)
        if '"' in lines[first] and lines[first][:2] != "# ":
            ahead = lines[first : first + _LONGEST_ROW]
            reader = csv.reader([*ahead, ""], delimiter=separator, skipinitialspace=True)
            try:
                cells, count = next(reader), reader.line_num
            except csv.Error:
                cells = []
            if count > len(ahead) and len(ahead) < _LONGEST_ROW and not is_last:
                yield "".join(ahead), None
                return
            count, cells = (1, []) if count > len(ahead) else (count, cells)
        yield "".join(lines[first : first + count]), cells
        first += count


def _json_parts(lines: list[str]) -> list[Part]:
    records = [_record(line.strip()) for line in lines if line.strip(" \t\r\n\0") and line[:2] != "# "]
    groups = itertools.groupby(records, key=lambda one: isinstance(one, dict))
    return [part for fits, group in groups for part in ([pd.DataFrame(list(group))] if fits else map(str, group))]


def _record(line: str) -> dict[str, Any] | str:
    try:
        return record if isinstance(record := json.loads(line), dict) else line
    except (ValueError, RecursionError):
        return line


def _line_start(data: bytes, stop: int, codec: str) -> int:
    """Returns the offset after the last line feed or carriage return that lies wholly before `stop`, or 0."""
    marks = "\n".encode(codec), "\r".encode(codec)
    return max((at + len(mark) for mark in marks if (at := data.rfind(mark, 0, stop)) >= 0), default=0)
