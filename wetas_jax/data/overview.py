"""Writes the text that `wetas inspect` prints: how the data and its labels are read."""

import contextlib
import functools
import logging
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data import loading, own
from wetas_jax.data.cells.durations import spell
from wetas_jax.data.cells.text import listing
from wetas_jax.data.columns.table import Table
from wetas_jax.data.formats import edf
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.labels import candidates
from wetas_jax.data.media import descriptors, video
from wetas_jax.data.media.kinds import data_files
from wetas_jax.data.series import Dataset, Series, runs
from wetas_jax.data.source import Source
from wetas_jax.data.splits import splitting
from wetas_jax.data.splits.scaling import constant_channels
from wetas_jax.data.splits.windows import Windows
from wetas_jax.data.time import timeline

_MOST_SERIES = 20
_MOST_CHANNELS = 60
_MOST_CANDIDATES = 3
_SPLIT_PURPOSES = "The model learns from train, is tuned on valid, and is measured on test."


def overview(source: Source) -> str:
    """Returns a description of the source's series, channels, labels and split, with the notes that reading logged."""
    with _notes() as notes:
        if source.name or source.labels or source.label_column:
            dataset, advice = loading.load(source, functools.partial(_count_frames, source)), ""
        else:
            dataset, advice = _unlabelled(source)
    every = [one for part in dataset.splits.values() for one in part if not one.lent]
    constant = np.array(dataset.columns)[constant_channels(dataset.splits["train"] or every)].tolist()
    where = " in the train split" * ("valid" in dataset.splits)
    sections = {
        f"Series in {dataset.name}{' (simulated)' * dataset.simulated}": _series_table(every),
        f"Channels ({len(dataset.columns)}), the values that a model reads": listing(dataset.columns, _MOST_CHANNELS)
        + (f"\nConstant{where}, and so ignored by a model: {listing(constant)}" if constant else ""),
        f"Split into windows of {dataset.window} rows": _split_table(dataset) if "valid" in dataset.splits else "",
        "Notes from reading the data": "\n".join(notes),
        "Labels": advice,
    }
    return "\n\n".join(f"{title}\n  " + text.replace("\n", "\n  ") for title, text in sections.items() if text)


def _unlabelled(source: Source) -> tuple[Dataset, str]:
    """Reads a source that names no labels. Returns its series as one split, and advice on where the labels may be."""
    extract = functools.partial(_count_frames, source)
    with loading.own_files(source) as (name, root, files, source, _):
        loaded = own.read(root, files, source, extract)
        if edf.are_annotated(files):
            advice = "You named no labels, so `wetas train` will read the files' EDF+ annotations as incidents."
        else:
            with _notes():  # A second reading of the files would log their notes again.
                advice = _label_advice(candidates.in_files(data_files(root, files, source)[0].values(), source))
    series = loading.resampled(loaded.series, source)
    window = own.window_rows(source.window, series) if source.window else 1
    timeline.shared_interval(series)
    timeline.report_gaps(series, window)
    return Dataset(name, loaded.columns, window, {"train": timeline.cut_at_gaps(series, window)}), advice


def _label_advice(found: Sequence[candidates.Candidate]) -> str:
    """Names the likely label columns with their flags. If there are none, it names the columns of the right shape."""
    if not found:
        return (
            "You named no labels, and no column looks like one.\n"
            "To train, pass --labels=FILE with a list of incidents, or --label_column=NAME.\n"
            "If you have no labels, begin with `wetas scan`."
        )
    lines = ["You named no labels, and training needs them."]
    if likely := [one for one in found if one.is_likely]:
        for one in likely[:_MOST_CANDIDATES]:
            lines += [
                f"The column {one.column!r} looks like a label: it is {one.pattern}. To use it, pass",
                f"  {one.flags}",
            ]
    else:
        lines.append("No column is clearly a label. What follows may only be the state of a valve, a pump or a mode.")
        for one in found[:_MOST_CANDIDATES]:
            lines += [
                f"The column {one.column!r} is {one.pattern}, in stretches. If those are anomalies, pass",
                f"  {one.flags}",
            ]
    if others := (likely or found)[_MOST_CANDIDATES:]:
        lines.append(f"The same may hold for {listing((one.column for one in others), 5)}.")
    return "\n".join([*lines, "If your incidents are listed in a file of their own, pass --labels=FILE instead."])


def _count_frames(source: Source, name: str, clip: Sequence[File]) -> Table:
    """Returns a table with the frame's number in each channel. It stands in for the features, which take time."""
    if not (times := list(map(video.time_of, video.decoded(clip)))):
        raise InputError(f"{name} has no frames.")
    columns = descriptors.columns(descriptors.chosen(source))
    numbers = np.arange(len(times), dtype=np.float32)[:, None]
    return video.as_table(list(columns), np.broadcast_to(numbers, (len(times), len(columns))), times)


def _series_table(every: Sequence[Series]) -> str:
    by_name: dict[str, list[Series]] = {}
    for one in every:
        by_name.setdefault(one.name, []).append(one)
    lines = []
    for name, pieces in list(by_name.items())[:_MOST_SERIES]:
        line: dict[str, object] = {"series": name, "rows": sum(map(len, pieces))}
        if clocks := sorted((one.times for one in pieces if one.times is not None), key=lambda times: times[0]):
            whole = Series(
                name, np.empty((sum(map(len, clocks)), 0)), times=clocks[0].append(clocks[1:]), timing=pieces[0].timing
            )
            step = timeline.interval(whole)
            line |= {"from": str(clocks[0][0]), "to": str(clocks[-1][-1]), "long gaps": len(timeline.gaps(whole, 1))}
            line["interval"] = spell(step) + ("" if timeline.is_regular(whole) else ", uneven") if step else ""
        stretches = [one.incidents if one.point_labels is None else runs(one.point_labels) for one in pieces]
        if labelled := [bounds for bounds in stretches if bounds is not None]:
            line["incidents"] = sum(map(len, labelled))
        lines.append(line)
    more = f"\nand {len(by_name) - _MOST_SERIES} more series" * (len(by_name) > _MOST_SERIES)
    return pd.DataFrame(lines).to_string(index=False, na_rep="") + more


def _split_table(dataset: Dataset) -> str:
    parts = {split: Windows(series, dataset.window) for split, series in dataset.splits.items()}
    lines = [
        {"split": split, "rows": sum(map(len, part.series)), "windows": len(part), "anomalous windows": len(part.bags)}
        for split, part in parts.items()
    ]
    remarks = [_SPLIT_PURPOSES]
    if any(part.labels.sum() > len(part.bags) for part in parts.values()):
        remarks.append("An incident that spans several windows counts as one anomalous window.")
    if dataset.undivided:
        remarks.append("The model that is saved then learns from all of them.")
    if problem := splitting.shortage(dataset.splits, dataset.window):
        remarks.append(f"Only the fast preset, which cross-validates, may be able to train on this: {problem}.")
    return "\n".join([pd.DataFrame(lines).to_string(index=False), *remarks])


@contextlib.contextmanager
def _notes() -> Iterator[list[str]]:
    """Collects what the block logs in a list, which is filled at its end. If the block fails, the lines are logged."""
    logger, records, notes = logging.getLogger("wetas_jax"), list[logging.LogRecord](), list[str]()
    handler, before = logging.Handler(), logger.handlers
    handler.emit = records.append  # type: ignore[assignment,method-assign]
    logger.handlers = [handler]
    try:
        yield notes
        notes += ["warning: " * (record.levelno >= logging.WARNING) + record.getMessage() for record in records]
        records.clear()
    finally:
        logger.handlers = before
        for record in records:
            logger.handle(record)
