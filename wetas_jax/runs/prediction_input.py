"""Reads new data the way a model's training data was read."""

import dataclasses
import difflib
import functools
import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data import memory, own
from wetas_jax.data.cells.durations import spell
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import listing
from wetas_jax.data.columns import states
from wetas_jax.data.columns.long import widened
from wetas_jax.data.columns.reading import read_table
from wetas_jax.data.columns.table import Table, empty_columns
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Frames, from_memory
from wetas_jax.data.media.features import for_model
from wetas_jax.data.media.kinds import data_files
from wetas_jax.data.media.spectra import MIXED
from wetas_jax.data.series import Series, numbered_columns
from wetas_jax.data.source import Dialect, Source
from wetas_jax.data.time import timeline
from wetas_jax.data.time.points import Live, Recipe
from wetas_jax.data.time.tidying import as_series
from wetas_jax.methods.fast.references import References
from wetas_jax.runs.familiarity import warn_if_unfamiliar
from wetas_jax.training.learner import Inputs
from wetas_jax.training.model import Model

_LOG = logging.getLogger(__name__)
_PATIENCE = 2  # The first rows of a series wait for up to this many windows for a channel's first value.


class Read(NamedTuple):
    series: list[Series]
    footage: Path | None  # The path of the videos or recordings, if the series are such.
    is_doubtful: bool  # Whether a channel is dead, or lies far from all training data.


class Files:
    """The tables, recordings or clips of video in a path, by the names of their series."""

    def __init__(
        self, model: Model, root: Path, files: Sequence[File], dialect: Dialect, resnet_weights: str | None = None
    ) -> None:
        self._model, self._root, self._given = model, root, dialect
        self._features = for_model(model.reading, len(model.columns), resnet_weights)
        self._source = Source(
            video_features=self._features.choice if self._features else None,
            signal_features="mel" if model.reading.spectra else None,
            dialect=dialect_for(model, dialect),
        )
        self.tables, self._clips = data_files(root, files, self._source)
        self.sizes = {name: file.size for name, file in self.tables.items()}
        self.sizes |= {name: sum(file.size for file in clip) for name, clip in self._clips.items()}

    def read(self, names: Iterable[str]) -> Read:
        loaded = self.whole(names)
        is_doubtful = _report(self._model, loaded.series)
        return Read(timeline.cut_at_gaps(loaded.series, self._model.window), loaded.footage, is_doubtful)

    def whole(self, names: Iterable[str]) -> own.Loaded:
        """Returns the series of these files, which are not cut at their gaps yet."""
        names, trained = list(names), as_trained(self._model, self._given)._replace(among_others=len(self.sizes) > 1)
        tables = {name: self.tables[name] for name in names if name in self.tables}
        clips = {name: self._clips[name] for name in names if name in self._clips}
        return own.read_named(self._root, tables, clips, self._source, self._extract, trained)

    def _extract(self, name: str, clip: Sequence[File]) -> Table:
        columns = self._model.columns
        if self._features is None:
            raise InputError(
                f"{name} is video, but this model was trained on tables of {len(columns)} channel(s). "
                "Pass such a table, or train a model on video."
            )
        table = self._features(name, clip)
        some = len(table.columns) > len(columns)
        return own.without(table, [one for one in table.columns if one not in columns]) if some else table


def read_memory(model: Model, tables: Mapping[str, Any], dialect: Dialect) -> list[list[Series]]:
    """Returns the gapless pieces of the series in each of these DataFrames or arrays."""
    source, trained, every = Source(dialect=dialect_for(model, dialect)), as_trained(model, dialect), []
    for name, data in tables.items():
        opened = File(name, Path(name)), name, from_memory(name, data, source.dialect)
        every.append(own.from_frames([opened], source, trained).series)
    _report(model, [one for series in every for one in series])
    return [timeline.cut_at_gaps(series, model.window) for series in every]


def read_windows(model: Model, x: Any) -> tuple[list[Series], tuple[int, ...]]:
    """Returns one series for each window of an array [windows, time, channels], and the array's shape."""
    windows, _ = memory.as_windows(x, model.columns, model.reading.offsets)
    recipe = Recipe(dataclasses.replace(model.reading, interval=None, offsets={}))
    series = [
        as_series(f"x[{i}]", Table(list(model.columns), one.copy()), recipe)
        if recipe.reading.counters
        else Series(f"x[{i}]", one)
        for i, one in enumerate(windows)
    ]
    warn_if_unfamiliar(model, series)
    return series, windows.shape


def inputs_for(model: Model, series: Sequence[Series], known_as: str | None = None) -> Inputs:
    """Returns the model's inputs. With `known_as`, every series is scaled like that training series."""
    if name := training_series(model, known_as):
        series = [dataclasses.replace(one, known_as=name) for one in series]
    elif known_as is None and (remark := model.scaler.remark(series, model.window)):
        _LOG.warning("%s", remark)
    return model.inputs(series)


def training_series(model: Model, given: str | None) -> str | None:
    """Returns the training series that --series names, or None if the flag is absent or changes nothing."""
    if given is None:
        return None
    if not (names := model.scaler.by_name):
        _LOG.info("--series has no effect, since this model does not store the normal values of each series.")
        return None
    if (name := model.scaler.namesake(given)) is None:
        nearest = difflib.get_close_matches(given, names, len(names), cutoff=0)
        raise InputError(f"--series is {given!r}, but the model knows the series {listing(nearest)}.")
    return name


def as_trained(model: Model, given: Dialect) -> own.Trained:
    return own.Trained(functools.partial(table_for, model, given), recipe_for(model, given))


def recipe_for(model: Model, given: Dialect, *, is_live: bool = False) -> Recipe:
    """Returns how the rows of a file, or of a stream, become this model's points."""
    finds_codes = dialect_for(model, given).missing_values is None
    return Recipe(
        reading=model.reading,
        columns=model.columns,
        resample=given.resample,
        patience=_PATIENCE * model.window,
        live=Live(*model.scaler.pooled, finds_codes) if is_live else None,
        signs=isinstance(model.scaler, References) and model.scaler.evidence.needs_signs,
    )


def dialect_for(model: Model, given: Dialect, columns: Sequence[str] = ()) -> Dialect:
    """Returns the reading flags of training, overruled by the `given` ones.

    A flag of training that names a column is kept only if that column is among `columns`.
    """
    stored = model.reading.dialect
    known = {k: v for k, v in stored.items() if not k.endswith("_column") or v == "none" or find_name(v, columns)}
    if interval := model.reading.interval:  # If the sensors need a grid, it has the model's interval.
        known.setdefault("resample", spell(interval))
    return Dialect(**known | {name: value for name, value in vars(given).items() if value is not None})


def table_for(model: Model, given: Dialect, file: str, frames: Frames, *, is_live: bool = False) -> Table:
    """Reads the model's channels from a table. A stream skips the ignored ones, so that no row is lost to them."""
    reading = model.reading
    label, columns = reading.label_column, list(reading.spectra.channels if reading.spectra else model.columns)
    columns = [name for name in columns if name not in states.names(reading.states)]
    ignored = {} if reading.spectra else {name: one for name, one in ignored_channels(model).items() if name in columns}
    needed = [name for name in columns if name not in ignored]
    frames = widened(file, frames, dialect_for(model, given, frames.columns), label, needed)
    frames.numbers.units = {find_name(name, frames.columns) or name: unit for name, unit in reading.units.items()}
    if label == "-1" or not frames.has_header:  # Without names, only a surplus column can be the label.
        label = label if len(frames.columns) > len(columns) else None
    dialect, ignore = dialect_for(model, given, frames.columns), [label] if label else []
    if columns == [MIXED]:
        return read_table(file, frames, dialect, ignore=ignore)
    by_name = frames.has_header and any(find_name(name, frames.columns) for name in needed)
    spare = [] if is_live else [name for name in ignored if find_name(name, frames.columns)]
    present = [name for name in columns if name in needed or not by_name or name in spare]
    spelled = dict(zip(columns, _spelling(frames, columns, reading.other_names), strict=True))
    channels = [spelled[name] for name in present]
    table = read_table(
        file,
        frames,
        dialect,
        ignore=ignore,
        channels=channels,
        find_series=True,
        totals=reading.exact,
        worded=[*reading.states],
    )
    table.columns, table.exact = present, {name: one for name, one in table.exact.items() if name in present}
    if absent := [name for name in ignored if name not in present or name in empty_columns(table)]:
        if not is_live:
            _LOG.info("%s has no values in %s, which the model ignores anyway.", file, listing(absent))
        values = np.empty((len(table.values), len(columns)), np.float32)
        for column, name in enumerate(columns):
            values[:, column] = ignored[name] if name in absent else table.values[:, present.index(name)]
        table.columns, table.values = list(columns), values
    return states.with_states(table, reading.states)


def _spelling(frames: Frames, columns: Sequence[str], others: Sequence[Sequence[str]]) -> Sequence[str]:
    """Returns the first list of names for the channels that fits the table. Numbered channels match by position."""
    for names in (columns, *others) if others else ():
        if tuple(names) == numbered_columns(len(names)) or all(find_name(name, frames.columns) for name in names):
            return names
    return columns


def ignored_channels(model: Model) -> dict[str, float]:
    """Returns the channels that were constant in training, each with its value."""
    scales = zip(model.columns, *model.scaler.pooled, strict=True)
    return {name: float(centre) for name, centre, spread in scales if np.isinf(spread)}


def _report(model: Model, series: Sequence[Series]) -> bool:
    """Logs the long gaps of the series, and warns if they are unlike the training data."""
    timeline.report_gaps(series, model.window)
    return warn_if_unfamiliar(model, series)
