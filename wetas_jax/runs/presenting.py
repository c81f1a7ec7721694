"""The files of a run that people read: its segments, the unlisted anomalies and the report."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from wetas_jax import methods
from wetas_jax.base.output import write_text
from wetas_jax.data.instances import Instances
from wetas_jax.data.series import REVIEWED, Standing
from wetas_jax.report.page import render
from wetas_jax.report.queue import Part, bounds
from wetas_jax.runs.outcome import Outcome
from wetas_jax.runs.segment_table import segment_table, to_csv
from wetas_jax.training.model import Prediction

_LOG = logging.getLogger(__name__)


def present(folder: Path, outcome: Outcome) -> None:
    model, metrics = outcome.model, outcome.metrics
    tables = {split: segment_table(model, outcome.inputs[split], one) for split, one in outcome.predictions.items()}
    write_text(folder / "segments.csv", to_csv(tables["test"] if "test" in tables else tables["valid"][:0]))
    parts = _without_copies([Part(split, outcome.predictions[split], table) for split, table in tables.items()])
    if (share := metrics["unlisted_share"]) is not None:
        write_text(folder / "unlisted.csv", to_csv(unlisted := _unlisted(parts)))
        _LOG.info(
            "about %.0f%% of the anomalies seem unlisted; %s has %d",
            100 * share,
            folder / "unlisted.csv",
            len(unlisted),
        )
    title = methods.method_of(model.config).title
    write_text(folder / "report.html", render(metrics["dataset"], title, model, parts, metrics, outcome.history))
    _LOG.info("report: %s", folder / "report.html")


def _unlisted(parts: list[Part]) -> pd.DataFrame:
    """The segments of all splits that touch no listed instance and no verdict, from the likeliest."""
    tables = []
    for _, prediction, table in parts:
        series, places = prediction.instances.series, bounds(prediction).to_numpy(np.int64).tolist()
        fresh = [
            not listed and not series[at].cut(start, stop).stands(*REVIEWED).any() for at, start, stop, listed in places
        ]
        tables.append(table[np.array(fresh, bool)])
    return pd.concat(tables).sort_values(["confidence", "score"], ascending=False, kind="stable")


def _without_copies(parts: list[Part]) -> list[Part]:
    """A test series that was lent to training is shown once, with its verdicts."""
    train, *others = parts
    instances, logits, marked, flagged = train.prediction
    places = {(one.name, one.first_row) for part in others for one in part.prediction.instances.series}
    lent = {(one.name, one.first_row): one for one in instances.series if one.standing is not None}
    if not (lent := {place: one for place, one in lent.items() if place in places}):
        return parts

    def _with(prediction: Prediction, series: list) -> Instances:
        old = prediction.instances
        return Instances(series, old.window, pad_left=old.pad_left, incomplete=old.incomplete)

    own = len(instances.series) - len(lent)  # The copies come last.
    kept = _with(train.prediction, instances.series[:own])
    prediction = Prediction(kept, logits[:own], marked[:own], flagged[: len(kept)])
    *valid, test = others
    series = list(test.prediction.instances.series)
    for index, one in enumerate(series):
        for kind in (Standing.ANOMALY, Standing.NORMAL) if (copy := lent.get((one.name, one.first_row))) else ():
            series[index] = series[index].with_standing(copy.stands(kind), kind)
    test = test._replace(prediction=test.prediction._replace(instances=_with(test.prediction, series)))
    return [Part(train.split, prediction, train.table[: len(bounds(prediction))]), *valid, test]
