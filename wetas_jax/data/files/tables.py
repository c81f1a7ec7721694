"""Turns a table into arrays: channels, and the columns of times, labels and series names."""

import dataclasses
import logging
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.files.cells import as_text, fault, find_name, is_value, listing
from wetas_jax.data.files.frames import Frames
from wetas_jax.data.files.times import TimeReader, time_columns
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)


@dataclasses.dataclass
class Table:
    """A file's data rows, in the file's order."""

    columns: list[str]
    values: np.ndarray  # [rows, columns], float32; NaN where missing.
    labels: np.ndarray | None = None
    times: pd.Index | None = None
    keys: np.ndarray | None = None  # Each row's position in `key_names`.
    key_names: Sequence[str] = ()


def require_column(file: str, frames: Frames, name: str, flag: str) -> str:
    if found := frames.columns[-1] if name == "-1" else find_name(name, frames.columns):
        return found
    raise InputError(f"{file} has no column {name!r} ({flag}). Its columns are {listing(frames.columns)}.")


def read_table(
    file: str,
    frames: Frames,
    dialect: Dialect,
    *,
    label_column: str | None = None,
    ignore: Sequence[str] = (),
    channels: Sequence[str] | None = None,
) -> Table:
    """Reads `channels`, in that order, or else every numeric column that has no other role."""
    if frames.sample.empty:
        raise InputError(f"{file} has no rows of data.")
    label = require_column(file, frames, label_column, "--label_column") if label_column else None
    key = require_column(file, frames, dialect.series_column, "--series_column") if dialect.series_column else None
    ignored = {frames.columns[-1] if name == "-1" else find_name(name, frames.columns) for name in ignore}
    taken = {
        label,
        key,
        *ignored,
        *(name if name in frames.columns else find_name(name, frames.columns) for name in channels or ()),
    }
    clock = _time_columns(file, frames, dialect, [name for name in frames.columns if name not in taken])
    free = [name for name in frames.columns if name not in {*taken, *clock}]
    sources = _numeric(file, frames, free) if channels is None else _match(file, frames, channels, free)

    values = np.empty((min(frames.most_rows, limits.MAX_VALUES // len(sources) + 1), len(sources)), np.float32)
    times, labels, keys = TimeReader(file, dialect, frames.numbers), list[np.ndarray](), list[np.ndarray]()
    key_names: dict[str, int] = {}
    rows = unlabelled = 0
    plain = frames.has_header and clock[1:] == [] and all(_is_plain_number(frames.sample[name]) for name in clock)
    for chunk in frames.chunks({*([] if plain else clock), *([key] if key else [])}, sources):
        if chunk.empty:
            continue
        limits.check_size(file, rows + len(chunk), len(sources))
        values[rows : rows + len(chunk)] = _numbers(file, frames, chunk[sources])
        rows += len(chunk)
        if clock:
            times.add(joined(chunk, clock))
        if label:
            marks = frames.numbers.labels(chunk[label])
            labels.append(marks > 0)
            unlabelled += int(np.isnan(marks).sum())
        if key:
            codes, names = pd.factorize(chunk[key].astype("string").fillna("").str.strip())
            keys.append(np.array([key_names.setdefault(name, len(key_names)) for name in names], np.int32)[codes])
    if not rows:
        raise InputError(f"{file} has no rows of data.")
    if unlabelled:
        _LOG.info("%s: %d empty label(s) read as normal", file, unlabelled)
    return Table(
        list(channels or sources),
        values[:rows],
        np.concatenate(labels) if label else None,
        times.result() if clock else None,
        np.concatenate(keys) if key else None,
        list(key_names),
    )


def joined(chunk: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    """One column, or a date column and a clock column as one."""
    if len(names) == 1:
        return chunk[names[0]]
    return (as_text(chunk[names[0]]) + " " + as_text(chunk[names[1]])).rename(names[0])


def _is_plain_number(sample: pd.Series) -> bool:
    return bool(as_text(sample).str.fullmatch(r"\d{1,7}(\.\d*)?").all())


def _time_columns(file: str, frames: Frames, dialect: Dialect, free: list[str]) -> list[str]:
    if dialect.time_column is None:
        return time_columns(frames.sample[free])
    if dialect.time_column.lower() == "none":
        return []
    return [require_column(file, frames, dialect.time_column, "--time_column")]


def _numeric(file: str, frames: Frames, free: list[str]) -> list[str]:
    """The columns that hold numbers. Text, and the row numbers that pandas and R write, are left out."""

    def _is_text(cells: pd.Series) -> bool:
        if pd.api.types.is_numeric_dtype(cells):
            return False
        text = [cell for cell in as_text(cells[:100]) if cell]
        return 2 * sum(is_value(cell) and not re.search(r"\d[:/-]\d|\.\d+\.\d+\.", cell) for cell in text) < len(text)

    def _is_index(name: str) -> bool:
        numbers = pd.to_numeric(frames.sample[name], errors="coerce") if name in ("Unnamed: 0", "index") else None
        return numbers is not None and bool((np.diff(numbers) > 0).all())

    dropped = [name for name in free if _is_text(frames.sample[name]) or _is_index(name)]
    if dropped:
        _LOG.info("%s: left out column(s) of text or row numbers: %s", file, listing(dropped))
    if len(dropped) == len(free):
        raise InputError(
            f"{file} has no numeric column to use as a channel. Its columns are {listing(frames.columns)}."
        )
    return [name for name in free if name not in dropped]


def _match(file: str, frames: Frames, channels: Sequence[str], free: list[str]) -> list[str]:
    """Finds channels by name; by position only where one side has no names."""
    found = [name if name in frames.columns else find_name(name, frames.columns) for name in channels]
    if all(found) and len(set(found)) == len(found):
        return [name for name in found if name]
    unnamed = not frames.has_header or all(re.fullmatch(r"channel\d+", name) for name in channels)
    if unnamed:
        numeric = _numeric(file, frames, [name for name in frames.columns if name in free or name in found])
        if len(numeric) == len(channels):
            return numeric
        raise InputError(f"{file} has {len(numeric)} channel(s), but {len(channels)} are needed: {listing(channels)}.")
    missing = [name for name, source in zip(channels, found, strict=True) if not source or found.count(source) > 1]
    raise InputError(f"{file} lacks the channel(s) {listing(missing)}. Its columns are {listing(frames.columns)}.")


def _numbers(file: str, frames: Frames, chunk: pd.DataFrame) -> np.ndarray:
    block = np.empty(chunk.shape[::-1], np.float32)
    for row, (_, cells) in zip(block, chunk.items(), strict=True):
        values, bad = frames.numbers.read(cells)
        if bad.any():
            raise fault(file, cells, bad, "is not a number. Correct or empty the cell, or use --ignore_columns.")
        with np.errstate(over="ignore"):
            row[:] = values
    block[np.isinf(block)] = np.nan
    return block.T
