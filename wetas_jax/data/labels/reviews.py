"""Reads the user's verdicts on reviewed spans, and applies them to a dataset."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells import marks
from wetas_jax.data.cells.names import SeriesNames, find_name
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import fault, listing, refuse
from wetas_jax.data.labels import incidents, lists, remarks, review_times
from wetas_jax.data.labels.lists import EmptyListError
from wetas_jax.data.series import REVIEWED, Dataset, Series, Standing, covered, runs
from wetas_jax.data.source import Dialect, Listing

_LOG = logging.getLogger(__name__)
_VERDICTS = {
    **dict.fromkeys([*marks.ANOMALOUS, "1"], Standing.ANOMALY),
    **dict.fromkeys([*marks.NORMAL, "0"], Standing.NORMAL),
    "rough": Standing.ROUGH,
}
_FORM = "It needs the columns series,start,end,label, as the report downloads them."


class Spans(NamedTuple):
    """A file of verdicts. Its times are still text, since their meaning depends on the data's times."""

    file: str
    table: pd.DataFrame  # The file's columns as text, and the parsed columns `first`, `stop` and `verdict`.
    numbers: Numbers
    dialect: Dialect


def read(source: Path | pd.DataFrame, dialect: Dialect) -> Spans:
    try:
        listed = lists.read_list(source, Dialect(dialect.encoding, dialect.decimal), Listing())
    except EmptyListError as error:
        raise InputError(f"{error.file} holds no reviewed span. {_FORM}") from None
    file, found = listed.file, {name: find_name(name, list(listed.table)) for name in ("start", "end", "label")}
    if missing := [name for name, column in found.items() if not column]:
        raise InputError(f"{file} has no column {missing[0]!r}. {_FORM}")
    times = {name: find_name(name, list(listed.table)) for name in review_times.COLUMNS}
    found |= times if all(times.values()) else {}
    table = pd.DataFrame({name: listed.table[column] for name, column in found.items()})
    column = find_name("series", list(listed.table))
    table["series"] = listed.table[column].fillna("") if column else ""
    for name, value in (("start", "first"), ("end", "stop")):
        rows = listed.numbers.read(table[name], {})[0]
        incidents.require_row_numbers(file, table[name], rows)
        table[value] = rows.astype(np.int64)
    refuse(file, table["end"], table["stop"] <= table["first"], "is not after its start. The end is exclusive.")
    table["verdict"] = marks.spelled(table["label"]).map(_VERDICTS)
    refuse(file, table["label"], table["verdict"].isna(), "is not a verdict. Write anomaly, normal or rough.")
    table[["kind", "note"]] = remarks.read(file, listed.table, list(listed.table), None)[0].to_numpy()
    return Spans(file, table.astype({"verdict": np.int8}), listed.numbers, dialect)


def applied(dataset: Dataset, spans: Spans) -> Dataset:
    """Returns the dataset with the verdicts applied. They overrule its labels.

    Verdicts in the test split are trained on, and their windows are left out of the test. A verdict is placed by its
    times if both it and its series have times, and otherwise by its rows.
    """
    file, table = spans.file, spans.table
    every = [one for part in dataset.splits.values() for one in part]
    table = _with_names(file, table, every, spans.dialect)
    places = table.reset_index().groupby("name").indices
    timed, by_time = review_times.having_times(file, table, every), np.zeros((len(table), 2), np.int64)
    offsets: dict[Series, int] = {}
    if timed.any():
        by_time[timed], offsets = review_times.place(file, table[timed], every, spans.numbers, spans.dialect)
    placed, splits = np.zeros(len(table), bool), {split: list[Series]() for split in dataset.splits}
    for split, part in dataset.splits.items():
        for one in part:
            own = places.get(one.name, np.empty(0, int))
            bounds = (by_time[own] - offsets.get(one, 0)).clip(0, len(one))
            bounds[~timed[own]] = _points(file, table.iloc[own[~timed[own]]], one)
            placed[own[bounds[:, 0] < bounds[:, 1]]] = True
            splits[split].append(_with_verdicts(file, table.iloc[own], bounds, one))
    refuse(file, table["start"], ~placed & ~timed, "lies outside its series. Was it reviewed in other data?")
    anomalies = int((table["verdict"][placed] != Standing.NORMAL).sum())
    _LOG.info("%s: %d reviewed anomalies and %d normal span(s)", file, anomalies, placed.sum() - anomalies)
    if whole := dataset.undivided:
        pieces = [one for part in splits.values() for one in part if one.standing is not None]
        dataset = dataclasses.replace(dataset, undivided=whole._replace(series=_as_pieces(whole.series, pieces)))
    if lent := [_lent(one) for one in splits.get("test", ()) if one.stands(*REVIEWED).any()]:
        _LOG.info("%s: some verdicts lie in the test split; they are trained on, and left out of its metrics", file)
        splits |= {"train": splits["train"] + lent, "test": [_held_out(one, dataset.window) for one in splits["test"]]}
    return dataclasses.replace(dataset, splits=splits)


def as_incidents(series: Sequence[Series], spans: Spans) -> list[Series]:
    """Returns series that have no other labels, with each reviewed anomaly as an incident."""
    judged = applied(Dataset("", (), 0, {"train": list(series)}), spans).splits["train"]
    found = [runs(one.stands(Standing.ANOMALY, Standing.ROUGH)) for one in judged]
    if not sum(map(len, found)):
        raise InputError(f"{spans.file} accepts no segment, so there is nothing to learn. Review more, or add one.")
    return [dataclasses.replace(one, incidents=own) for one, own in zip(series, found, strict=True)]


def _with_names(file: str, table: pd.DataFrame, series: Sequence[Series], dialect: Dialect) -> pd.DataFrame:
    """Returns the verdicts with the `name` of each one's series. One that names a part of a series is moved into it.

    segments.csv and the report put an apostrophe before a name that looks like a formula, so one is allowed here.
    """
    owners = {name: (one.name, row) for one in series for name, row in (one.parts or {}).items()}
    owners |= {one.name: (one.name, 0) for one in series}
    wholes, cells = sorted({one.name for one in series}), table["series"]
    first, second = SeriesNames(wholes), SeriesNames(owners)

    def _meant(cell: str) -> list[str]:
        parts = second.meant(cell) or second.meant(cell.removeprefix("'"))
        return (parts if len(parts) == 1 else first.meant(cell) or parts) if cell.strip() else wholes

    meant = cells.map({cell: _meant(cell) for cell in cells.unique()})
    problem, counts = f"does not name one series. The series are {listing(wholes)}.", meant.map(len)
    refuse(file, cells, (counts > 1) | (not counts.any()), problem)
    if not counts.all():
        dialect.leave_out(str(fault(file, cells, counts == 0, problem)), "its verdicts")
    table, (names, rows) = table[counts > 0], zip(*(owners[name] for (name,) in meant[counts > 0]), strict=True)
    return table.assign(name=names, first=table["first"] + np.array(rows), stop=table["stop"] + np.array(rows))


def _points(file: str, table: pd.DataFrame, series: Series) -> np.ndarray:
    """Returns the points [start, stop) of each span's rows, as [spans, 2]. It inverts `Series.input_rows`.

    A span that lies within one downsampled point takes that point.
    """
    bounds = table[["first", "stop"]].to_numpy(np.int64)
    if series.rows is None:
        return (bounds - series.first_row).clip(0, len(series))
    rows, stops = series.row_spans()
    for index, (first, stop) in enumerate(bounds.tolist()):
        inside = (rows >= first) & (stops <= stop)
        found = runs(inside if inside.any() else (rows <= first) & (stops >= stop))
        if len(found) > 1:
            problem = f"begins rows that are not one stretch of time in {series.name}. Sort the data by time first."
            raise fault(file, table["start"], np.arange(len(table)) == index, problem)
        bounds[index] = found[0] if len(found) else 0
    return bounds


def _with_verdicts(file: str, table: pd.DataFrame, bounds: np.ndarray, series: Series) -> Series:
    """Returns the series with its labels corrected and the reviewed points marked in its `standing`."""
    if not (bounds[:, 0] < bounds[:, 1]).any():
        return series
    anomaly, normal, rough = (covered(bounds[table["verdict"].to_numpy() == one], len(series)) for one in REVIEWED)
    if (both := (anomaly | rough) & normal).any():
        clashing = np.array([both[start:stop].any() for start, stop in bounds])
        raise fault(file, table["start"], clashing, "begins a span that overlaps one with the other verdict.")
    entries = remarks.entries(series, bounds, table[["kind", "note"]].to_numpy(), are_verdicts=True)
    series = (
        dataclasses.replace(series, entries=entries)
        .with_standing(rough, Standing.ROUGH)
        .with_standing(anomaly, Standing.ANOMALY)
    )
    return _corrected(series.with_standing(normal, Standing.NORMAL))


def _corrected(series: Series) -> Series:
    """Returns the series with its labels corrected by the verdicts in its `standing`."""
    normal = series.stands(Standing.NORMAL)
    if series.point_labels is not None:
        labels = (series.point_labels | series.stands(Standing.ANOMALY)) & ~normal
        series = dataclasses.replace(series, point_labels=labels)
    if series.incidents is not None:
        cleared = np.array([normal[start:stop].all() for start, stop in series.incidents], bool)
        series = dataclasses.replace(series, incidents=series.incidents[~cleared])
    return series


def _as_pieces(undivided: Sequence[Series], pieces: Sequence[Series]) -> list[Series]:
    """Returns the undivided series with the verdicts that were placed in their `pieces`."""
    by_name = {one.name: one for one in undivided}
    standings = {name: np.zeros(len(by_name[name]), np.int8) for name in {one.name for one in pieces}}
    for one in pieces:
        entries = dict.fromkeys((*by_name[one.name].entries, *one.entries))
        by_name[one.name] = dataclasses.replace(by_name[one.name], entries=tuple(entries))
        assert one.standing is not None
        standings[one.name][one.first_row - by_name[one.name].first_row :][: len(one)] = one.standing
    return [
        _corrected(dataclasses.replace(one, standing=standings[one.name])) if one.name in standings else one
        for one in (by_name[own.name] if own.name in standings else own for own in undivided)
    ]


def _lent(test: Series) -> Series:
    """Returns a copy of a test series for training, in which only the reviewed points have labels."""
    blank = dataclasses.replace(test, point_labels=None, incidents=np.empty((0, 2), np.int64), lent=True)
    return blank.with_standing(~test.stands(*REVIEWED), Standing.HELD_OUT)


def _held_out(test: Series, window: int) -> Series:
    """Returns a test series without the labels of the reviewed windows, or of incidents that reach into them."""
    taken = covered((runs(test.stands(*REVIEWED)) + np.array([0, window - 1])) // window * window, len(test))
    if test.incidents is not None:
        reached = np.array([taken[start:stop].any() for start, stop in test.incidents], bool)
        taken |= covered(test.incidents[reached], len(test))
        test = dataclasses.replace(test, incidents=test.incidents[~reached])
    if test.point_labels is not None:
        test = dataclasses.replace(test, point_labels=test.point_labels & ~taken)
    return test.with_standing(taken, Standing.HELD_OUT)
