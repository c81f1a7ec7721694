"""Reads the next rows of a stream from a DataFrame or an array, the way the model's training data was read."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from wetas_jax.base.errors import InputError
from wetas_jax.base.logs import Once
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.columns import fleets, states
from wetas_jax.data.columns.clock import time_columns
from wetas_jax.data.columns.table import Table, rows_by_key
from wetas_jax.data.formats.frames import as_pandas, from_memory
from wetas_jax.data.limits import MAX_CHANNELS
from wetas_jax.data.source import Dialect
from wetas_jax.data.time.rows import Calendar, clock_of, exact_values
from wetas_jax.runs.prediction_input import dialect_for, ignored_channels, table_for
from wetas_jax.training.model import Model

_ORDERS = ("dmy", "mdy", "ymd")
_FEW_ROWS = 8  # Up to this many rows, converting every cell is quicker than having pandas select columns.


class Chunk(NamedTuple):
    """Some rows of one series."""

    name: str | None  # The series' name, or None if no column names it.
    values: np.ndarray  # [rows, channels], float64.
    clock: np.ndarray  # The rows' times, as in `Rows.clock`.
    calendar: Calendar


class _Plain(NamedTuple):
    """Where the channels and the times are in a table that needs none of the readers' rules."""

    channels: np.ndarray
    clock: int | None


class Reader:
    """Reads the rows of a stream into chunks.

    One chunk may be too short to show how dates and decimals are spelled, so `spelling` keeps what earlier chunks
    showed.
    """

    def __init__(self, model: Model, dialect: Dialect, spelling: dict[str, str]) -> None:
        self._model, self._given, self._spelling = model, dialect, spelling
        self._has_missing_values = bool(dialect_for(model, dialect).missing_values)
        self._plain: dict[tuple, _Plain | None] = {}
        self._logged: set[tuple] = set()
        self._has_read = False

    def read(self, rows: Any, *, by_key: bool) -> list[Chunk]:
        """Returns the rows as chunks. With `by_key`, a column that names series gives one chunk for each series."""
        rows = as_pandas(rows)
        if isinstance(rows, pd.Series) and find_name(self._model.columns[0], [*map(str, rows.index[:MAX_CHANNELS])]):
            rows = rows.to_frame().T.infer_objects()  # It is one row, as `DataFrame.iterrows` gives them.
        if not isinstance(rows, pd.DataFrame | pd.Series):
            rows = np.asarray(rows)
            rows = rows[None] if rows.ndim == 1 and len(rows) == len(self._model.columns) > 1 else rows
            if rows.ndim == 2 and rows.shape[1] == len(self._model.columns) and self._takes_as_is(rows.dtype):
                return [Chunk(None, rows.astype(np.float64), np.full(len(rows), np.nan), Calendar())] * bool(len(rows))
        if rows.ndim and not len(rows):
            return []
        if isinstance(rows, pd.DataFrame) and (chunk := self._read_plain(rows)):
            chunks = [chunk]
        else:
            chunks = self._read_any(rows, by_key)
        self._has_read = True
        return chunks

    def is_fault_of_a_row(self, rows: pd.DataFrame, *, by_key: bool) -> bool:
        """Whether a bad cell is why these rows could not be read. If not, a column or a spelling is in doubt."""
        settled = {"date_order": "dmy", "decimal": "."} | self._spelling
        settled |= {name: value for name in settled if (value := getattr(self._given, name))}
        readable = []
        for table in (rows, pd.DataFrame(0.0, range(1), rows.columns)):
            other = Reader(self._model, self._given, dict(settled))
            other._logged = self._logged
            try:
                readable.append(bool(other.read(table, by_key=by_key)))
            except InputError:
                readable.append(False)
        return readable == [False, True] or (self._has_read and not readable[0])

    def lacks_a_channel(self, rows: pd.DataFrame) -> bool:
        """Whether a header lacks a column that the model needs."""
        model, columns = self._model, list(map(str, rows.columns))
        needed = {*model.columns, *model.reading.states} - {
            *ignored_channels(model),
            *states.names(model.reading.states),
        }
        return not isinstance(rows.columns, pd.RangeIndex) and not all(find_name(name, columns) for name in needed)

    def key_column(self, columns: list[str]) -> str | None:
        """Returns the column that says which series a row belongs to, or None if there is none."""
        if named := dialect_for(self._model, self._given, columns).series_column:
            return None if named.lower() == "none" else named
        channels = {find_name(name, columns) for name in self._model.columns}
        return next((name for name in columns if name not in channels and fleets.names_series(name)), None)

    def _takes_as_is(self, dtype: Any) -> bool:
        return dtype.kind in "fiub" and not self._has_missing_values

    def _read_plain(self, frame: pd.DataFrame) -> Chunk | None:
        """Reads a simple table quickly, or returns None if the table needs the general reader.

        A simple table has numbers under the model's column names. Its dates, if any, are ISO text or datetimes, without
        a zone.
        """
        if (columns := tuple(frame.columns.tolist())) not in self._plain:
            self._plain = {columns: self._plan(frame)}
        if (plan := self._plain[columns]) is None or frame.index.nlevels > 1:
            return None
        if plan.clock is None and not isinstance(frame.index, pd.RangeIndex | pd.DatetimeIndex):
            return None
        times = frame.index if plan.clock is None else frame[columns[plan.clock]]
        try:
            if (values := _numbers(frame, plan.channels)) is None:
                return None
            if plan.clock is None and not isinstance(times, pd.DatetimeIndex):
                return Chunk(None, values, np.full(len(frame), np.nan), Calendar())
            if isinstance(times.dtype, pd.StringDtype):
                times = pa.array(times.array).cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            return None
        if not (isinstance(times.dtype, np.dtype) and times.dtype.kind == "M"):
            return None
        stamps = np.asarray(times, "datetime64[us]")
        clock = np.where(np.isnat(stamps), np.nan, stamps.view(np.int64) / 1e6)
        return Chunk(None, values, clock, Calendar(dated=True))

    def _plan(self, frame: pd.DataFrame) -> _Plain | None:
        model, columns = self._model, frame.columns.tolist()
        if not (frame.columns.is_unique and set(model.columns) <= set(columns)):
            return None
        dialect = dialect_for(model, self._given, [str(name) for name in columns])
        others = [name for name in columns if name not in (*model.columns, model.reading.label_column)]
        if dialect.missing_values or dialect.timezone or dialect.time_column not in (None, *others) or len(others) > 1:
            return None
        if others and not (str(others[0]).isalpha() and time_columns(frame[others])):  # A longer title may name a zone.
            return None
        return _Plain(frame.columns.get_indexer(list(model.columns)), columns.index(others[0]) if others else None)

    def _read_any(self, rows: Any, by_key: bool) -> list[Chunk]:
        model, given = self._model, dataclasses.replace(self._given, **self._spelling)
        columns = from_memory("the rows", rows, given).columns
        key = self.key_column(columns) if by_key else None
        # A few rows cannot show that a table is a long one, or that a column without a telling name names series.
        given = dataclasses.replace(given, series_column=key or "none", tag_column="none")

        def _table(order: str | None) -> Table:
            frames = from_memory("the rows", rows, dialect_for(model, given, columns))
            table = table_for(model, dataclasses.replace(given, date_order=order), "the rows", frames, is_live=True)
            self._spelling |= {"decimal": frames.numbers.decimal} if frames.numbers.decimal else {}
            return table

        with Once("wetas_jax.data", self._logged):
            table = _table(given.date_order)
            if given.date_order is None and isinstance(table.times, pd.DatetimeIndex):
                orders = [order for order in _ORDERS if _gives(_table, order, table.times)]
                if len(orders) != 2:  # 03/03/2025 fits two orders and decides nothing. ISO dates always fit all three.
                    self._spelling["date_order"] = orders[0]
        values, (clock, calendar) = exact_values(table), clock_of(table)
        if table.keys is None:
            return [Chunk(None, values, clock, calendar)]
        groups = rows_by_key(table.keys)
        return [
            Chunk(name or None, values[at], clock[at], calendar)
            for name, at in zip(table.key_names, groups, strict=True)
        ]


def _numbers(frame: pd.DataFrame, columns: np.ndarray) -> np.ndarray | None:
    """Returns these columns as float64, or None if they hold anything but numbers."""
    if len(frame) > _FEW_ROWS:
        values = frame.take(columns, axis=1).to_numpy()
        return values.astype(np.float64) if values.dtype.kind in "fiub" else None
    values = frame.to_numpy(object)[:, columns]
    return values.astype(np.float64) if all(isinstance(cell, int | float) for cell in values.flat) else None


def _gives(table: Any, order: str, times: pd.Index) -> bool:
    try:
        return bool(table(order).times.equals(times))
    except InputError:
        return False
