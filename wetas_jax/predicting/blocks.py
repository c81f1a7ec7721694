"""Reads a long table one block of rows at a time, with the rules by which a short one is read whole."""

import concurrent.futures
import dataclasses
from collections.abc import Iterator, Sequence

import pandas as pd

from wetas_jax.data.cells.dates import SHORT_DATE, uniform
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import as_text
from wetas_jax.data.cells.times import joined
from wetas_jax.data.columns import sentinels
from wetas_jax.data.columns.clock import clock_columns, time_reader
from wetas_jax.data.columns.long_roles import find_long_roles
from wetas_jax.data.columns.table import Table
from wetas_jax.data.formats.frames import Frames
from wetas_jax.data.source import Dialect
from wetas_jax.data.time.points import HindsightError
from wetas_jax.runs.prediction_input import dialect_for, ignored_channels, table_for
from wetas_jax.training.model import Model

BLOCK_CELLS = 1 << 21
# A block has at most this many rows, since each row also costs memory for its time, its number and its score.
_MOST_ROWS = 1 << 17
_DATES = 100_000  # About this many dates from all over a file show their order of day, month and year.


class LateKeyError(HindsightError):
    """A column names each row's series, and the first block did not show that."""

    def __init__(self, column: str) -> None:
        super().__init__(f"{column!r} names its series")
        self.column = column


class LateCodeError(HindsightError):
    """Later rows show that a code in an earlier block was a reading, or the reverse. `survey` covers the whole file."""

    def __init__(self, survey: sentinels.Survey) -> None:
        super().__init__("its later rows decide which values are missing")
        self.survey = survey


def block_rows(frames: Frames) -> int:
    return min(max(BLOCK_CELLS // len(frames.columns), 1), _MOST_ROWS)


def blocks(model: Model, given: Dialect, file: str, frames: Frames, survey: sentinels.Survey | None) -> Iterator[Table]:
    """Yields the file's blocks, and reads one block ahead in a thread.

    The blocks have the model's channels, and NaN for each code of a missing value. `survey` is that of an earlier
    pass over the file, if there was one.
    """
    tables = _tables(model, given, file, frames)
    if (dialect := dialect_for(model, given)).missing_values is None:
        tables = _without_sentinels(file, model.columns, tables, survey, dialect.usual_missing_values)
    with concurrent.futures.ThreadPoolExecutor(1, "blocks") as reader:
        pending = reader.submit(next, tables, None)
        while (table := pending.result()) is not None:
            pending = reader.submit(next, tables, None)
            yield table


def _tables(model: Model, given: Dialect, file: str, frames: Frames) -> Iterator[Table]:
    dialect = dialect_for(model, given, frames.columns)
    needed = [name for name in model.columns if name not in ignored_channels(model)]
    if frames.origin or find_long_roles(file, frames, dialect, model.reading.label_column, needed):
        raise HindsightError("it is a long table of tags and values")
    if given.counters is not None:
        raise HindsightError("--counters was given")
    given = dataclasses.replace(given, date_order=given.date_order or _date_order(model, dialect, file, frames))
    block = _Block(frames)
    while block.advance():
        table = table_for(model, given, file, block)
        if table.key_column and not dialect_for(model, given, frames.columns).series_column:
            if block.done > len(table.values):
                raise LateKeyError(table.key_column)
            given = dataclasses.replace(given, series_column=table.key_column)
        yield table


def _without_sentinels(
    file: str, columns: Sequence[str], tables: Iterator[Table], whole: sentinels.Survey | None, usual: str | None
) -> Iterator[Table]:
    """Judges each block's codes by the `whole` file, or else by the rows so far, and checks the verdicts at the end."""
    seen: sentinels.Survey = [{} for _ in columns]
    verdicts: set[tuple[sentinels.Code, bool]] = set()
    for table in tables:
        seen = sentinels.merged(seen, own := sentinels.survey(table.values))
        sentinels.blank(table.values, missing := sentinels.sentinels_in(whole or seen))
        codes = [(column, value) for column, counts in enumerate(own) for value, count in counts.items() if count]
        verdicts |= {(code, code in missing) for code in codes}
        yield table
    missing = sentinels.sentinels_in(seen)
    if whole is None and any((code in missing) != was_missing for code, was_missing in verdicts):
        raise LateCodeError(seen)
    sentinels.report(file, columns, seen, usual)


def _date_order(model: Model, dialect: Dialect, file: str, frames: Frames) -> str | None:
    """Returns the order of day, month and year in the file's dates, or None if they are not short dates.

    Dates such as 01/02/2025 may fill many blocks before one shows the order, so this takes its own pass over the file.
    """
    channels = {find_name(name, frames.columns) for name in model.columns}
    clock = clock_columns(file, frames, dialect, [name for name in frames.columns if name not in channels])
    if not clock or not uniform(as_text(joined(frames.sample[:20], clock))).str.match(SHORT_DATE).any():
        return None
    reader, step = time_reader(file, frames, dialect, clock), max(frames.most_rows // _DATES, 1)
    cells = [joined(chunk.iloc[::step], clock).copy() for chunk in frames.chunks(set(clock), [])]
    reader.add(pd.concat(cells))
    times = reader.result()
    return next(order for order, reading in reader.readings().items() if reading.equals(times))


class _Block:
    """The next rows of a table as `Frames` of their own, which can be read once."""

    origin = None

    def __init__(self, frames: Frames) -> None:
        self.heading, self.columns, self.has_header = frames.heading, frames.columns, frames.has_header
        self.sample, self.numbers, self.most_rows = frames.sample, frames.numbers, block_rows(frames)
        self.done = 0  # The number of rows that have been handed out.
        self._frames, self._is_unread = frames, False
        self._chunks: Iterator[pd.DataFrame] | None = None
        self._rest: pd.DataFrame | None = None  # The rows that follow the block.

    def advance(self) -> bool:
        """Moves on to the next block, and returns whether there is one."""
        heading, self._is_unread = self._frames.heading, True
        self.heading = heading._replace(first=heading.first + (heading.step or 0) * self.done)
        return self._chunks is None or self._rest is not None

    def chunks(self, as_strings: set[str], channels: list[str]) -> Iterator[pd.DataFrame]:
        if not self._is_unread:
            raise HindsightError("its column of times starts again")
        self._is_unread, stop = False, self.done + self.most_rows
        if self._chunks is None:
            self._chunks = (chunk for chunk in self._frames.chunks(as_strings, channels) if len(chunk))
            self._rest = next(self._chunks, None)
        while self._rest is not None and self.done < stop:
            chunk, rest = self._rest.iloc[: stop - self.done], self._rest.iloc[stop - self.done :]
            self.done += len(chunk)
            yield chunk
            self._rest = rest if len(rest) else next(self._chunks, None)
