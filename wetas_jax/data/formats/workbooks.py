"""Turns a sheet of an Excel workbook into delimited text, so that titles, units and totals are found as in CSV."""

import csv
import datetime
import io
import logging
import re
import zipfile
from typing import Any

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import is_value, listing, require_part
from wetas_jax.data.formats.delimited import Delimited
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls")
_GLANCE = 50  # This many first rows show whether a sheet holds a table.


def open_workbook(file: File, dialect: Dialect) -> Delimited:
    return Delimited(sheet_as_text(file, dialect.sheet, usual=dialect.usual_sheet), dialect)


def sheet_as_text(file: File, sheet: str | None, flag: str = "--sheet", usual: str | None = None) -> File:
    """Returns a text file whose lines are the rows of a sheet. Without a `sheet`, the `usual` one is preferred."""
    import python_calamine  # Only a workbook needs it.

    content = file.read(limits.MAX_WORKBOOK_BYTES, "Save the sheet as CSV or Parquet.")
    try:
        if zipfile.is_zipfile(io.BytesIO(content)):
            _refuse_if_too_large(file.name, content)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [one.name for one in book.sheets_metadata if one.typ == python_calamine.SheetTypeEnum.WorkSheet]
        name = _chosen(file.name, book, names, sheet or find_name(usual or "", names), flag)
        rows = book.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False)
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # The reader is written in Rust, and its panics do not derive from Exception.
        raise InputError(
            f"Cannot read {file.name} as a workbook: {str(error)[:200]}. Save it again, or as CSV."
        ) from error
    timed = [any(isinstance(cell, datetime.datetime) for cell in column) for column in zip(*rows, strict=True)]
    csv.writer(text := io.StringIO(), delimiter="\t").writerows(map(_text, row, timed) for row in rows)
    return File(file.name, file.path.with_suffix(".tsv"), text.getvalue().encode("utf-8-sig", "replace"))


def _chosen(file: str, book: Any, names: list[str], sheet: str | None, flag: str) -> str:
    """Returns the name of the sheet to read: the one that the user chose, or else the only one with values."""
    if sheet is not None:
        return require_part(file, "sheet", sheet, names, flag)
    if len(names) == 1:
        return names[0]
    glances = {name: book.get_sheet_by_name(name, load_merged_cells=False).to_python(nrows=_GLANCE) for name in names}
    tables = [name for name, rows in glances.items() if any(is_value(str(cell)) for row in rows for cell in row)]
    if len(tables) != 1:
        raise InputError(f"{file} has the sheets {listing(tables or names)}. Pass {flag}=NAME to say which to read.")
    _LOG.info("%s: read the sheet %r, the only one with values (see %s)", file, tables[0], flag)
    return tables[0]


def _text(cell: Any, timed: bool) -> str:
    """Returns a cell as text. `timed` says that its column holds dates with times, where midnight arrives as a date."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return f"{cell} 00:00:00" if timed and type(cell) is datetime.date else " ".join(str(cell).split())


def _refuse_if_too_large(file: str, content: bytes) -> None:
    """Raises an error if a workbook is too large to read.

    The reader holds the whole rectangle up to a sheet's last cell in memory, however empty it is. The size of that
    rectangle is found from the cell references in the XML.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{file} unpacks to more than the limit of {limits.MAX_WORKBOOK_BYTES >> 20} MiB. Save it as CSV."
            )
        for member in archive.namelist():
            rows = columns = 0
            with archive.open(member) as stream:
                tail = b""
                while block := stream.read(1 << 22):
                    block, tail = tail + block, block[-200:]
                    letters = set(re.findall(rb"""[ :]r=["']([A-Z]{1,9})\d""", block))
                    numbers = set(re.findall(rb"""[ :]r=["'][A-Z]*(\d{1,18})""", block))
                    rows = max([rows, *map(int, numbers)])
                    columns = max([columns, *map(_column_number, letters)])
                    if rows * columns > limits.MAX_WORKBOOK_CELLS:
                        raise InputError(
                            f"{file} has a sheet of at least {rows:,} rows by {columns:,} columns, and the limit is "
                            f"{limits.MAX_WORKBOOK_CELLS:,} cells. Save it as CSV, or delete stray cells."
                        )


def _column_number(letters: bytes) -> int:
    """Returns the number of a spreadsheet column, such as 27 for AA."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
