"""Reads the user's own tables, recordings or videos as series."""

import contextlib
import dataclasses
import itertools
import logging
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.cells import durations
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import listing
from wetas_jax.data.columns import states
from wetas_jax.data.columns.joining import open_table
from wetas_jax.data.columns.long import widened
from wetas_jax.data.columns.reading import read_table
from wetas_jax.data.columns.sentinels import blank_sentinels
from wetas_jax.data.columns.table import Table, kept_columns, offset_of, with_shared_columns
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Frames
from wetas_jax.data.media import spectra
from wetas_jax.data.media.kinds import data_files
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Series, Timing
from wetas_jax.data.source import Source
from wetas_jax.data.time import counters, tidying, timeline
from wetas_jax.data.time.points import PLAIN, Recipe

_LOG = logging.getLogger(__name__)
Extractor = Callable[[str, Sequence[File]], Table]  # An extractor turns a clip of video into a table of features.
Opened = tuple[File, str, Frames]  # An opened table comes with its file and the name of its series.


class Trained(NamedTuple):
    """The way in which a model's training data was read. New data for that model must be read the same way."""

    read_table: Callable[[str, Frames], Table]
    recipe: Recipe
    # Whether the input has more files than those read now. If so, each series' name includes its file's.
    among_others: bool = False


class Loaded(NamedTuple):
    """The series that were read from some files, before they are labelled from a list and split."""

    columns: tuple[str, ...]
    series: list[Series]
    files: list[File]  # The file of each series.
    footage: Path | None  # The path that was read, if the series describe video or sound.
    reading: Reading  # What has been learned from the files so far: their units, counters or log-mel bands.


def read(root: Path, files: Sequence[File], source: Source, extract: Extractor) -> Loaded:
    """Reads every series in `files`. The channels are the numeric columns that the files share."""
    with naming_the_remedy(files):
        return read_named(root, *data_files(root, files, source), source, extract)


@contextlib.contextmanager
def naming_the_remedy(files: Sequence[File]) -> Iterator[None]:
    """Adds the flag that leaves a file out to an error about one of several files."""
    try:
        yield
    except InputError as error:
        named = [file.name for file in files if str(error).removeprefix("Cannot read ").startswith(file.name)]
        if len(files) < 2 or not named or "--ignore_files" in str(error):
            raise
        raise InputError(f"{error} If it is not data, pass --ignore_files={shlex.quote(max(named))}") from error


def without_channels(loaded: Loaded, names: Sequence[str], reason: str) -> Loaded:
    """Returns the series without the channels `names`, unless no other would remain."""
    if not names or not (kept := [index for index, name in enumerate(loaded.columns) if name not in names]):
        return loaded
    _LOG.info("left out column(s) that %s: %s (see --keep_columns)", reason, listing(names))
    series = [dataclasses.replace(one, values=np.take(one.values, kept, axis=1)) for one in loaded.series]
    words = {name: [one for one in own if f"{name}={one}" not in names] for name, own in loaded.reading.states.items()}
    reading = dataclasses.replace(loaded.reading, states={name: own for name, own in words.items() if own})
    return loaded._replace(columns=tuple(loaded.columns[index] for index in kept), series=series, reading=reading)


def read_named(
    root: Path,
    tabular: Mapping[str, File],
    clips: Mapping[str, Sequence[File]],
    source: Source,
    extract: Extractor,
    trained: Trained | None = None,
) -> Loaded:
    """Reads some or all of the tables and clips that `data_files` returned. A `trained` model sets the channels."""
    if clips:
        tables = {name: without(extract(name, clip), source.ignore_columns) for name, clip in clips.items()}
        series = [
            tidying.as_series(name, table, trained.recipe if trained else PLAIN) for name, table in tables.items()
        ]
        columns, files = tuple(tables[series[0].name].columns), [clip[0] for clip in clips.values()]
        return Loaded(columns=columns, series=series, files=files, footage=root, reading=Reading(dialect={}))
    opened = ((file, name, open_table(file, source.dialect)) for name, file in tabular.items())
    loaded = from_frames(opened, source, trained)
    return loaded._replace(footage=root) if loaded.reading.spectra else loaded


def without(features: Table, ignored: Sequence[str]) -> Table:
    """Returns a table of video features without the `ignored` channels."""
    if not ignored:
        return features
    kept = kept_columns(features.columns, ignored)
    return Table([features.columns[index] for index in kept], features.values[:, kept].copy(), times=features.times)


def from_frames(opened: Iterable[Opened], source: Source, trained: Trained | None = None) -> Loaded:
    """Reads opened tables as series. Sound and vibration become log-mel frames."""
    opened, recipe = iter(opened), trained.recipe if trained else None
    file, _, frames = first = next(opened)
    if not spectra.wanted(file.name, frames, source, recipe):
        return _tables(itertools.chain([first], opened), source, trained)
    every = [first, *opened]
    streams = [spectra.streamed(file.name, name, frames, source) for file, name, frames in every]
    files, recordings = [file for file, _, _ in every], list(filter(None, streams))
    if None in streams:
        # In a waveform, an extreme sample is not a code for a missing value, and a rise is not a counter's.
        dialect = dataclasses.replace(
            source.dialect, missing_values=source.dialect.missing_values or "none", counters="none"
        )
        loaded = _tables(
            every, dataclasses.replace(source, dialect=dialect), trained and trained._replace(recipe=PLAIN)
        )
        files, named = loaded.files, frames.has_header
        recordings = [spectra.of_series(one, loaded.columns, named=named) for one in loaded.series]
    columns, series, chosen = spectra.to_series(recordings, source, recipe)
    return Loaded(
        columns=columns, series=series, files=files, footage=None, reading=Reading(dialect={}, spectra=chosen)
    )


def _tables(opened: Iterable[Opened], source: Source, trained: Trained | None) -> Loaded:
    """Reads opened tables as series with the same channels, in time order and with counters turned into rates."""
    files, names, tables, units = list[File](), list[str](), list[Table](), dict[str, str]()
    unseen, rows, dialect, settled = {*source.ignore_columns, *source.keep_columns}, 0, source.dialect, dict[str, Any]()
    codes: set[str] = set()
    for file, name, frames in opened:
        if trained:
            table = trained.read_table(file.name, frames)
        else:
            unseen -= {name for name in unseen if find_name(name, frames.columns)}
            frames = widened(file.name, frames, dialect, source.label_column, None)
            unseen -= {name for name in unseen if find_name(name, frames.columns)}
            frames.numbers.units = units
            options: dict[str, Any] = {"label_column": source.label_column, "meanings": source.listing}
            table = read_table(
                file.name, frames, dialect, **options, ignore=source.ignore_columns, find_series=True, worded=None
            )
        if dialect.missing_values is None:
            codes |= blank_sentinels(file.name, table, ",".join([*codes, dialect.usual_missing_values or ""]))
        limits.check_size("The data", rows := rows + len(table.values), len(table.columns))
        settled = (
            {"usual_decimal": frames.numbers.decimal, "series_column": table.key_column}
            | frames.numbers.settled
            | {name: value for name, value in settled.items() if value}
        )
        files.append(file)
        names.append(name)
        tables.append(table)
    if unseen:
        flag = "--keep_columns" if unseen & {*source.keep_columns} else "--ignore_columns"
        raise InputError(f"{flag} names {listing(sorted(unseen))}, but the columns are {listing(frames.columns)}.")
    words = {} if trained else states.found(tables := with_shared_columns(files, tables), source.keep_columns)
    if words:
        _LOG.info("read the state(s) %s as channels (see --ignore_columns)", listing(states.names(words)))
        tables = [states.with_states(table, words) for table in tables]
    parts = [
        (file, *part)
        for file, name, table in zip(files, names, tables, strict=True)
        for part in tidying.in_order(
            name, table, dialect, qualify=len(tables) > 1 or bool(trained and trained.among_others)
        )
    ]
    recipe = trained.recipe if trained else PLAIN
    ordered, columns = [table for _, _, table in parts], tables[0].columns
    reading, clocks = counters.chosen(ordered, dialect.counters, recipe.reading if trained else None)
    if not trained:
        exact = max(ordered, key=lambda table: len(table.values)).exact
        offsets = {name: offset_of(one) for name, one in exact.items() if name not in (*reading.counters, *clocks)}
        settled["usual_missing_values"] = ",".join(sorted(codes))
        offsets = {name: offset for name, offset in offsets.items() if offset}
        reading = dataclasses.replace(reading, units=units, offsets=offsets, states=words, dialect=settled)
    series = [tidying.as_series(name, table, recipe._replace(reading=reading)) for _, name, table in parts]
    loaded = Loaded(tuple(columns), series, [file for file, _, _ in parts], footage=None, reading=reading)
    kept = {find_name(name, columns) for name in source.keep_columns}
    return without_channels(loaded, [name for name in clocks if name not in kept], "only count time or rows")


def window_rows(window: str, series: Sequence[Series]) -> int:
    """Returns --window as a number of rows. A duration is divided by the usual time between rows."""
    if re.fullmatch(r"[+-]?[0-9]{1,18}", window := window.strip()):
        rows = int(window)
    else:
        if (duration := durations.duration(window)) is None:
            raise InputError(f"--window is {window!r}; give rows (600) or a duration (90s, 15min, 1h, 2d).")
        rows = round(duration / _time_step(series))
        _LOG.info("--window=%s is %d rows", window, rows)
    if not 3 <= rows <= limits.MAX_WINDOW:
        raise InputError(f"--window={window} is {rows} row(s); it must be from 3 to {limits.MAX_WINDOW:,}.")
    return rows


def _time_step(series: Sequence[Series]) -> float:
    """Returns the usual number of seconds between rows."""
    if untimed := [one.name for one in series if one.times is None]:
        raise InputError(f"A duration needs times, and {untimed[0]} has none. Pass --time_column, or --window in rows.")
    if not (steps := [step for one in series if (step := timeline.interval(one))]):
        raise InputError("The times never advance, so a duration has no length. Pass --window in rows.")
    if not isinstance(series[0].times, pd.DatetimeIndex) and series[0].timing == Timing() and series[0].rows is None:
        _LOG.info("the times are plain numbers, and are read as seconds")
    return float(np.median(steps))


def reading(source: Source, loaded: Loaded, series: Sequence[Series]) -> Reading:
    """Returns the settings that a model stores, so that `predict` reads new files as training read these."""
    lasting: tuple[str, ...] = ("time_column", "series_column", "tag_column", "timezone", "missing_values", "resample")
    lasting += ("value_column", "quality_column", "good_quality", "sensor_grid", "join")
    given = {name: getattr(source.dialect, name) for name in lasting}
    given |= {"usual_encoding": source.dialect.encoding, "usual_sheet": source.dialect.sheet}
    interval = timeline.shared_interval(series)
    return dataclasses.replace(
        loaded.reading,
        dialect={name: value for name, value in (*loaded.reading.dialect.items(), *given.items()) if value},
        label_column=source.label_column,
        interval=interval,
        dated=all(isinstance(one.times, pd.DatetimeIndex) for one in series),
        counter_step=loaded.reading.counter_step if loaded.reading.counters else interval,
    )
