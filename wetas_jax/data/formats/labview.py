"""Reads LabVIEW's measurement files (.lvm) as a stream.

Such a file has a header, and then segments. Each segment may have a header of its own, which says when its rows begin
and how far apart they are. The rows may have no column of times, one, or one for each channel.
"""

import contextlib
import io
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.formats import encoding, samples
from wetas_jax.data.formats.delimited import Delimited
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Frames, Heading, Typed
from wetas_jax.data.source import Dialect

SUFFIXES = (".lvm",)
_TIME = "X_Value"
_HEADER_LINE = re.compile(r"^([^\W\d].*|\*.*)\n?", re.MULTILINE)  # A row of data begins with a number or a separator.
_BLOCK_CHARACTERS = 1 << 21
# The seconds from 1904, where LabVIEW's absolute times begin, to 1970, where Unix times do.
_SINCE_1904 = 2_082_844_800


def is_measurement_file(file: File) -> bool:
    with file.open() as stream:
        return b"LabVIEW Measurement" in stream.read(96).replace(b"\0", b"")[:24]


def open_lvm(file: File, dialect: Dialect) -> Frames:
    if not is_measurement_file(file):  # LabVIEW can also write the rows without any header.
        rows = Delimited(file, dialect)
        units = {} if rows.has_header else {rows.columns[0]: "s"}
        rows.heading = rows.heading._replace(units={**rows.heading.units, **units}, sound_rate=samples.SOUND_RATE)
        return rows
    with file.open() as stream:
        head = stream.read(1 << 16)
    known = encoding.declared(head, file, dialect.encoding)
    lines = head.decode(known or "latin-1", "replace").splitlines()
    separator = next((line[9] for line in lines[:20] if line.startswith(("Separator,", "Separator;"))), "\t")
    limits.check_size(file.name, file.size * len(lines) // len(head), max(lines[-2:][0].count(separator), 1))
    (known, most_lines), began = encoding.survey(file, known), list[pd.Timestamp | None]()

    def _read() -> Iterator[pd.DataFrame]:
        parser = _Parser(file.name, separator)
        with encoding.opened(file, known, dialect.encoding) as text:
            while block := text.read(_BLOCK_CHARACTERS):
                if len(rest := text.readline(limits.MAX_LINE_BYTES)) == limits.MAX_LINE_BYTES:
                    raise InputError(f"{file.name} has a line of over a million characters.")
                if pieces := list(parser.tables(block + rest)):
                    began.append(parser.began)
                    yield pd.concat(pieces, ignore_index=True)

    frames = Typed(file.name, 0, _read, dialect)
    frames.most_rows, frames.heading = most_lines, Heading(began=began[0], sound_rate=samples.SOUND_RATE)
    return frames


class _Parser:
    """Follows the headers through the file, and gives the rows between them their times."""

    def __init__(self, file: str, separator: str) -> None:
        self._file, self._separator = file, separator
        self._facts: dict[str, list[str]] = {}  # The latest cells of each header line, by its key.
        self._names: list[str] = []
        self._in_special_block = False
        self._rows_in_segment = 0
        self._last = -np.inf  # The time of the row before.
        self._shift = 0.0  # The seconds added so far, so that times which start again keep rising.
        self.began: pd.Timestamp | None = None

    def tables(self, text: str) -> Iterator[pd.DataFrame]:
        """Parses the next whole lines of the file, and yields a table for each run of data rows in them."""
        for place, part in enumerate(_HEADER_LINE.split(text)):
            if place % 2:
                self._note(*(cell.strip() for cell in part.split(self._separator)))
            elif self._names and not self._in_special_block and part.strip(f"\n \0\x1a{self._separator}"):
                yield self._table(part)

    def _note(self, key: str, *cells: str) -> None:
        """Records one line of a header."""
        if key in ("***Start_Special***", "***End_Special***"):
            self._in_special_block = key == "***Start_Special***"
        elif key == _TIME:
            names = [_TIME, *cells]
            while not names[-1]:
                names.pop()
            limits.check_size(self._file, 0, len(names))
            if self._names and names != self._names:
                raise InputError(f"{self._file} has segments with different channels. Save each as its own file.")
            self._names = names
        elif not self._in_special_block:
            self._facts[key] = [cell for cell in cells if cell]
            self._rows_in_segment *= key != "Channels"  # A "Channels" line begins a new segment.

    def _fact(self, key: str) -> str:
        return (self._facts.get(key) or [""])[0]

    def _number(self, key: str) -> float:
        """Returns the number under a key of the header, on which all channels must agree."""
        try:
            numbers = {float(cell.replace(",", ".")) for cell in self._facts.get(key, ["0"])}
        except ValueError:
            numbers = {np.nan}
        if len(numbers) > 1:
            raise InputError(f"{self._file} has channels that differ in {key}. Save those of each rate as one file.")
        if not abs(number := next(iter(numbers), 0)) < 1e15:
            raise InputError(f"{self._file}: {key} in its header is not a number.")
        return number

    def _stamp(self) -> pd.Timestamp | None:
        """Returns the date and time in the latest header, or None if they cannot be read."""
        with contextlib.suppress(ValueError):
            clock = self._fact("Time").replace(",", ".")[:15]
            return pd.to_datetime(f"{self._fact('Date').replace('/', '-')}T{clock}", format="ISO8601").tz_localize(None)
        return None

    def _table(self, text: str) -> pd.DataFrame:
        if self._fact("X_Dimension") not in ("", "Time"):
            raise InputError(
                f"{self._file} has the X dimension {self._fact('X_Dimension')[:40]!r}, and its rows must be by time. "
                "Export the signals over time."
            )
        # The first version of the format does not state its decimal mark.
        decimal = "," if "," in (self._fact("Decimal_Separator") or self._fact("Delta_X") + self._fact("Time")) else "."
        options = {"sep": self._separator, "decimal": decimal, "quoting": 3, "low_memory": False, "index_col": False}
        widest = max(line.count(self._separator) for line in text[:10_000].split("\n")) + 2
        try:
            table = pd.read_csv(io.StringIO(text), names=range(max(widest, len(self._names) + 1)), **options)
        except ValueError as error:
            raise InputError(f"{self._file} has a row with more cells than its header. Export it again.") from error
        table = table.iloc[:, : len(self._names)].dropna(how="all")
        clocks = [column for column, name in enumerate(self._names) if name == _TIME]
        channels = [column for column, name in enumerate(self._names) if name not in (_TIME, "Comment")]
        table[0] = self._times(table[clocks]) if len(table) else 0.0
        return table[[0, *channels]].set_axis([_TIME, *(self._names[column] for column in channels)], axis=1)

    def _times(self, cells: pd.DataFrame) -> np.ndarray:
        """Returns the time of each row in seconds, from its X_Value cells or else from the header's start and step."""
        step, done = self._number("Delta_X"), self._rows_in_segment
        if self._fact("X_Columns") == "No" or cells.isna().all(axis=None):
            if step <= 0:
                raise InputError(f"{self._file} has neither times in its rows nor a Delta_X in its header.")
            times = self._number("X0") + step * np.arange(done, done + len(cells))
        else:
            every = cells.apply(pd.to_numeric, errors="coerce").to_numpy(np.float64)
            if not np.isfinite(times := np.fmax.reduce(every, axis=1)).all():
                raise InputError(f"{self._file} has a row whose {_TIME} is not a number. Correct or remove it.")
            if (np.abs(every - times[:, None]) > max(step, 1e-6)).any():
                raise InputError(
                    f"{self._file} has channels with different times. Save those of each rate as one file."
                )
            times = times - _SINCE_1904 * (times > 1.4 * _SINCE_1904)
        self._rows_in_segment += len(times)
        stamp = self._stamp() if not done else None
        if self._last == -np.inf:
            self.began = stamp
        # Where the times start again, the segment's own date says when that was. Without a date, the rows continue one
        # step after the row before.
        shifts = np.zeros(len(times))
        before = np.append(self._last - self._shift, times[:-1])
        again = times < before
        shifts[again] = before[again] - times[again] + step
        if again[0] and stamp is not None and self.began is not None:
            shifts[0] = max(shifts[0], (stamp - self.began).total_seconds() - self._shift)
        times = times + self._shift + np.cumsum(shifts)
        self._last, self._shift = times[-1], self._shift + shifts.sum()
        return times
