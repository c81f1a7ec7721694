"""Turns a table into arrays: channels, and the columns of times, labels and series names."""

import dataclasses
import logging
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.files import fleets, units
from wetas_jax.data.files.cells import as_text, fault, find_name, is_value, listing, words
from wetas_jax.data.files.frames import Frames, Origin
from wetas_jax.data.files.labels import read_labels, says_nothing
from wetas_jax.data.files.times import TimeReader, time_columns
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_MOST_KEYS, _MOST_SERIES = 6, 100_000  # Spare columns that are searched for the names of series, and values in one.
_COUNTERS = re.compile(
    r"unnamed 0|index|idx|id|(record|rec|row|line|sample|scan|seq|sequence)( ?(no|nr|num|number|id))?|no|nr|"
)


@dataclasses.dataclass
class Table:
    """A file's data rows, in the file's order."""

    columns: list[str]
    values: np.ndarray  # [rows, columns], float32; NaN where missing.
    labels: np.ndarray | None = None
    times: pd.Index | None = None
    keys: np.ndarray | None = None  # Each row's position in `key_names`.
    key_names: Sequence[str] = ()
    origin: Origin | None = None
    unknown: np.ndarray | None = None  # The rows whose label says nothing.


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
    anomalous: str | None = None,
    unknown: str | None = None,
    find_series: bool = False,
) -> Table:
    """Reads `channels`, in that order, or else every numeric column that has no other role."""
    if frames.sample.empty:
        raise InputError(f"{file} has no rows of data.")
    label = require_column(file, frames, label_column, "--label_column") if label_column else None
    chosen = None if (dialect.series_column or "none").lower() == "none" else dialect.series_column
    key = require_column(file, frames, chosen, "--series_column") if chosen else None
    ignored = {frames.columns[-1] if name == "-1" else find_name(name, frames.columns) for name in ignore}
    wanted = (name if name in frames.columns else find_name(name, frames.columns) for name in channels or ())
    taken = {label, key, *ignored, *wanted}
    clock = clock_columns(file, frames, dialect, [name for name in frames.columns if name not in taken])
    free = [name for name in frames.columns if name not in {*taken, *clock}]
    searched = find_series and dialect.series_column is None
    ids = [name for name in free if searched and fleets.is_identifier(name) and _is_whole(frames.sample[name])]
    free = [name for name in free if name not in ids]
    sources = _numeric(file, frames, free) if channels is None else _match(file, frames, channels, free)
    spare = sorted(
        (name for name in free if searched and name not in sources), key=lambda name: not fleets.names_series(name)
    )
    spare = [
        name
        for name in spare[:_MOST_KEYS]
        if fleets.names_series(name) or frames.sample[name].astype("string").nunique() < 100
    ]
    coded = {name: _Codes() for name in ([key] if key else [*ids, *spare])}

    values = np.empty((min(frames.most_rows, limits.MAX_VALUES // len(sources) + 1), len(sources)), np.float32)
    times, labels, unsaid = TimeReader(file, dialect, frames.numbers), list[np.ndarray](), list[np.ndarray]()
    rows = unlabelled = 0
    plain = frames.has_header and clock[1:] == [] and all(_is_plain_number(frames.sample[name]) for name in clock)
    for chunk in frames.chunks({*([] if plain else clock), *coded}, sources):
        if chunk.empty:
            continue
        limits.check_size(file, rows + len(chunk), len(sources))
        values[rows : rows + len(chunk)] = _numbers(file, frames, chunk[sources])
        rows += len(chunk)
        if clock:
            times.add(joined(chunk, clock))
        if label:
            unsaid.append(silent := says_nothing(chunk[label], unknown, frames.numbers))
            marks = np.zeros(len(chunk))
            if not silent.all():
                marks[~silent] = read_labels(file, chunk[label][~silent], frames.numbers, anomalous)
            labels.append(marks > 0)
            unlabelled += int(np.isnan(marks).sum())
        for name, codes in list(coded.items()):
            if codes.add(chunk[name]) > _MOST_SERIES and name in spare:
                del coded[name]
    if not rows:
        raise InputError(f"{file} has no rows of data.")
    if unlabelled:
        _LOG.info("%s: %d empty label(s) read as normal (see --unknown)", file, unlabelled)
    table = Table(
        list(channels or sources), values[:rows], np.concatenate(labels) if label else None, origin=frames.origin
    )
    table.times = times.result() if clock else None
    table.unknown = np.concatenate(unsaid) if label and unknown else None
    if searched:
        own = dict(zip(table.columns, table.values.T, strict=True))
        key = fleets.find_key(
            file, {name: codes.joined() for name, codes in coded.items()}, own, table.times, fixed=bool(channels)
        )
        if idle := [name for name in ids if name != key]:
            _LOG.info("%s: left out column(s) of identifiers: %s", file, listing(idle))
        if key in own:
            coded[key] = _Codes()
            coded[key].add(pd.Series(own[key]))
            table.values = np.delete(table.values, table.columns.index(key), axis=1)
            table.columns.remove(key)
    if key:
        table.keys, table.key_names = coded[key].joined(), list(coded[key].names)
    return table


class _Codes:
    """Numbers the values of a column in the order in which they appear."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}
        self._chunks: list[np.ndarray] = []

    def add(self, cells: pd.Series) -> int:
        """Returns how many different values there are so far."""
        text = cells.astype("string").fillna("").str.strip()
        codes, names = pd.factorize(text.str.removesuffix(".0") if pd.api.types.is_float_dtype(cells) else text)
        self._chunks.append(np.array([self.names.setdefault(name, len(self.names)) for name in names], np.int32)[codes])
        return len(self.names)

    def joined(self) -> np.ndarray:
        return np.concatenate(self._chunks)


def _is_whole(sample: pd.Series) -> bool:
    return not as_text(sample).str.fullmatch(r"-?\d*[.,]\d*[1-9]\d*").any()


def joined(chunk: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    """One column, or a date column and a clock column as one."""
    if len(names) == 1:
        return chunk[names[0]]
    return (as_text(chunk[names[0]]) + " " + as_text(chunk[names[1]])).rename(names[0])


def _is_plain_number(sample: pd.Series) -> bool:
    return bool(as_text(sample).str.fullmatch(r"\d{1,7}(\.\d*)?").all())


def clock_columns(file: str, frames: Frames, dialect: Dialect, free: list[str]) -> list[str]:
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
        text = [cell for cell in as_text(cells) if cell][:100]
        if len(suffixes := {units.unit_of(cell) or "" for cell in text}) == 1 and suffixes.pop()[:1].isspace():
            return False  # Numbers with a unit of their own.
        return 2 * sum(is_value(cell) and not re.search(r"\d[:/-]\d|\.\d+\.\d+\.", cell) for cell in text) < len(text)

    def _is_index(name: str) -> bool:
        if not _COUNTERS.fullmatch(" ".join(words(name))):
            return False
        steps = np.diff(pd.to_numeric(frames.sample[name], errors="coerce").to_numpy(np.float64, na_value=np.nan))
        return bool(
            (steps > 0).all() if name in ("Unnamed: 0", "index") else len(steps) > 2 and (np.abs(steps) == 1).all()
        )

    dropped = [name for name in free if _is_text(frames.sample[name]) or _is_index(name)]
    if dropped:
        _LOG.info("%s: not channels, since they hold text or row numbers: %s", file, listing(dropped))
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
        values, bad = frames.numbers.read_channel(cells)
        if bad.any():
            raise fault(
                file,
                cells,
                bad,
                "is not a number. Correct or empty the cell, or use --missing_values or --ignore_columns.",
            )
        with np.errstate(over="ignore"):
            row[:] = values
    block[np.isinf(block)] = np.nan
    return block.T
