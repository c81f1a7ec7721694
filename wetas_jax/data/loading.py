"""Loads the dataset that a `Source` describes, whether it is a named one or the user's own files."""

import contextlib
import dataclasses
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Final, Literal, TypeAlias

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.data import own
from wetas_jax.data.cells.durations import resample_step
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import listing
from wetas_jax.data.columns import states
from wetas_jax.data.columns.table import kept_columns
from wetas_jax.data.datasets import authors, emg, ghl, ghl_sim, prepared, smd, subway
from wetas_jax.data.download import locate
from wetas_jax.data.formats import edf
from wetas_jax.data.formats.discovery import File, files_in, holds_files, stamp
from wetas_jax.data.labels import candidates, incidents, leaks, owners, reviews
from wetas_jax.data.media.kinds import data_files
from wetas_jax.data.prometheus import fetching
from wetas_jax.data.prometheus.naming import UNNAMED
from wetas_jax.data.prometheus.rows import table_dialect
from wetas_jax.data.reading import Queried
from wetas_jax.data.series import SPLITS, Dataset, Series, Standing, Undivided
from wetas_jax.data.source import Source
from wetas_jax.data.splits import splitting
from wetas_jax.data.splits.sizing import choose_window
from wetas_jax.data.time import continuing, timeline

_LOG = logging.getLogger(__name__)
# The module of each published dataset defines WINDOW, ORIGIN, MIRRORS, `wanted(name)` and `read(files, dialect)`.
PUBLISHED: dict[str, ModuleType] = {"emg": emg, "ghl": ghl, "smd": smd}
_LABELLING = ("labels", "label_column", "label_kind", "split", "shares")
NO_LABELS: Final = "no labels"
# With None, the series have labels of their own.
Labels: TypeAlias = Path | pd.DataFrame | reviews.Spans | Literal["no labels"] | None


def load(source: Source, extract: own.Extractor, *, is_unlabelled: bool = False) -> Dataset:
    """Returns the source's dataset, with any reviewed spans applied. `extract` turns video into features.

    Data that `is_unlabelled` lies wholly in the training split.
    """
    if not source.reviewed:
        return _load(source, extract, NO_LABELS if is_unlabelled else None)
    spans = reviews.read(existing(source.reviewed), source.dialect)
    return reviews.applied(_load(source, extract, spans if source.has_only_verdicts else None), spans)


def _load(source: Source, extract: own.Extractor, instead: Labels) -> Dataset:
    """`instead` takes the place of the labels that the source does not name."""
    name = source.name
    steps = {"resample": resample_step(source.dialect.resample), "counters": source.dialect.counters}
    asked = [flag for flag, value in steps.items() if value not in (None, "none")]
    if name in ("ghl_sim", *PUBLISHED) and (asked := asked + ["signal_features"] * (source.signal_features == "mel")):
        raise InputError(f"--{asked[0]} does not apply to {name}, which has its own preparation.")
    if source.listing.unknown and not source.label_column:
        raise InputError(
            "--unknown names values of a --label_column. With a list of incidents, pass --incomplete_labels instead."
        )
    if name == "ghl_sim" or name in PUBLISHED:
        return _adjusted(_named(name, source), source)
    if source.remote.prometheus and not (source.labels or source.label_column or instead):
        raise _no_labels(source)
    splitting.parse_shares(source.shares)  # It is checked before the data is read.
    if name == "subway":
        source = dataclasses.replace(source, window=source.window or str(subway.WINDOW))
    with own_files(source) as (title, root, files, as_read, queried):
        if authors.matches(files):
            return _adjusted(authors.read(title, files, emg.WINDOW), source)
        loaded, labels = _own(title, root, files, as_read, extract, may_lack_labels=bool(instead))
    if queried:  # The layout of the fetched table says nothing about files that the model may be given.
        loaded = loaded._replace(reading=dataclasses.replace(loaded.reading, dialect={}, prometheus=queried))
    return assemble(title, loaded, source, instead if instead is NO_LABELS else labels or instead)


@contextlib.contextmanager
def own_files(source: Source) -> Iterator[tuple[str, Path, list[File], Source, Queried | None]]:
    """Yields the data's name, its path, its files and the settings that read them, and what Prometheus was asked."""
    if source.remote.prometheus:
        with fetching.for_training(source) as (path, queried):
            as_table = dataclasses.replace(source, dialect=table_dialect(source.dialect))
            yield UNNAMED, path, [File(path.name, path)], as_table, queried
        return
    if (name := source.name) == "subway":
        root = locate(name, source.data, subway.MIRRORS, subway.ORIGIN)
    elif source.data:
        root = existing(source.data)
    elif not (root := Path("data", source.dataset or "")).is_dir():
        raise InputError(
            f"Unknown dataset {source.dataset!r}, and there is no folder {root}. "
            f"Use ghl_sim, {', '.join(PUBLISHED)} or subway, or pass your own files with --data."
        )
    with files_in(root) as files:
        yield name or File(root.resolve().name, root).series_name, root, files, source, None


def _named(name: str, source: Source) -> Dataset:
    """Returns the simulated plant or a published dataset. It is downloaded and prepared only once."""
    given = next((flag for flag in _LABELLING if getattr(source, flag)), None)
    if name == "ghl_sim":
        if given := "data" if source.data else given:
            raise InputError(
                f"--{given} does not apply to ghl_sim, the built-in simulated plant. Pass your files with --data alone."
            )
        return prepared.cached(name, ghl_sim.load)
    if given:
        raise InputError(
            f"--{given} does not apply to --dataset={name}, which has its own labels and split. "
            "Leave out one of the two."
        )
    module = PUBLISHED[name]
    root = locate(name, source.data, module.MIRRORS, module.ORIGIN)

    def _prepare() -> Dataset:
        with files_in(root, lambda file: file.endswith(".npy") or module.wanted(file)) as files:
            if authors.matches(files):
                return authors.read(name, files, module.WINDOW)
            dataset = module.read(files, source.dialect)
            return dataclasses.replace(dataset, simulated=any("simulated" in file.name for file in files))

    spelling = re.sub(r"\W", lambda mark: str(ord(mark[0])), "".join(filter(None, vars(source.dialect).values())))
    return prepared.cached(f"{name}-{stamp(root)}{spelling}", _prepare)


def _adjusted(dataset: Dataset, source: Source) -> Dataset:
    """Applies --window and --ignore_columns to a dataset that comes with its own split."""
    if source.window:
        dataset = dataclasses.replace(dataset, window=own.window_rows(source.window, dataset.splits["train"]))
    if not source.ignore_columns:
        return dataset
    kept = kept_columns(dataset.columns, source.ignore_columns)
    splits = {
        split: [dataclasses.replace(one, values=one.values[:, kept]) for one in series]
        for split, series in dataset.splits.items()
    }
    return dataclasses.replace(dataset, columns=tuple(dataset.columns[index] for index in kept), splits=splits)


def _own(
    name: str, root: Path, files: Sequence[File], source: Source, extract: own.Extractor, *, may_lack_labels: bool
) -> tuple[own.Loaded, Path | None]:
    """Reads the user's files, and finds their list of incidents. If none is named, EDF+ annotations serve as one."""
    annotated = not (source.labels or source.label_column) and edf.are_annotated(files)
    if not (source.labels or source.label_column or annotated or source.name == "subway"):
        found = []
        with contextlib.suppress(InputError):  # The missing labels are reported before any fault in the files.
            found = candidates.in_files(data_files(root, files, source)[0].values(), source)
        if not may_lack_labels:
            raise _no_labels(source, *found[:1])
        if labelling := [one.column for one in found if one.evidence > 1 and one.column not in source.keep_columns]:
            _LOG.info("left out column(s) that look like labels: %s (see --keep_columns)", listing(labelling))
            source = dataclasses.replace(source, ignore_columns=(*source.ignore_columns, *labelling))
    labels = existing(source.labels) if source.labels else root if annotated else None
    loaded = own.read(root, files, source, extract)
    is_loose = len(set(loaded.files)) > 1 and not (loaded.footage or source.dialect.join == "none")
    return _continued(name, loaded, source, labels) if is_loose else loaded, labels


def _continued(title: str, loaded: own.Loaded, source: Source, labels: Path | None) -> own.Loaded:
    """Joins the files that continue one another, unless the list of incidents names them as series."""
    series, files = map(list, zip(*continuing.joined(loaded.series, loaded.files, title), strict=True))
    is_joined = len(series) < len(loaded.series)
    may_be_sensors = len(series) > 1 and [name.lower() for name in loaded.columns] == ["value"]
    if labels and (is_joined or may_be_sensors):
        if holds_files(labels):
            return loaded
        if (named := owners.named_in(labels, series, source.dialect, source.listing)) - {one.name for one in series}:
            return loaded
        if may_be_sensors and not (named or source.dialect.join or source.listing.owner_column):
            raise InputError(
                f"{listing((one.name for one in series), 4)} each hold one 'value', and the list names none of them. "
                "Pass --join=columns if they are sensors of one machine, or --join=none if each is a series."
            )
    if is_joined:
        _LOG.info("%d series are joined from files that continue one another (see --join)", len(series))
    return loaded._replace(series=series, files=files) if is_joined else loaded


def _no_labels(source: Source, found: candidates.Candidate | None = None) -> InputError:
    """Returns the error for a source without labels. `found` is the column that looks most like a label."""
    text = "Say where the labels are: --label_column=NAME, or --labels=FILE with a list of incidents."
    text += " If you have none, begin with `wetas scan`, which finds the most unusual stretches for you to review."
    if found and found.is_likely:
        text += f" The column {found.column!r} looks like a label. To use it, pass {found.flags}"
    elif found:
        text += (
            f" The column {found.column!r} could be a label, or an ordinary state such as a valve's. "
            f"If it marks anomalies, pass {found.flags}"
        )
    return InputError(text)


def assemble(name: str, loaded: own.Loaded, source: Source, labels: Labels, only: str | None = None) -> Dataset:
    """Labels, resamples and splits the user's own series. With `only`, they all go to that split."""
    series, is_subway = loaded.series, source.name == "subway"
    # If there is also a label column, --anomalous names values of that column and not of the list.
    given = dataclasses.replace(source.listing, anomalous=None) if source.label_column else source.listing

    def _labelled(series: Sequence[Series]) -> list[Series]:
        if isinstance(labels, str):
            return [dataclasses.replace(one, incidents=np.empty((0, 2), np.int64)) for one in series]
        if isinstance(labels, reviews.Spans):
            return reviews.as_incidents(series, labels)
        return list(series) if labels is None else incidents.attach(labels, series, source.dialect, given)

    if isinstance(labels, reviews.Spans):  # Verdicts are too few to spare any for a test.
        source = dataclasses.replace(source, shares=source.shares or "5:2:0", split=source.split or "time")
    only = "train" if labels is NO_LABELS else only
    if labels is not None:
        series = _labelled(series)
    elif is_subway and not source.label_column:
        series = subway.with_public_labels(series)
    elif loaded.footage and not loaded.reading.spectra:
        raise InputError("A video has no --label_column. Pass --labels, with start_frame and end_frame or with times.")
    elif source.label_column:
        _require_both_labels(series, source)
    if not (loaded.footage or loaded.reading.spectra or only == "valid"):
        kept = [find_name(one, loaded.columns) or "" for one in source.keep_columns]
        worded = {
            name: column for column, words in loaded.reading.states.items() for name in states.names({column: words})
        }
        copies = leaks.copies(loaded.columns, series, [*kept, *worded])
        copies += leaks.remarks(
            loaded.columns, series, [name for name in worded if worded[name] not in source.keep_columns]
        )
        series = (loaded := own.without_channels(loaded._replace(series=series), copies, "copy the labels")).series
    step = resample_step(source.dialect.resample) or timeline.interval(max(series, key=len))
    is_timed = step and not loaded.footage and all(one.times is not None for one in series)
    if step and is_timed and (loaded.reading.outages or timeline.has_outages(series, step)):
        _LOG.info("incidents lie where rows are absent, so each absent row becomes a point")
        series = [timeline.on_grid(one, step, quietly=True, outages=True) for one in series]
        loaded = loaded._replace(reading=dataclasses.replace(loaded.reading, outages=True))
        series = _labelled(series)
    else:
        series = resampled(series, source)
    series = [incidents.with_label_kind(one, source.label_kind) for one in series]
    window = choose_window(series) if source.window is None else own.window_rows(source.window, series)
    folders = [only or authors.split_of(file) for file in loaded.files]
    if only or (source.split is None and {"train", "valid"} <= set(folders) and None not in folders):
        parts = {split: [one for one, at in zip(series, folders, strict=True) if at == split] for split in SPLITS}
        whole, splits = None, {split: timeline.cut_at_gaps(part, window) for split, part in parts.items()}
    else:
        how = source.split or ("window" if is_subway else None)  # The subway's events all lie in its second half.
        is_open = source.window is None and series[0].incidents is not None
        whole = Undivided(series, how, splitting.parse_shares(source.shares), is_window_open=is_open)
        splits = splitting.divided(whole, window)
        if (
            not how
            and len(series) > 1
            and not {one.name for one in splits["train"]} & {one.name for one in splits["valid"]}
        ):
            _LOG.info("each series goes whole to training, validation or test, and is not cut in time (see --split)")
    timeline.report_gaps(series, window)
    simulated = any("simulated" in one.name for one in series)
    return Dataset(
        name=name,
        columns=loaded.columns,
        window=window,
        splits=splits,
        reading=own.reading(source, loaded, series),
        simulated=simulated,
        footage=loaded.footage,
        undivided=None if is_subway else whole,
    )


def resampled(series: Sequence[Series], source: Source) -> list[Series]:
    """Returns the series on the grid of --resample, or unchanged without that flag."""
    step = resample_step(source.dialect.resample)
    return [timeline.on_grid(one, step) if step else one for one in series]


def _require_both_labels(series: Sequence[Series], source: Source) -> None:
    """Raises InputError if the label column marks every row, or if --anomalous matches no row."""
    labels = [one.point_labels for one in series if one.point_labels is not None]
    if all(one.all() for one in labels):
        raise InputError(
            f"Every row's {source.label_column!r} reads as anomalous. "
            "Pass --anomalous=VALUE[,VALUE] to say which values are."
        )
    if source.listing.unknown:
        count = sum(int(one.stands(Standing.UNKNOWN).sum()) for one in series)
        _LOG.info("%d row(s) have no label, since they hold --unknown=%s", count, source.listing.unknown)
    if source.listing.anomalous and not any(one.any() for one in labels):
        raise InputError(f"No row's {source.label_column!r} is among --anomalous={source.listing.anomalous}.")
