"""Makes datasets from arrays and DataFrames, for the Python interface."""

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.data import limits, loading, own
from wetas_jax.data.cells.text import listing
from wetas_jax.data.columns import states
from wetas_jax.data.columns.long import widened
from wetas_jax.data.columns.reading import read_table
from wetas_jax.data.columns.table import Table, offset_of
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Frames, as_pandas, from_memory
from wetas_jax.data.labels import reviews
from wetas_jax.data.labels.candidates import name_evidence
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Dataset, Series, numbered_columns
from wetas_jax.data.source import Source
from wetas_jax.data.splits import splitting
from wetas_jax.data.time.points import Recipe, fill_forward

_SHARES = (5 / 7, 2 / 7, 0)  # Training and validation have their usual ratio of 5:2, and there is no test split.


def converted(x: Any) -> Any:
    """Returns x, or each of its members, as `as_pandas` does."""
    if isinstance(x := as_pandas(x), Mapping):
        return {name: as_pandas(one) for name, one in x.items()}
    return list(map(as_pandas, x)) if isinstance(x, list | tuple) else x


def named_series(x: Any) -> dict[str, Any] | None:
    """Returns the whole series in a `converted` x by name, or None if x holds windows of one length, [N, T, D]."""
    if isinstance(x, pd.DataFrame | pd.Series):
        return {"series": x}
    if isinstance(x, Mapping):
        return {str(name): one for name, one in x.items()}
    if isinstance(x, list) or (isinstance(x, np.ndarray) and x.dtype == object and x.ndim == 1):
        has_text = any(isinstance(one, pd.DataFrame) and not _is_numeric(one) for one in x)
        if has_text or len({len(one) for one in x if hasattr(one, "__len__")}) > 1:
            return {str(index): one for index, one in enumerate(x)}
    return None


def are_tables(x: Any) -> bool:
    """Whether x is a list of DataFrames or pandas Series, whose columns and times must be read."""
    return isinstance(x, list) and bool(x) and all(isinstance(one, pd.DataFrame | pd.Series) for one in x)


def _is_numeric(table: pd.DataFrame) -> bool:
    return len(table.select_dtypes(["number", "bool"]).columns) == table.shape[1]


def unlabelled(x: Any, source: Source, verdicts: reviews.Spans | None) -> Dataset:
    """Returns the dataset of whole series that have no labels, or none but the `verdicts`."""
    source = dataclasses.replace(source, data="x")
    loaded = own.from_frames(opened(by_name(converted(x)), source), source)
    labelling = [name for name in loaded.columns if name_evidence(name) > 1 and name not in source.keep_columns]
    loaded = own.without_channels(loaded, labelling, "look like labels")
    return loading.assemble("arrays", loaded, source, verdicts or loading.NO_LABELS)


def dataset(x: Any, y: Any, validation: tuple[Any, Any] | None, source: Source, seed: int) -> Dataset:
    """Returns the dataset that `Segmenter.fit` trains on. That method describes the forms of x and y."""
    x, y = converted(x), converted(y)
    validation = validation and (converted(validation[0]), converted(validation[1]))
    parts = {"train": (x, y)} | ({"valid": validation} if validation is not None else {})
    if all(_are_windows(*part) for part in parts.values()) and source == Source():
        return _of_windows(parts, seed)
    if validation is None:
        return _of_series(x, y, dataclasses.replace(source, shares=source.shares or "5:2:0"))
    train = _of_series(x, y, source, "train")
    valid = _of_series(*validation, dataclasses.replace(source, window=str(train.window)), "valid", train)
    return dataclasses.replace(train, splits=train.splits | {"valid": valid.splits["valid"]})


def as_windows(x: Any, columns: Sequence[str] | None, offsets: Mapping[str, float] | None) -> tuple[np.ndarray, dict]:
    """Returns x as float32 [windows, time, channels] with missing values filled in, and the offsets that it subtracted.

    `columns` and `offsets` are those of a model, and None where x decides them.
    """
    try:
        if np.iscomplexobj(x):
            raise ValueError("it is complex")
        values = np.asarray(x)
        limits.check_size("x", int(np.prod(values.shape[:-1])), values.shape[-1] if values.ndim == 3 else 1)
        values = values if values.dtype.kind in "fiub" else values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"x must be an array of real numbers, with windows of one length: {error}") from error
    if values.ndim != 3 or 0 in values.shape[1:]:
        raise InputError(
            f"x must have shape [windows, time, channels]; got {values.shape}. "
            "For one channel pass x[..., None], and for one whole series use segments()."
        )
    if len(columns := columns or numbered_columns(values.shape[2])) != values.shape[2]:
        raise InputError(f"x has {values.shape[2]} channel(s), and the model was trained on {len(columns)}.")
    if offsets is None:
        sample = values[:: 1 + values[..., 0].size // 10_000].reshape(-1, len(columns)).T
        offsets = {name: offset for name, one in zip(columns, sample, strict=True) if (offset := offset_of(one))}
    values = values - np.array([offsets.get(name, 0) for name in columns]) if offsets else values
    values = values.astype(np.float32, copy=False)
    if len(damaged := np.flatnonzero([not np.isfinite(window).all() for window in values])):
        values = np.where(np.isfinite(values), values, np.float32(np.nan))
        for index in damaged:
            if (empty := np.isnan(values[index]).all(0)).any():
                raise InputError(f"x[{index}, :, {empty.argmax()}] has no finite value. Fill it, or drop the window.")
            fill_forward(values[index])
    return values, dict(offsets)


def _labelled(values: np.ndarray, y: Any) -> list[Series]:
    """Returns each window as a series. An anomalous one gets an incident that spans all of it."""
    labels = np.asarray(y)
    if labels.shape != values.shape[:1] or not len(labels):
        raise InputError(f"y must hold one label for each of the {len(values)} windows; got shape {labels.shape}.")
    if not np.isin(labels, (0, 1)).all():
        raise InputError(f"y must be 0 (normal) or 1 (anomalous); found {labels[~np.isin(labels, (0, 1))][0]}.")
    whole = np.array([[0, values.shape[1]]])
    return [
        Series(f"x[{i}]", one, incidents=whole[: int(label)])
        for i, (one, label) in enumerate(zip(values, labels, strict=True))
    ]


def _are_windows(x: Any, y: Any) -> bool:
    return named_series(x) is None and not are_tables(x) and not _is_list_or_column(y)


def _is_list_or_column(y: Any) -> bool:
    """Whether y is a table of incidents, the path of one, or the name of a label column."""
    return isinstance(y, str | os.PathLike) or (
        isinstance(y, pd.DataFrame) and (y.shape[1] > 1 or not y.isin([0, 1]).all(axis=None))
    )


def _of_windows(given: dict[str, tuple[Any, Any]], seed: int) -> Dataset:
    """Returns a dataset of these windows. If no validation windows are given, some are held out at random."""
    parts, offsets = {}, None
    for split, (x, y) in given.items():
        values, offsets = as_windows(x, None, offsets)
        parts[split] = _labelled(values, y)
    train = parts["train"]
    window, channels = train[0].values.shape
    if not 3 <= window <= limits.MAX_WINDOW:
        raise InputError(f"x has windows of {window} point(s); they must have from 3 to {limits.MAX_WINDOW:,}.")
    if "valid" not in parts:
        order = np.random.default_rng(seed).permutation(len(train))
        parts = splitting.split([train[i] for i in order], window, "series", _SHARES)
    elif (shape := parts["valid"][0].values.shape) != (window, channels):
        raise InputError(
            f"The validation windows have shape {shape}, but the training windows have {(window, channels)}."
        )
    return Dataset("arrays", numbered_columns(channels), window, parts | {"test": []}, Reading(offsets=offsets or {}))


def _of_series(x: Any, y: Any, source: Source, split: str | None = None, like: Dataset | None = None) -> Dataset:
    """Returns a dataset of whole series. With a `split` they all go there, and are read `like` another dataset."""
    loaded, labels = with_labels(by_name(x), y, source, _as_trained(like, source, _column(y)) if like else None)
    source = dataclasses.replace(source, data="x", label_column=_column(y))
    if not _is_list_or_column(y) and all(one.incidents is not None for one in loaded.series):
        usual = int(np.clip(np.median([len(one) for one in loaded.series]), 3, limits.MAX_WINDOW))
        source = dataclasses.replace(source, split=source.split or "series", window=source.window or str(usual))
    return loading.assemble("arrays", loaded, source, labels, split)


def with_labels(
    named: dict[str, Any], y: Any, source: Source, trained: own.Trained | None = None
) -> tuple[own.Loaded, Path | pd.DataFrame | None]:
    """Returns the series with the labels in y, or without labels and with y if that is a list of incidents."""
    source = dataclasses.replace(source, data="x", label_column=_column(y))
    loaded = own.from_frames(opened(named, source), source, trained)
    if not _is_list_or_column(y):
        return loaded._replace(series=_marked(loaded, named, y)), None
    return loaded, None if source.label_column else y if isinstance(y, pd.DataFrame) else existing(y)


def _column(y: Any) -> str | None:
    return y if isinstance(y, str) and not os.path.isfile(y) else None


def by_name(x: Any) -> dict[str, Any]:
    if (named := named_series(x)) is None:
        named = {"series": x} if isinstance(x, np.ndarray) and x.ndim < 3 else {str(i): one for i, one in enumerate(x)}
    if not named:
        raise InputError("x holds no series.")
    return named


def opened(named: dict[str, Any], source: Source) -> Iterator[own.Opened]:
    return ((File(name, Path()), name, from_memory(name, one, source.dialect)) for name, one in named.items())


def _as_trained(like: Dataset, source: Source, label_column: str | None) -> own.Trained:
    def _read(file: str, frames: Frames) -> Table:
        reading = like.reading
        columns = [name for name in like.columns if name not in states.names(reading.states)]
        channels = None if reading.spectra else columns
        frames = widened(file, frames, source.dialect, label_column, channels)
        options: dict[str, Any] = {
            "label_column": label_column,
            "meanings": source.listing,
            "totals": reading.exact,
        }
        table = read_table(
            file, frames, source.dialect, channels=channels, find_series=True, worded=[*reading.states], **options
        )
        return states.with_states(table, reading.states)

    return own.Trained(_read, Recipe(dataclasses.replace(like.reading, interval=None)))


def _in_order_of(name: str, table: Any, marks: Any) -> np.ndarray:
    """Returns the labels of a table's rows. A pandas Series is matched by its index, to the table's or to its times."""
    marks = marks.iloc[:, 0] if isinstance(marks, pd.DataFrame) else marks
    if not (isinstance(marks, pd.Series) and isinstance(table, pd.DataFrame | pd.Series)) or len(marks) == 1:
        return np.ravel(marks)
    dated = pd.DataFrame(table).select_dtypes(["datetime", "datetimetz"])
    for index in (table.index, *(pd.Index(cells) for _, cells in dated.items())):
        if marks.index.equals(index):
            return marks.to_numpy()
        if marks.index.is_unique and index.nlevels == marks.index.nlevels and index.isin(marks.index).all():
            return marks.reindex(index).to_numpy()
    if not marks.index.equals(pd.RangeIndex(len(marks))):
        raise InputError(f"The index of y is not that of {name}. To pair them by position, pass y.to_numpy().")
    return marks.to_numpy()


def _marked(loaded: own.Loaded, tables: dict[str, Any], y: Any) -> list[Series]:
    """Returns the series with the labels in y, which has one label for each table or one for each row."""
    rows = {name: len(one) for name, one in tables.items()}
    if isinstance(y, Mapping) or (isinstance(y, pd.Series) and len(y) == len(rows) and y.index.dtype.kind == "O"):
        if (given := {str(name): entry for name, entry in y.items()}).keys() != rows.keys():
            raise InputError(f"x and y do not both have {listing(sorted(given.keys() ^ rows.keys()))}.")
        y = [given[name] for name in rows]
    count = len(y) if hasattr(y, "__len__") else -1
    entries = [y] if [count] == list(rows.values()) else np.asarray(y) if isinstance(y, pd.DataFrame) else y
    if count < 0 or len(entries) != len(rows):
        raise InputError(
            f"y must be a table of incidents, a column's name, or hold labels for each of the {len(rows)} series."
        )
    by_name = {name: _in_order_of(name, tables[name], one) for name, one in zip(rows, entries, strict=True)}
    series = []
    for one, file in zip(loaded.series, loaded.files, strict=True):
        marks = by_name[file.name]
        if len(marks) not in (1, rows[file.name]) or not np.isin(marks, (0, 1)).all():
            raise InputError(f"y must hold 0 or 1 for series {file.name}: one label, or one for each of its rows.")
        if len(marks) == 1:
            series.append(dataclasses.replace(one, incidents=np.array([[0, len(one)]])[: int(marks[0])]))
        else:
            series.append(dataclasses.replace(one, point_labels=marks[one.row_spans()[0]].astype(bool)))
    return series
