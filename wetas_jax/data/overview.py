"""Describes how a source is read."""

import contextlib
import functools
import logging
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.data import loading, own
from wetas_jax.data.cells.durations import spell
from wetas_jax.data.cells.text import listing
from wetas_jax.data.columns.table import Table
from wetas_jax.data.formats.discovery import File, files_in
from wetas_jax.data.media import descriptors, video
from wetas_jax.data.prometheus.naming import UNNAMED
from wetas_jax.data.series import Dataset, Series, runs
from wetas_jax.data.source import Source
from wetas_jax.data.splits import splitting
from wetas_jax.data.splits.instances import Instances
from wetas_jax.data.splits.scaling import constant_channels
from wetas_jax.data.time import timeline

_MOST_SERIES, _MOST_CHANNELS = 20, 60


def overview(source: Source) -> str:
    with _notes() as notes:
        if source.name or source.labels or source.label_column:
            dataset = loading.load(source, functools.partial(_count_frames, source))
        else:
            dataset = _unlabelled(source)
    every = [one for part in dataset.splits.values() for one in part if not one.lent]
    constant = np.array(dataset.columns)[constant_channels(dataset.splits["train"] or every)].tolist()
    sections = {
        f"{dataset.name}{' (simulated)' * dataset.simulated}": _series_table(every),
        f"Channels ({len(dataset.columns)})": listing(dataset.columns, _MOST_CHANNELS)
        + (f"\nConstant, and so ignored by a model: {listing(constant)}" if constant else ""),
        f"Split, with a window of {dataset.window} rows": _split_table(dataset) if "valid" in dataset.splits else "",
        "Notes": "\n".join(notes),
    }
    return "\n\n".join(f"{title}\n  " + text.replace("\n", "\n  ") for title, text in sections.items() if text)


def _unlabelled(source: Source) -> Dataset:
    extract = functools.partial(_count_frames, source)
    if source.remote.prometheus:
        name, loaded = UNNAMED, loading.read_remote(source, extract)
    else:
        with files_in(root := existing(source.data or "")) as files:
            name, loaded = root.name, own.read(root, files, source, extract)
    series = loading.resampled(loaded.series, source)
    window = own.window_rows(source.window, series) if source.window else 1
    timeline.shared_interval(series)
    timeline.report_gaps(series, window)
    return Dataset(name, loaded.columns, window, {"train": timeline.cut_at_gaps(series, window)})


def _count_frames(source: Source, name: str, clip: Sequence[File]) -> Table:
    """In place of the features, which take time: the frame's number in each channel."""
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
        line: dict[str, object] = {"series": name, "points": sum(map(len, pieces))}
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
    parts = {split: Instances(series, dataset.window) for split, series in dataset.splits.items()}
    lines = [
        {"split": split, "points": sum(map(len, part.series)), "instances": len(part), "anomalous": len(part.bags)}
        for split, part in parts.items()
    ]
    problem = splitting.shortage(dataset.splits, dataset.window)
    return pd.DataFrame(lines).to_string(index=False) + (f"\nThis cannot be trained on: {problem}." if problem else "")


@contextlib.contextmanager
def _notes() -> Iterator[list[str]]:
    """Takes what the readers log. If reading fails, it is logged after all."""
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
