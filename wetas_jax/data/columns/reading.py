"""Turns a table into arrays: channels, and the columns of times, labels and series names."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells.durations import spell
from wetas_jax.data.cells.marks import read_labels, says_nothing
from wetas_jax.data.cells.text import as_text, fault, listing
from wetas_jax.data.cells.times import TimeReader, joined
from wetas_jax.data.columns import fleets, quality
from wetas_jax.data.columns.clock import time_reader, timing
from wetas_jax.data.columns.roles import find_roles
from wetas_jax.data.columns.states import MOST_WORDS
from wetas_jax.data.columns.table import Table, offset_of
from wetas_jax.data.formats.frames import Frames, require_column
from wetas_jax.data.source import Dialect, Listing

_LOG = logging.getLogger(__name__)
_PLAIN = Listing()
_MOST_SERIES = 100_000  # A column that is not a channel, and has more distinct values than this, does not name series.
_GLANCE = 300  # This many values of the first chunk show whether a column may be a counter.
# Below this value, float32 holds the steps of a counter well enough, so `_may_count` compares only neighbouring rows.
_LARGE = 1 << 15
_MOST_TURNS = 100  # The rows of at most this many machines are assumed to take turns in one table.


def read_table(
    file: str,
    frames: Frames,
    dialect: Dialect,
    *,
    label_column: str | None = None,
    ignore: Sequence[str] = (),
    channels: Sequence[str] | None = None,
    meanings: Listing = _PLAIN,
    find_series: bool = False,
    totals: Sequence[str] = (),
    worded: Sequence[str] | None = (),
) -> Table:
    """Reads a table into arrays. Its channels are `channels` in that order, or else all numeric columns without a role.

    The channels in `totals` are counters or have offsets, and keep their digits. With `find_series`, a column that
    names each row's series is looked for, unless --series_column is given. `meanings` explains the labels.
    The columns `worded` are kept as words. If that is None, those are kept that may hold states.
    """
    searched = find_series and dialect.series_column is None
    roles = find_roles(
        file,
        frames,
        dialect,
        label_column=label_column,
        ignore=[*ignore, *(worded or ())],
        channels=channels,
        searched=searched,
    )
    clock, label, key = roles.clock, roles.label, roles.key
    coded = {name: _Codes() for name in ([key] if key else [*roles.identifiers, *roles.spare])}
    flags = {name: _Codes() for name in roles.flags}
    sources = (
        roles.texts
        if worded is None
        else [require_column(file, frames, name, "a state in training") for name in worded]
    )
    words = {name: _Codes() for name in sources}
    places = [place for place, name in enumerate(channels or ()) if name in totals]
    numbers = _Channels(file, frames, roles.channels, may_be_notes=channels is None, totals=places)
    times, labels, unsaid = time_reader(file, frames, dialect, clock), list[np.ndarray](), list[np.ndarray]()
    unlabelled = 0
    plain = frames.has_header and clock[1:] == [] and all(_is_plain_number(frames.sample[name]) for name in clock)
    for chunk in frames.chunks({*([] if plain else clock), *coded, *flags, *words}, roles.channels):
        if chunk.empty:
            continue
        numbers.add(chunk)
        if clock:
            times.add(joined(chunk, clock))
        if label:
            unsaid.append(silent := says_nothing(chunk[label], meanings.unknown, frames.numbers))
            marks = np.zeros(len(chunk))
            if not silent.all():
                marks[~silent] = read_labels(file, chunk[label][~silent], frames.numbers, meanings.anomalous)
            labels.append(marks > 0)
            unlabelled += int(np.isnan(marks).sum())
        for name, codes in [*coded.items(), *flags.items()]:
            if codes.add(chunk[name]) > _MOST_SERIES and name in roles.spare:
                del coded[name]
        words = {name: one for name, one in words.items() if one.add(as_text(chunk[name])) < 4 * MOST_WORDS or worded}
    if not numbers.rows:
        raise InputError(f"{file} has no rows of data.")
    if unlabelled:
        _LOG.info("%s: %d empty label(s) read as normal (see --unknown)", file, unlabelled)
    values, exact = numbers.result()
    table = Table(list(channels or roles.channels), values, np.concatenate(labels) if label else None)
    table.origin, table.exact = frames.origin, {table.columns[column]: one for column, one in exact.items()}
    table.unknown = np.concatenate(unsaid) if label and meanings.unknown else None
    _add_times(file, frames, dialect, clock, times, table)
    for name, codes in flags.items():
        flagged = [column for column, one in enumerate(roles.channels) if one in (roles.flags[name] or [one])]
        cells = pd.Series(codes.cells(), name=name)
        is_tied = bool(roles.flags[name])
        bad = quality.bad_rows(file, cells, values[:, flagged], dialect, frames.numbers.settled, is_tied=is_tied)
        values[np.ix_(bad, np.array(flagged, int))] = np.nan
    if searched:
        key = _found_key(file, table, coded, roles.identifiers, fixed=bool(channels))
    titles = dict(zip(sources, worded or sources, strict=True))
    table.words = {titles[name]: one.cells() for name, one in words.items() if name != key}
    if key:
        table.key_column, table.keys, table.key_names = key, coded[key].joined(), list(coded[key].names)
    elif table.timing.implied and table.times is not None and _turns_back(table.times):
        _LOG.info("%s: %r starts again, so it is not read as the time (see --time_column)", file, clock[0])
        options: dict[str, Any] = {
            "label_column": label_column,
            "meanings": meanings,
            "totals": totals,
            "worded": worded,
        }
        untimed = dataclasses.replace(dialect, time_column="none")
        return read_table(file, frames, untimed, ignore=ignore, channels=channels, find_series=find_series, **options)
    return table


def _add_times(file: str, frames: Frames, dialect: Dialect, clock: list[str], reader: TimeReader, table: Table) -> None:
    """Sets the table's times in place, from the columns `clock` or else from the step that the heading states."""
    heading = frames.heading
    if clock:
        table.times = reader.result()
    elif heading.step and dialect.time_column is None:
        table.times = pd.Index(heading.first + heading.step * np.arange(len(table.values)))
    else:
        return
    table.timing = timing(frames, dialect, clock, reader, table.times)
    if table.timing.implied or table.timing.unit != 1:
        source = f"{clock[0]!r} is the time, in units of" if clock else "its header says that there is a row every"
        step = table.timing.unit if clock else heading.step or 0
        _LOG.info("%s: %s %s (see --time_column)", file, source, spell(step))


def _turns_back(times: pd.Index) -> bool:
    """Whether times that are plain numbers both rise and fall."""
    known = times.dropna()
    return not (isinstance(known, pd.DatetimeIndex) or known.is_monotonic_increasing or known.is_monotonic_decreasing)


def _found_key(file: str, table: Table, coded: dict[str, "_Codes"], ids: list[str], *, fixed: bool) -> str | None:
    """Returns the column that names each row's series. If that is a channel, it moves from `table` to `coded`."""
    own = dict(zip(table.columns, table.values.T, strict=True))
    key = fleets.find_key(file, {name: codes.joined() for name, codes in coded.items()}, own, table.times, fixed=fixed)
    if idle := [name for name in ids if name != key]:
        _LOG.info("%s: left out column(s) of identifiers: %s", file, listing(idle))
    if key in own:
        coded[key] = _Codes()
        coded[key].add(pd.Series(own[key]))
        table.values = np.delete(table.values, table.columns.index(key), axis=1)
        table.columns.remove(key)
    return key


class _Codes:
    """Numbers the values of a column in the order in which they appear."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}
        self._chunks: list[np.ndarray] = []

    def add(self, cells: pd.Series) -> int:
        """Adds a chunk of the column, and returns how many different values there are so far."""
        text = cells.astype("string").fillna("").str.strip()
        codes, names = pd.factorize(text.str.removesuffix(".0") if pd.api.types.is_float_dtype(cells) else text)
        self._chunks.append(np.array([self.names.setdefault(name, len(self.names)) for name in names], np.int32)[codes])
        return len(self.names)

    def joined(self) -> np.ndarray:
        return np.concatenate(self._chunks)

    def cells(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.joined(), list(self.names))


def _is_plain_number(sample: pd.Series) -> bool:
    return bool(as_text(sample).str.fullmatch(r"\d{1,7}(\.\d*)?").all())


class _Channels:
    """Collects the channels `names` of a table into one float32 array.

    With `may_be_notes`, a column that begins empty may turn out to hold only text, such as a logger's events, without
    causing an error. `totals` are the positions of the channels that need all their digits.
    """

    def __init__(
        self, file: str, frames: Frames, names: Sequence[str], *, may_be_notes: bool, totals: Sequence[int] = ()
    ) -> None:
        self._file, self._frames, self._names, self._may_be_notes = file, frames, list(names), may_be_notes
        most = min(frames.most_rows, limits.MAX_VALUES // len(names) + 1)
        self._values, self.rows = np.empty((most, len(names)), np.float32), 0
        # The float64 chunks of each channel that may need all its digits.
        self._exact: dict[int, list[np.ndarray]] = {column: [] for column in totals}
        self._texts: dict[int, InputError] = {}  # The error for the first cell of text in each column that began empty.

    def add(self, chunk: pd.DataFrame) -> None:
        limits.check_size(self._file, self.rows + len(chunk), len(self._names))
        block = np.empty((len(self._names), len(chunk)), np.float32)
        for column, (name, cells) in enumerate((name, chunk[name]) for name in self._names):
            values, bad = self._frames.numbers.read_channel(cells)
            if bad.any():
                problem = "is not a number. Correct or empty the cell, or use --missing_values or --ignore_columns."
                self._texts.setdefault(column, fault(self._file, cells, bad, problem))
                if not self._may_be_notes or (as_text(self._frames.sample[name]) != "").any():
                    raise self._texts[column]
            if column in self._exact or (not self.rows and (_may_count(values) or offset_of(values))):
                self._exact.setdefault(column, []).append(values)
            with np.errstate(over="ignore"):
                block[column] = values
        block[np.isinf(block)] = np.nan
        self._values[self.rows : self.rows + len(chunk)] = block.T
        self.rows += len(chunk)

    def result(self) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Returns the values [rows, channels], and the float64 values of some channels by their positions."""
        values = self._values[: self.rows]
        for column, error in self._texts.items():
            if not np.isnan(values[:, column]).all():
                raise error
        if notes := [self._names[column] for column in self._texts]:
            _LOG.info("%s: left out column(s) that hold only a few notes: %s", self._file, listing(notes))
        return values, {column: np.concatenate(chunks) for column, chunks in self._exact.items()}


def _may_count(values: np.ndarray) -> bool:
    """Whether a column may be a counter, because its first values mostly move in one direction.

    Where the rows of several machines take turns, that shows only between rows a fixed distance apart. For large
    values, such distances are tried too.
    """
    first = values[: 10 * _GLANCE]
    first = first[np.isfinite(first)][:_GLANCE]
    if (turns := min(_MOST_TURNS, len(first) // 3) if first.max(initial=0) > _LARGE else 1) >= len(first) or not turns:
        return False
    later = np.lib.stride_tricks.sliding_window_view(first[1:], turns)
    ups, downs = (later > first[: len(later), None]).sum(0), (later < first[: len(later), None]).sum(0)
    return bool((8 * np.minimum(ups, downs) < np.maximum(ups, downs)).any())
