"""Users' own files: tables or video, with labels from a column or an incidents file."""

import dataclasses
import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import limits, video
from wetas_jax.data.files.cells import find_name, listing
from wetas_jax.data.files.discovery import File
from wetas_jax.data.files.frames import TABLE_SUFFIXES, Frames, open_frames
from wetas_jax.data.files.tables import Table, read_table
from wetas_jax.data.files.times import seconds
from wetas_jax.data.series import Series
from wetas_jax.data.source import Source
from wetas_jax.data.tidying import empty_columns, to_series

_LOG = logging.getLogger(__name__)
# Turns a video into a table of features. It is passed in, because it needs JAX.
Extractor = Callable[[str, Sequence[File]], Table]
Reader = Callable[[str, Frames], Table]


class Loaded(NamedTuple):
    columns: tuple[str, ...]
    series: list[Series]
    files: list[File]  # Where each series came from.
    is_video: bool


def read(
    root: Path, files: Sequence[File], source: Source, extract: Extractor, read_one: Reader | None = None
) -> Loaded:
    """Every series in `files`, each read by `read_one` or else with the numeric columns that the files share."""
    labels = Path(source.labels).expanduser().resolve() if source.labels else None
    files = [file for file in files if file.path.resolve() != labels]
    tabular = [file for file in files if file.suffix in TABLE_SUFFIXES]
    clips = video.clips(files, root.resolve().name)
    if clips and (source.resnet_weights or not tabular):
        tables = [(clip[0], name, extract(name, clip)) for name, clip in clips.items()]
    else:
        tabular = tabular or [file for file in files if file.path == root]
        if not tabular:
            raise InputError(f"Found no data in {root}. It reads {', '.join(TABLE_SUFFIXES)}, video files and frames.")
        clips, stems = {}, [file.series_name for file in tabular]
        names = stems if len(set(stems)) == len(stems) else [file.name for file in tabular]
        tables = list(zip(tabular, names, _tables(tabular, source, read_one), strict=True))
    series = [(file, one) for file, name, table in tables for one in to_series(name, table, qualify=len(tables) > 1)]
    return Loaded(tuple(tables[0][2].columns), [one for _, one in series], [file for file, _ in series], bool(clips))


def _tables(files: Sequence[File], source: Source, read_one: Reader | None) -> list[Table]:
    tables: list[Table] = []
    unseen, rows = set(source.ignore_columns), 0
    for file in files:
        frames = open_frames(file, source.dialect)
        unseen -= {name for name in unseen if find_name(name, frames.columns)}
        if unseen and file is files[-1]:
            raise InputError(
                f"--ignore_columns names {listing(sorted(unseen))}, but the columns are {listing(frames.columns)}."
            )
        if read_one:
            tables.append(read_one(file.name, frames))
        else:
            tables.append(
                read_table(
                    file.name,
                    frames,
                    source.dialect,
                    label_column=source.label_column,
                    ignore=source.ignore_columns,
                )
            )
        limits.check_size("The data", rows := rows + len(tables[-1].values), len(tables[-1].columns))
    return tables if read_one else _with_shared_columns(files, tables)


def _with_shared_columns(files: Sequence[File], tables: list[Table]) -> list[Table]:
    """Every table with the first one's columns in its order, less those that are empty."""
    empty = [empty_columns(table) for table in tables]
    if named := [name for name in empty[0] if not name.startswith("Unnamed: ")]:
        _LOG.info("%s: left out empty column(s) %s", files[0].name, listing(named))
    filled = [
        [name for name in table.columns if name not in unused] for table, unused in zip(tables, empty, strict=True)
    ]
    if not (shared := filled[0]):
        raise InputError(f"{files[0].name} has no values in its channels.")
    for file, table, own in zip(files, tables, filled, strict=True):
        found = [name if name in own else find_name(name, own) for name in shared]
        if None in found or set(found) != set(own):
            differing = [name for name, match in zip(shared, found, strict=True) if not match] + [
                n for n in own if n not in found
            ]
            raise InputError(
                f"{file.name} and {files[0].name} do not both have values in {listing(differing)}. "
                "Leave these out with --ignore_columns, or move files that are not data out of the folder."
            )
        if found != table.columns:
            table.values = np.ascontiguousarray(table.values[:, [table.columns.index(name or "") for name in found]])
        table.columns = shared
    return tables


def window_rows(window: str, series: Sequence[Series]) -> int:
    """Reads --window. A duration is divided by the usual time between rows."""
    if re.fullmatch(r"[+-]?[0-9]{1,18}", window := window.strip()):
        rows = int(window)
    else:
        try:
            if not re.fullmatch(r"(\d+\.?\d* ?[a-zA-Z]+ ?)+", window):
                raise ValueError(window)
            spelled = re.sub(r"(?<=[\d ])([dw])\b", lambda unit: unit[1].upper(), window.lower())
            duration = pd.Timedelta(spelled).total_seconds()
        except (ValueError, OverflowError):
            raise InputError(f"--window is {window!r}; give rows (600) or a duration (90s, 15min, 1h, 2d).") from None
        rows = round(duration / _time_step(series))
        _LOG.info("--window=%s is %d rows", window, rows)
    if not 3 <= rows <= limits.MAX_WINDOW:
        raise InputError(f"--window={window} is {rows} row(s); it must be from 3 to {limits.MAX_WINDOW:,}.")
    return rows


def _time_step(series: Sequence[Series]) -> float:
    steps = []
    for one in series:
        if one.times is None:
            raise InputError(
                f"A duration needs times, and {one.name} has none. Pass --time_column, or --window in rows."
            )
        axis = seconds(one.times[:1_000_000])
        if len(changes := np.flatnonzero(np.diff(axis, prepend=-np.inf))) > 1:
            steps.append(np.median(np.diff(axis[changes]) / np.diff(changes)))
    if not steps:
        raise InputError("The times never advance, so a duration has no length. Pass --window in rows.")
    if max(steps) > 1.5 * min(steps):
        _LOG.warning(
            "The series have from %g to %g seconds between rows, and are not resampled.",
            min(steps),
            max(steps),
        )
    if not isinstance(series[0].times, pd.DatetimeIndex):
        _LOG.info("the times are plain numbers, and are read as seconds")
    return float(np.median(steps))


def reading(source: Source, is_video: bool) -> dict[str, object]:
    """What `predict` should assume about new files. Spellings belong to a file, and are detected afresh."""
    dialect = dataclasses.asdict(source.dialect)
    kept = {name: dialect[name] for name in ("time_column", "series_column", "timezone") if dialect[name]}
    weights = str(Path(source.resnet_weights or "").expanduser().resolve()) if is_video else None
    return {"dialect": kept, "label_column": source.label_column, "resnet_weights": weights}
