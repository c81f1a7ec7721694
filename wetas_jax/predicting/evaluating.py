"""Reads labelled data for `evaluate` and `Segmenter.score`, the way each model's training data was read."""

import contextlib
import dataclasses
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from wetas_jax import methods
from wetas_jax.base import run_files
from wetas_jax.base.errors import InputError
from wetas_jax.base.logs import Once
from wetas_jax.base.output import write_text
from wetas_jax.base.paths import existing
from wetas_jax.data import memory, own
from wetas_jax.data.formats.discovery import files_in
from wetas_jax.data.labels import incidents
from wetas_jax.data.media import features
from wetas_jax.data.prometheus.rows import table_dialect
from wetas_jax.data.series import Series, Standing, covered
from wetas_jax.data.source import Source
from wetas_jax.evaluation.leakage import Seen
from wetas_jax.predicting.comparing import Entrant, compare
from wetas_jax.report.page import render
from wetas_jax.runs import querying, workdir
from wetas_jax.runs.familiarity import warn_if_unfamiliar
from wetas_jax.runs.opening import open_model
from wetas_jax.runs.prediction_input import Files, as_trained, dialect_for
from wetas_jax.runs.segment_table import part_of
from wetas_jax.training.model import Model

_LOG = logging.getLogger(__name__)


class Score(float):
    """A model's point F1. Indexing it, as in `score["missed"]`, gives the `figures` that `wetas evaluate` prints."""

    figures: dict[str, Any]

    @classmethod
    def of(cls, figures: dict[str, Any]) -> Self:
        score = cls(figures["model"]["estimated_f1"])
        score.figures = figures
        return score

    def __getitem__(self, name: str) -> Any:
        return (self.figures["model"] | self.figures)[name]


class Request(NamedTuple):
    folders: Sequence[Path]  # The model's, and perhaps that of the one that it is compared with.
    known_as: str | None
    sensitivity: float | None
    report: Path | None


def of_files(source: Source, request: Request) -> dict[str, Any]:
    entrants, footage = list[Entrant](), None
    with Once("wetas_jax"):
        for folder in request.folders:
            model = open_model(folder).at_sensitivity(request.sensitivity)
            with contextlib.ExitStack() as stack:
                if source.remote.prometheus:
                    path = stack.enter_context(querying.fetched(model, source.remote, source.dialect))
                    dialect = table_dialect(source.dialect)
                else:
                    path, dialect = existing(source.data or ""), source.dialect
                files = Files(model, path, every := stack.enter_context(files_in(path)), dialect, source.resnet_weights)
                series = (loaded := files.whole(files.sizes)).series
                reading = dataclasses.replace(source, dialect=dialect_for(model, dialect))
                if source.labels and not entrants:
                    series, footage = _listed(series, existing(source.labels), reading), loaded.footage
                elif not entrants:
                    series = _by_rows(series, own.read(path, every, reading, features.for_training(reading)).series)
            warn_if_unfamiliar(model, series)
            entrants.append(Entrant(model, series, model.seen or _seen_in_files(model, folder)))
        figures, inputs, prediction = compare(entrants, request.known_as)
    if request.report:
        model, title = entrants[0].model, Path(source.data or "Prometheus").name
        part = part_of(model, inputs, prediction)._replace(split="test")
        page = render(title, methods.method_of(model.config).title, model, [part], footage=footage, comparison=figures)
        write_text(request.report, page)
    return figures


def of_memory(models: Sequence[Model], x: Any, y: Any, source: Source) -> Score:
    """x and y have the forms that `Segmenter.fit` takes."""
    tables, y, entrants = memory.by_name(memory.converted(x)), memory.converted(y), list[Entrant]()
    for model in models:
        reading = dataclasses.replace(source, dialect=dialect_for(model, source.dialect))
        series = own.from_frames(memory.opened(tables, reading), reading, as_trained(model, source.dialect)).series
        series = series if entrants else _labelled(series, tables, y, reading)
        entrants.append(Entrant(model, series, model.seen))
    return Score.of(compare(entrants).figures)


def _labelled(series: list[Series], tables: Mapping[str, Any], y: Any, source: Source) -> list[Series]:
    labelled, listed = memory.with_labels(dict(tables), y, source)
    return _by_rows(series, labelled.series) if listed is None else _listed(series, listed, source)


def _listed(series: Sequence[Series], labels: Path | pd.DataFrame, source: Source) -> list[Series]:
    attached = incidents.attach(labels, series, source.dialect, source.listing)
    return [incidents.with_label_kind(one, source.label_kind) for one in attached]


def _by_rows(series: Sequence[Series], labelled: Sequence[Series]) -> list[Series]:
    """Gives the model's points the labels of their rows. `labelled` has the same series, read with those labels."""
    result = []
    for one, given in zip(series, labelled, strict=True):
        firsts, stops = one.row_spans()
        marks = covered(given.incidents, len(given)) if given.incidents is not None else given.point_labels
        assert marks is not None
        rows = np.zeros((2, max(stops.max(), given.row_spans()[1].max()) + 1), np.int64)
        for points, into in zip((marks, given.stands(Standing.UNKNOWN)), rows, strict=True):
            given.spread(points, into[1:])
        labels, unknown = (totals := rows.cumsum(1))[:, stops] > totals[:, firsts]
        one = dataclasses.replace(one, point_labels=labels).with_standing(unknown, Standing.UNKNOWN)
        result.append(one if given.incidents is None else incidents.with_label_kind(one, "coarse"))
    return result


def _seen_in_files(model: Model, folder: Path) -> Seen | None:
    """A model of an earlier release does not recognise its training data, but its run says where that lay."""
    data = workdir.read_config(folder).get("data") if (folder / run_files.CONFIG).exists() else None
    for path in (Path(data).expanduser(), folder.parent / data, folder.parent.parent / data) if data else ():
        with contextlib.suppress(InputError, OSError), files_in(existing(path)) as every:
            files = Files(model, path, every, dataclasses.replace(Source().dialect, unmatched="skip"))
            return Seen.of([one for one in files.whole(files.sizes).series if not one.name.startswith("test/")])
    _LOG.warning("%s does not say which rows it trained on, so make sure that none of them is in this data.", folder)
    return None
