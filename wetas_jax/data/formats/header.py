"""Reads the top of a text table: its separator, its header, and what the lines above the data say about its times."""

import collections
import contextlib
import csv
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells import zones
from wetas_jax.data.cells.durations import unit_seconds
from wetas_jax.data.cells.names import tidy_name
from wetas_jax.data.cells.text import MISSING, is_value
from wetas_jax.data.cells.units import has_known_unit
from wetas_jax.data.formats.frames import Heading, unique_names
from wetas_jax.data.series import numbered_columns

SAMPLE_ROWS = 300  # A table's layout is judged from this many first rows.
ANNOTATION = r"#(?:group|datatype|default|constant)\b"  # InfluxDB writes such lines above each of its tables.
# One of these begins the line that describes a Campbell logger, above the names of the columns.
_LOGGER_MARKS = ("TOA5", "TOACI1")
_TIME_NAMES = ("time", "timestamp", "date", "datetime")
_UNIT = re.compile(
    r"|[\[(].*[\])]|\W.?|-|s|ms|k?pa|m?bar|psi|rpm|k?hz|k?wh?|m?[av]|[ck]|[mck]?m|\w+/\w+|deg.?[cf]?|ts|rn|avg|smp"
    r"|volts?|amp(?:ere)?s?|watts?|celsius|sequence",
    re.IGNORECASE,
)
_QUOTED = re.compile(r'(?<![^\t;|, \n])(?:"[^"]*")+')
# The csv module's limit is raised, since a labelling tool may put all the regions of a recording in one cell.
csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_BYTES))
_NUMBER = r"\d+(?:[.,]\d+)?(?:e[+-]?\d+)?"
_RATE = r"(?:sampl(?:e|ing)|scan|data)[ _]?(?:rate|freq(?:uency)?)|abtast(?:rate|frequenz)|fs"
_STEP = r"sampl(?:e|ing)[ _]?(?:interval|period)|delta[ _]?[xt]|dt|time[ _]?(?:step|increment)|abtastintervall"
# A line that states a rate or a step. The unit stands after the name ("first") or after the number ("second").
_FACT = re.compile(
    rf"[#%;\s]*(?:(?P<rate>{_RATE})|{_STEP}) ?(?:[\[(](?P<first>[\w/]+)[\])])?[\s:=,;]+(?P<number>{_NUMBER})"
    r"\s*(?P<second>[^\W\d][\w/]*)?\s*",
    re.IGNORECASE,
)
_PER_SECOND = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s(?:ec(?:ond)?)?)")
_LONGEST_LINE = 200  # Only lines of fewer characters than this are searched for a rate or a zone.


class Row(NamedTuple):
    """A row of cells, with the number of the line on which it ends. A quoted cell may span several lines."""

    last_line: int
    cells: list[str]


class Top(NamedTuple):
    """What the first lines of a text table show."""

    separator: str
    has_header: bool
    skipped: int  # The number of lines before the data.
    heading: Heading
    sample: pd.DataFrame  # The first rows as text, indexed by line number.


def read_top(file: str, lines: list[str], may_repeat: bool = False) -> Top:
    separator, rows = _split_rows(file, lines)
    header, skipped = _find_header(rows)
    data = [row for row in rows if row.last_line > skipped and not (header and row.cells == header.cells)]
    first, *others = header.cells if header else numbered_columns(max(_typical_width(data), len(data[0].cells)))
    limits.check_size(file, 0, width := 1 + len(others))
    names = [tidy_name(cell) or f"Unnamed: {i}" for i, cell in enumerate([first.removeprefix("# "), *others])]
    names = [f"{name} {i}" if may_repeat and name in names[:i] else name for i, name in enumerate(names)]
    cells = [(row.cells + [""] * width)[:width] for row in data]
    return Top(
        separator=separator,
        has_header=header is not None,
        skipped=skipped,
        heading=_read_heading([row for row in rows if row.last_line <= skipped], header, names),
        sample=pd.DataFrame(cells, pd.Index([row.last_line for row in data], name="line"), unique_names(file, names)),
    )


def _is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units, where an empty cell is usual too."""
    return bool(_UNIT.fullmatch(cell) or unit_seconds(cell))


def _split_rows(file: str, lines: list[str]) -> tuple[str, list[Row]]:
    """Returns the table's separator, and its first rows that are not blank."""
    filled = (line for line in lines if _is_filled(line.removeprefix('""')))
    unquoted = _QUOTED.sub("0", "".join(itertools.islice(filled, SAMPLE_ROWS)))
    separator = _separator(unquoted.removesuffix("\n").split("\n"))
    source = (line.strip() for line in lines) if separator == " " else lines
    reader, rows = csv.reader(source, delimiter=separator, skipinitialspace=True), list[Row]()
    with contextlib.suppress(csv.Error):  # A quotation mark is never closed. The full read reports that, with its line.
        for cells in reader:
            if any(map(_is_filled, cells)) and not re.match(ANNOTATION, cells[0]):
                rows.append(Row(reader.line_num, [cell.strip() for cell in cells]))
            if len(rows) == SAMPLE_ROWS or len(rows) * len(cells) > 50_000:
                break
    if not rows:
        raise InputError(f"{file} is empty.")
    if separator == " ":  # NumPy and gnuplot write a mark before the names, which would shift each by one column.
        width = _typical_width(rows) + 1
        rows = [Row(line, cells[cells[0] in ("#", "%") and len(cells) == width :]) for line, cells in rows]
    return separator, rows


def _separator(lines: list[str]) -> str:
    """Returns the first of the usual separators that most of the later lines hold, since titles may come before them.

    `csv.Sniffer` cannot do this: it gives up on a short table with a title, and on rows without their last empty cells.
    For a table of one column, the result is the control character 0x1F, which leaves each line whole.
    """
    body = [line.strip(" ") for line in lines[len(lines) // 2 :]]
    shares = {mark: sum(mark in line for line in body) / len(body) for mark in "\t;|,"}
    if not (found := [mark for mark, share in shares.items() if share >= max(0.5, 0.9 * max(shares.values()))]):
        # A date with its time, a number with its unit and grouped digits all have a space within one value.
        is_one_value = _is_time_or_quantity if " " in lines[0].strip() else is_value
        is_table = 2 * sum(" " in line for line in body) >= len(body) and any(map(is_value, " ".join(body).split()))
        return " " if is_table and not all(is_one_value(line.strip()) for line in lines[1:]) else "\x1f"
    # A cell may list things with semicolons or bars, in a table whose header shows that commas divide it.
    return next((mark for mark in found if mark == "\t" or len({line.count(mark) for line in lines}) == 1), found[0])


def _is_time_or_quantity(line: str) -> bool:
    return has_known_unit(line) or (is_value(line) and ":" in line)


def _is_filled(text: str) -> bool:
    return bool(text.strip(" \t\n\u00a0\0\x1a"))


def _typical_width(rows: list[Row]) -> int:
    """Returns the most common number of cells in a row."""
    counts = collections.Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _find_header(rows: list[Row]) -> tuple[Row | None, int]:
    """Returns the row of column names, or None, and the number of lines before the data.

    Titles may stand above that row, and units below it.
    """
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
    units = [row for row in leading[1:] if sum(map(_is_unit, row.cells)) > len(row.cells) / 2]
    filled = {row.last_line: (_count(bool, row), _count(_is_name, row)) for row in leading}
    header = max(
        reversed(leading),
        key=lambda row: (
            filled[row.last_line][0] + (row not in units) * 1.5 - (row.cells[0] in _LOGGER_MARKS) * len(valued),
            len(set(row.cells)) > len(row.cells) / 2,
            filled[row.last_line][1],
            row.cells[0].lower() in _TIME_NAMES,
        ),
    )
    if _count(bool, header) * 2 < len(valued):  # The best candidate fills so few columns that it is only a title.
        return None, leading[-1].last_line
    below = [row for row in leading if row.last_line > header.last_line and not _count(is_value, row)]
    others = [row for row in leading if row.last_line < header.last_line][-1:] + below[:1]
    return _made_unique(header, others), (below or [header])[-1].last_line


def _made_unique(header: Row, others: list[Row]) -> Row:
    """Tells repeated column names apart with the cells of the row above or below, if one of those `others` can.

    An empty cell in such a row continues the cell to its left, as a merged cell in a spreadsheet does.
    """
    names = [cell for cell in header.cells if cell]
    for other in others if len(set(names)) < len(names) else ():
        spread: Iterator[str] = itertools.accumulate(
            other.cells + [""] * len(header.cells), lambda last, cell: cell or last
        )
        pairs = [
            (group, cell) if other < header else (cell, group)
            for group, cell in zip(spread, header.cells, strict=False)
        ]
        cells = [
            " ".join(pair) if names.count(cell) > 1 else cell for pair, cell in zip(pairs, header.cells, strict=True)
        ]
        if len(set(cells) - {""}) == len(names):
            return Row(header.last_line, cells)
    return header


def _read_heading(leading: Sequence[Row], header: Row | None, columns: Sequence[str]) -> Heading:
    """Returns the units, the zone and the step that `leading` states: the rows above the data, with the header."""
    others = [row for row in leading if not header or row.last_line != header.last_line]
    # A row of units stands below the names, or just above them.
    near = [row for row in others if header and row.last_line > header.last_line] or [
        row for row in others[-1:] if header and len(row.cells) == len(header.cells)
    ]
    cells = max((row.cells for row in near), key=lambda cells: sum(map(_is_unit, cells)), default=[])
    units = dict(zip(columns, cells, strict=False))
    lines = [line for row in others if len(line := " ".join(filter(None, row.cells))) < _LONGEST_LINE]
    zone = next(
        (zones.named_in(line) for line in lines if re.match(r"\W*(time ?_?zone|zeitzone|tz)\b", line, re.I)), ""
    )
    # Rigol's oscilloscopes put the start and the step in the row of units, under these two names.
    if step := _number(units.get("Increment", "")):
        return Heading(units, step=abs(step), first=_number(units.get("Start", "")))
    return Heading(units, zone or "", next(filter(None, map(_stated_step, lines)), None))


def _stated_step(line: str) -> float | None:
    """Returns the seconds between rows, from a line such as "Sample rate: 2 kHz" or "Delta t [ms],10"."""
    found = _FACT.fullmatch(line)
    if not found or re.fullmatch(r"[1-9]\d{0,2},\d{3}", found["number"]) or not (size := _number(found["number"])):
        return None
    unit = found["first"] or found["second"] or ("Hz" if found["rate"] else "s")
    if rate := _PER_SECOND.fullmatch(unit):
        return 1 / (size * {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}[rate[1]])
    return size * (unit_seconds(unit) or 0) or None


def _number(text: str) -> float:
    """Returns the number in `text`, or 0 if there is none or its size is implausible."""
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return 0.0
    return number if math.isfinite(number) and 1e-15 < abs(number) < 1e15 else 0.0
