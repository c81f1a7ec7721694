"""Reads any form of incident list as a table with one row for each incident."""

import dataclasses
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import as_text, is_value, looks_like_date, refuse, words
from wetas_jax.data.formats import edf, records, workbooks
from wetas_jax.data.formats.delimited import Delimited
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Frames, from_memory
from wetas_jax.data.formats.registry import TEXT_SUFFIXES, open_frames
from wetas_jax.data.labels import audacity, label_studio
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect, Listing

_WRAPPERS = {"incidents", "events", "anomalies", "labels", "windows", "data", "items", "results", "records", "alerts"}
_RANGE_NAMES = set(
    "range ranges sequences windows window segments intervals interval spans span period periods rows "
    "frames anomalies incidents events".split()
)
_BETWEEN = r"\s+(?:to|bis|-)\s+|\s*(?:–|—|\.\.|->|→|~)\s*|(?<=[\dZ])/(?=\d{4}-)"


class EmptyListError(InputError):
    def __init__(self, file: str) -> None:
        super().__init__(f"{file} lists no incidents.")
        self.file = file


class Listed(NamedTuple):
    """A list of incidents as a table, with the name of its file."""

    file: str
    table: pd.DataFrame  # The cells are text. The index holds line or row numbers, which several incidents may share.
    has_header: bool
    numbers: Numbers
    without_ranges: tuple[int, ...] = ()  # The lines whose cell of ranges is empty.
    is_by_series: bool = False  # Whether the file had one entry for each series, with all of its ranges.


def read_list(
    source: Path | File | pd.DataFrame, dialect: Dialect, given: Listing, series: Sequence[Series] = ()
) -> Listed:
    """Reads a list of incidents.

    `series` are the series that the list refers to. They decide what the numbers in a labelling tool's export count.
    """
    frames: Frames
    if isinstance(source, pd.DataFrame):
        name, frames = "the incident table", from_memory("the incident table", source, dialect)
    else:
        file = File(source.name, source) if isinstance(source, Path) else source
        for layout in (audacity.read, edf.annotations):  # Each returns None for a file of another kind.
            if (table := layout(file, dialect)) is not None:
                if table.empty:
                    raise EmptyListError(file.name)
                return Listed(file.name, table.apply(_as_written), True, Numbers(file.name, "."))
        name, frames = file.name, _open(file, dialect, given)
    chunks = [chunk for chunk in frames.chunks(set(frames.columns), []) if len(chunk)] if len(frames.sample) else []
    if not chunks:
        raise EmptyListError(name)
    table = pd.concat(chunks).apply(_as_written)
    listed = Listed(name, table, frames.has_header, frames.numbers)
    starts = [column for column in table if {"start", "begin", "from"} & set(words(column))]
    if given.start_column or any("." not in column for column in starts):
        return listed
    if (regions := label_studio.regions(name, table, series)) is not None:
        return Listed(name, regions, True, Numbers(name, "."), tuple(regions.index[regions["label"].isna()]))
    ranged = [column for column in table if not starts and _holds_ranges(column, as_text(table[column]))]
    return _one_per_row(listed, ranged[0]) if ranged else listed


def _open(file: File, dialect: Dialect, given: Listing) -> Frames:
    if file.suffix in workbooks.WORKBOOK_SUFFIXES:
        return Delimited(workbooks.sheet_as_text(file, given.labels_sheet, "--labels_sheet"), dialect, may_repeat=True)
    if file.suffix in records.JSON_SUFFIXES:
        content = _by_series(records.read_json(file, dialect.encoding))
        return from_memory(file.name, records.as_frame(file.name, content), dialect)
    dialect = dataclasses.replace(dialect, missing_values=None)
    return Delimited(file, dialect, may_repeat=True) if file.suffix in TEXT_SUFFIXES else open_frames(file, dialect)


def _by_series(content: Any) -> Any:
    """Turns JSON of the form {series: [incident, ...]} into records, and unwraps a list under a key like "events"."""
    if label_studio.is_task(content):
        return [content]
    if not isinstance(content, dict) or "columns" in content:
        return content
    if wrapped := [
        value for key, value in content.items() if key.lower() in _WRAPPERS and isinstance(value, list | dict)
    ]:
        return _by_series(wrapped[0])
    if any({"start", "end", "time", "timestamp", "row"} & set(words(key)) and "." not in key for key in content):
        return content  # The keys are the names of columns, not of series.
    if not all(isinstance(value, list) for value in content.values()):
        return content
    if any(isinstance(one, dict) for value in content.values() for one in value):
        return [
            {"series": key} | (one if isinstance(one, dict) else {}) for key, value in content.items() for one in value
        ]
    return [{"series": key, "ranges": json.dumps(value)} for key, value in content.items()]


def _as_written(cells: pd.Series) -> pd.Series:
    """Returns the cells as text, with whole numbers free of decimals and dates with their times."""
    if pd.api.types.is_datetime64_any_dtype(cells):  # As text, a column of midnights would lose its times.
        cells = cells.map(lambda time: "" if pd.isna(time) else time.isoformat(sep=" "))
    elif pd.api.types.is_float_dtype(cells) and (cells.dropna() % 1 == 0).all() and not (cells.abs() > 2**62).any():
        cells = cells.astype("Int64")
    return cells.astype("string")


def _holds_ranges(name: str, text: pd.Series) -> bool:
    """Whether the cells of a column are lists of ranges. See `_ranges`."""
    cells = [cell for cell in text if cell.strip("[]() ")]
    found = [_ranges(cell) for cell in cells]
    paired = any(ranges and (cell[0] in "[(" or ranges[0][1]) for cell, ranges in zip(cells, found, strict=True))
    named = bool(_RANGE_NAMES & set(words(name)))
    return (paired or (named and not cells and text.str.contains("[", regex=False).any())) and (named or all(found))


def _ranges(cell: str) -> list[tuple[str, str]] | None:
    """Returns the starts and ends in a cell, or None if it holds something else.

    The cell may read [[70, 85], [200, 215]] or 70-85; 200-215, with numbers or with times. A moment has an empty end.
    """

    def _items(text: str, marks: str) -> list[str]:
        return [item.strip(" '\"") for item in re.split(marks, text) if item.strip(" '\"")]

    if groups := re.findall(r"[\[(]([^\[\]()]*)[\])]", cell):
        parts = [_items(re.sub(r"\bnull\b|\bNone\b", "", group), r"[,;]|(?<=\d)\s+(?=[\d.]+\s*$)") for group in groups]
        # A flat list holds moments, unless it is one pair of numbers.
        if len(groups) == 1 == sum(map(cell.count, "[(")) and (
            len(parts[0]) != 2 or any(map(looks_like_date, parts[0]))
        ):
            parts = [[moment] for moment in parts[0]] if cell[0] == "[" else parts
    else:
        parts = []
        for item in _items(cell, r"[;|\n]|,(?! ?\d{4}\b(?![-/:–]))|(?<=\d) +(?=\d+-\d+(?: |$))"):
            numbers = re.fullmatch(r"(\d+\.?\d*) ?- ?(\d+\.?\d*)", item)
            parts.append(list(numbers.groups()) if numbers else _items(item, _BETWEEN))
    if not all(len(part) <= 2 and all(map(is_value, part)) for part in parts):
        return None
    return [(part[0], "".join(part[1:])) for part in parts if part]


def _one_per_row(listed: Listed, column: str) -> Listed:
    """Returns the list with a row for each range in the cells of `column`."""
    table, text = listed.table, as_text(listed.table[column])
    found = [_ranges(cell) for cell in text]
    bad = np.array([ranges is None for ranges in found])
    refuse(listed.file, table[column], bad, "is not a list of ranges such as [[70, 85], [200, 215]].")
    pairs = [ranges or [("", "")] for ranges in found]
    # The name may say what the numbers count.
    kind = "".join(f"_{word}" for word in words(column) if word in ("rows", "frames", "s", "seconds", "ms"))
    ends = pd.DataFrame(
        [pair for ranges in pairs for pair in ranges], columns=[f"start{kind}", f"end{kind}"], dtype="string"
    )
    rest = table.drop(columns=column).iloc[[row for row, ranges in enumerate(pairs) for _ in ranges]]
    rest = rest.assign(**{str(name): cells.array for name, cells in ends.items()})
    empty = tuple(line for line, ranges in zip(table.index, found, strict=True) if not ranges)
    return listed._replace(table=rest, without_ranges=empty, is_by_series=True)
