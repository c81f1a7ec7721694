"""Gives every table format one interface: its columns, a sample, and chunks of rows."""

import collections
import contextlib
import math
import pickle
import re
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.names import find_name, tidy_name
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import listing, looks_like_date
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.series import numbered_columns
from wetas_jax.data.source import Dialect

CHUNK_CELLS = 1 << 21  # A chunk of rows holds about this many cells.


class Origin(NamedTuple):
    """The rows of the file that each row of a table came from.

    `rows` holds the first such row. Where several may have been merged, `stops` holds one past the last.
    """

    rows: np.ndarray
    stops: np.ndarray | None


class Heading(NamedTuple):
    """What a file says about its table besides the names and the values of the columns."""

    units: Mapping[str, str] = {}  # The unit of each column, by its name.
    zone: str = ""  # The time zone that the file's header names.
    step: float | None = None  # The seconds between rows. It is used if no column holds times.
    first: float = 0.0  # The time of the first row, if `step` is used.
    began: pd.Timestamp | None = None  # The date at which times that are plain numbers are 0.
    grid: float | None = None  # The seconds between the points to which the reports of sensors were moved.
    sound_rate: float = math.inf  # From this many samples a second on, data in this format is sound or vibration.


class Frames(Protocol):
    """An opened table of any format. `sample` holds its first rows, and `chunks` reads all of them."""

    heading: Heading
    columns: list[str]
    has_header: bool
    most_rows: int  # An upper bound on the number of rows.
    sample: pd.DataFrame
    numbers: Numbers

    @property
    def origin(self) -> Origin | None: ...

    def chunks(self, as_strings: set[str], channels: list[str]) -> Iterator[pd.DataFrame]: ...


class Typed:
    """A `Frames` for formats whose cells already have types. Each call of `read` starts a new pass over the chunks."""

    def __init__(
        self,
        name: str,
        rows: int,
        read: Callable[[], Iterator[pd.DataFrame]],
        dialect: Dialect,
        has_header: bool = True,
        heading: Heading = Heading(),
    ) -> None:
        # Errors name each row by this index if it is set, and otherwise by the row's number.
        self.places: pd.Index | None = None
        self._read, self.most_rows, self.has_header, self.heading = read, rows, has_header, heading
        first = next(read(), None)
        if first is None or first.empty:
            raise InputError(f"{name} has no rows of data.")
        self.columns = unique_names(name, [tidy_name(column) for column in _with_index(first[:1]).columns])
        limits.check_size(name, rows, len(self.columns))
        self.sample = self._named(first[:300], 0)
        self.numbers = Numbers.of(name, dialect)
        self.origin: Origin | None = None

    def chunks(self, as_strings: set[str], channels: list[str]) -> Iterator[pd.DataFrame]:
        done = 0
        for chunk in self._read():
            yield self._named(chunk, done)
            done += len(chunk)

    def _named(self, chunk: pd.DataFrame, first_row: int) -> pd.DataFrame:
        rows = pd.RangeIndex(first_row, first_row + len(chunk), name="row")
        places = rows if self.places is None else self.places[rows]
        return _with_index(chunk).set_axis(self.columns, axis=1).set_axis(places)


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Turns the levels of an index into columns, apart from those that only number the rows."""
    columns = {}
    for level, name in enumerate(frame.index.names):
        cells = frame.index.get_level_values(level)
        cells = cells.to_timestamp() if isinstance(cells, pd.PeriodIndex) else cells
        is_time = cells.dtype.kind in "mM" or looks_like_date(str(cells[0])) or re.match(r"(?i)t$|time|sec", str(name))
        if is_time or (frame.index.nlevels > 1 and (name is not None or level < frame.index.nlevels - 1)):
            columns["series_id" if name is None and not is_time else "time" if name is None else name] = cells
    columns = {name: cells for name, cells in columns.items() if name not in frame.columns}
    return pd.concat([pd.DataFrame(columns), frame.reset_index(drop=True)], axis=1) if columns else frame


def as_pandas(data: Any) -> Any:
    """Returns a table of polars, Arrow or xarray as pandas', a masked array with NaN, and anything else as it is.

    An xarray of three dimensions gives a list with a table for each entry of the first.
    """
    data = data.collect() if hasattr(data, "collect_schema") and hasattr(data, "collect") else data
    if hasattr(data, "dims") and not isinstance(data, pd.DataFrame | pd.Series):
        if not hasattr(data, "to_series"):  # A Dataset has an array for each channel.
            return data.to_dataframe()
        is_time = {dim: data[dim].dtype.kind in "mM" or dim == "time" for dim in data.dims}
        if data.ndim > 2:
            return list(map(as_pandas, data.transpose(*sorted(data.dims, key=is_time.__getitem__)[:1], ...)))
        data = data.transpose(*sorted(data.dims, key=lambda dim: not is_time[dim]))
    if hasattr(data, "to_pandas") and not isinstance(data, pd.DataFrame | pd.Series):
        return data.to_pandas()
    return np.ma.filled(data.astype(np.float64), np.nan) if np.ma.isMaskedArray(data) and not data.dtype.names else data


def from_memory(name: str, data: Any, dialect: Dialect) -> Typed:
    """Opens a DataFrame, a pandas Series, or an array of shape [time] or [time, channels] as a table."""
    if isinstance(data := as_pandas(data), pd.Series | pd.DataFrame):
        frame = pd.DataFrame(data)
        has_header = not isinstance(frame.columns, pd.RangeIndex)
        frame = frame if has_header else frame.set_axis(list(numbered_columns(frame.shape[1])), axis=1)
    else:
        frame = array_frame(name, array := np.asarray(data))
        has_header = array.dtype.names is not None
    step = chunk_rows(frame.shape[1])
    return Typed(
        name,
        len(frame),
        lambda: (frame[i : i + step] for i in range(0, len(frame), step)),
        dialect,
        has_header,
    )


@contextlib.contextmanager
def binary(file: File) -> Iterator[IO[bytes]]:
    """Opens a file as bytes, and turns the errors of its parser into an InputError that names the file."""
    try:
        with file.open() as stream:
            yield stream
    except InputError:
        raise
    except (ValueError, TypeError, pickle.UnpicklingError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {file.name} as {file.suffix}: {str(error).splitlines()[0][:200]}") from error


def chunk_rows(columns: int) -> int:
    return max(300, CHUNK_CELLS // max(columns, 1))


def array_frame(name: str, array: np.ndarray) -> pd.DataFrame:
    check_shape(name, array.shape)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.names:
        return pd.DataFrame(array)
    array = array[:, None] if array.ndim == 1 else array
    return pd.DataFrame(array, columns=list(numbered_columns(array.shape[1])), copy=False)


def check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) not in (1, 2):
        raise InputError(f"{name} has shape {shape}; a series is [time] or [time, channels].")
    limits.check_size(name, shape[0], shape[1] if len(shape) == 2 else 1)


def unique_names(file: str, names: list[str]) -> list[str]:
    if repeated := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise InputError(f"{file} has more than one column named {repeated[0]!r}. Rename one of them.")
    return names


def require_column(file: str, frames: Frames | pd.DataFrame, name: str, flag: str) -> str:
    """Returns the column that the user's `name` refers to, where "-1" is the last. An error names `flag`."""
    if found := frames.columns[-1] if name == "-1" else find_name(name, list(frames.columns)):
        return found
    raise InputError(f"{file} has no column {name!r} ({flag}). Its columns are {listing(frames.columns)}.")


def given_column(file: str, frames: Frames | pd.DataFrame, name: str | None, flag: str) -> str | None:
    """Returns the column that `flag` names, or None if the flag is not set or is "none"."""
    return None if name is None or name.lower() == "none" else require_column(file, frames, name, flag)
