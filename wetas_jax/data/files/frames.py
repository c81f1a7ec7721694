"""Gives every table format one interface: its columns, a sample, and chunks of rows."""

import contextlib
import io
import pickle
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.files.cells import Numbers, tidy_name
from wetas_jax.data.files.delimited import CHUNK_CELLS, Delimited
from wetas_jax.data.files.discovery import File
from wetas_jax.data.files.header import unique_names
from wetas_jax.data.files.records import JSON_SUFFIXES, as_frame, read_json
from wetas_jax.data.files.unpickling import read_npy, read_npy_header
from wetas_jax.data.files.workbooks import WORKBOOK_SUFFIXES, sheet_as_text
from wetas_jax.data.series import numbered_columns
from wetas_jax.data.source import Dialect

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat")
TABLE_SUFFIXES = (*TEXT_SUFFIXES, ".parquet", ".pq", ".npy", ".npz", ".jsonl", ".ndjson")
OFFICE_SUFFIXES = (*WORKBOOK_SUFFIXES, ".json")  # Beside other tables, these are more often notes than data.


class Origin(NamedTuple):
    """Where each row was gathered from several of the file's: the first of them, and one past the last."""

    rows: np.ndarray
    stops: np.ndarray


class Frames(Protocol):
    columns: list[str]
    has_header: bool
    most_rows: int
    sample: pd.DataFrame
    numbers: Numbers

    @property
    def origin(self) -> Origin | None: ...

    def chunks(self, as_strings: set[str], channels: list[str]) -> Iterator[pd.DataFrame]: ...


class Typed:
    """A table whose cells have types already. `read` starts a fresh pass over its chunks."""

    def __init__(
        self,
        name: str,
        rows: int,
        read: Callable[[], Iterator[pd.DataFrame]],
        dialect: Dialect,
        has_header: bool = True,
    ) -> None:
        self.places: pd.Index | None = None  # What errors call each row, if not its number.
        self._read, self.most_rows, self.has_header = read, rows, has_header
        first = next(read(), None)
        if first is None or first.empty:
            raise InputError(f"{name} has no rows of data.")
        self.columns = unique_names(name, [tidy_name(column) for column in _with_index(first[:1]).columns])
        limits.check_size(name, rows, len(self.columns))
        self.sample = self._named(first[:300], 0)
        self.numbers = Numbers(name, dialect.decimal, dialect.missing_values)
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
    """An index of times becomes a column; any other only numbers the rows."""
    if isinstance(frame.index, pd.DatetimeIndex) and (frame.index.name or "time") not in frame.columns:
        return frame.rename_axis(frame.index.name or "time").reset_index()
    return frame


def from_memory(name: str, data: Any, dialect: Dialect) -> Typed:
    """A DataFrame, a pandas Series, or an array of [time] or [time, channels]."""
    has_header = isinstance(data, pd.DataFrame) and not isinstance(data.columns, pd.RangeIndex)
    if isinstance(data, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(data)
        frame = frame if has_header else frame.set_axis(list(numbered_columns(frame.shape[1])), axis=1)
    else:
        frame = _array_frame(name, array := np.asarray(data))
        has_header = array.dtype.names is not None
    step = _chunk_rows(frame.shape[1])
    return Typed(
        name,
        len(frame),
        lambda: (frame[i : i + step] for i in range(0, len(frame), step)),
        dialect,
        has_header,
    )


def open_frames(file: File, dialect: Dialect) -> Frames:
    if file.suffix in (".ods", ".xlsb", ".pkl", ".h5", ".mat"):
        raise InputError(f"{file.name}: {file.suffix} files are not read. Save it as CSV, .xlsx, Parquet or .npy.")
    if file.suffix in WORKBOOK_SUFFIXES:
        return Delimited(sheet_as_text(file, dialect.sheet), dialect)
    if file.suffix in JSON_SUFFIXES:
        return from_memory(file.name, as_frame(file.name, read_json(file, dialect.encoding)), dialect)
    if file.suffix in (".parquet", ".pq"):
        return _parquet(file, dialect)
    if file.suffix in (".npy", ".npz"):
        return (_npy if file.suffix == ".npy" else _npz)(file, dialect)
    return Delimited(file, dialect)


@contextlib.contextmanager
def binary(file: File) -> Iterator[IO[bytes]]:
    """Opens a file, and blames it for whatever its parser raises."""
    try:
        with file.open() as stream:
            yield stream
    except InputError:
        raise
    except (ValueError, TypeError, pickle.UnpicklingError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {file.name} as {file.suffix}: {str(error).splitlines()[0][:200]}") from error


def _chunk_rows(columns: int) -> int:
    return max(300, CHUNK_CELLS // max(columns, 1))


def _parquet(file: File, dialect: Dialect) -> Typed:
    def _read() -> Iterator[pd.DataFrame]:
        with binary(file) as stream:
            table = pq.ParquetFile(stream, buffer_size=1 << 18, pre_buffer=False)
            for batch in table.iter_batches(_chunk_rows(len(table.schema)), use_threads=False):
                yield batch.to_pandas()

    with binary(file) as stream:
        metadata = pq.read_metadata(stream)
    limits.check_size(file.name, metadata.num_rows, metadata.num_columns)
    return Typed(file.name, metadata.num_rows, _read, dialect)


def _array_frame(name: str, array: np.ndarray) -> pd.DataFrame:
    _check_shape(name, array.shape)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.names:
        return pd.DataFrame(array)
    array = array[:, None] if array.ndim == 1 else array
    return pd.DataFrame(array, columns=list(numbered_columns(array.shape[1])), copy=False)


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) not in (1, 2):
        raise InputError(f"{name} has shape {shape}; a series is [time] or [time, channels].")
    limits.check_size(name, shape[0], shape[1] if len(shape) == 2 else 1)


def _npy(file: File, dialect: Dialect) -> Typed:
    with binary(file) as stream:
        shape, fortran, dtype = read_npy_header(stream)
        _check_shape(file.name, shape)
        offset, width = stream.tell(), int(np.prod(shape[1:]))
        if dtype.hasobject:
            array = read_npy(stream)
            is_authors = array.shape == (3,) and np.ndim(array[0]) == 2  # (data, labels, shape)
            return from_memory(file.name, array[0] if is_authors else array, dialect)

    def _read() -> Iterator[pd.DataFrame]:
        with binary(file) as stream:

            def _take(first: int, count: int) -> np.ndarray:
                stream.seek(offset + first * dtype.itemsize)
                return np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)

            for first in range(0, shape[0], _chunk_rows(width)):
                rows = min(_chunk_rows(width), shape[0] - first)
                if fortran:
                    block = np.stack([_take(column * shape[0] + first, rows) for column in range(width)], axis=1)
                else:
                    block = _take(first * width, rows * width)
                yield _array_frame(file.name, block.reshape(rows, *shape[1:]))

    return Typed(file.name, shape[0], _read, dialect, has_header=dtype.names is not None)


def _npz(file: File, dialect: Dialect) -> Typed:
    """Each 1-D array is a column named by its key, and a 2-D array holds numbered channels."""
    arrays = {}
    with (
        binary(file) as stream,
        zipfile.ZipFile(io.BytesIO(stream.read()) if file.compressed else stream) as archive,
    ):
        for member in archive.namelist():
            with archive.open(member) as content:
                if shape := read_npy_header(content)[0]:
                    _check_shape(f"{file.name}: {member}", shape)
                    arrays[member.removesuffix(".npy")] = read_npy(content)
    names = next((arrays.pop(key) for key in ("columns", "names") if key in arrays), None)
    if len({len(array) for array in arrays.values()}) != 1:
        shapes = ", ".join(f"{key} {array.shape}" for key, array in arrays.items()) or "no arrays"
        raise InputError(f"{file.name} holds {shapes}; its arrays must all have one row per point.")
    wide = [key for key, array in arrays.items() if array.ndim == 2 and array.shape[1] > 1]
    frames = []
    for key, array in arrays.items():
        frame = _array_frame(file.name, array)
        if key not in wide:
            frame = frame if array.dtype.names else frame.set_axis([key], axis=1)
        elif len(wide) > 1:
            frame = frame.add_prefix(f"{key}_")
        elif names is not None and len(names) == frame.shape[1]:
            frame = frame.set_axis(list(names), axis=1)
        frames.append(frame)
    table = from_memory(file.name, pd.concat(frames, axis=1), dialect)
    table.has_header = len(arrays) > 1 or names is not None
    return table
