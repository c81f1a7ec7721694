"""The files of a run that people read: its segments, the unlisted anomalies and the report."""

import logging
from pathlib import Path

import pandas as pd

from wetas_jax import methods
from wetas_jax.base.output import write_text
from wetas_jax.report import wording
from wetas_jax.report.page import render
from wetas_jax.report.queue import Part, bounds
from wetas_jax.runs.outcome import Outcome
from wetas_jax.runs.segment_table import segment_table, to_csv

_LOG = logging.getLogger(__name__)


def present(folder: Path, outcome: Outcome) -> None:
    model, metrics = outcome.model, outcome.metrics
    tables = {split: segment_table(model, outcome.inputs[split], one) for split, one in outcome.predictions.items()}
    write_text(folder / "segments.csv", to_csv(tables["test"] if "test" in tables else tables["valid"][:0]))
    parts = [Part(split, outcome.predictions[split], table) for split, table in tables.items()]
    if (share := metrics["unlisted_share"]) is not None:
        write_text(folder / "unlisted.csv", to_csv(unlisted := _unlisted(parts)))
        _LOG.info(
            "about %.0f%% of the anomalies seem unlisted; %s has %d",
            100 * share,
            folder / "unlisted.csv",
            len(unlisted),
        )
    title = methods.method_of(model.config).title
    page = render(metrics["dataset"], title, model, parts, metrics, outcome.history, outcome.footage)
    write_text(folder / "report.html", page)
    for split in ("valid", "test"):
        if split in tables:
            _LOG.info("%s", wording.summary(split, metrics))
    _LOG.info("report: %s", folder / "report.html")


def _unlisted(parts: list[Part]) -> pd.DataFrame:
    """The segments of all splits that touch no listed instance and no verdict, from the likeliest."""
    found = [(part.table, bounds(part.prediction)) for part in parts]
    tables = [table[~(places.listed | places.reviewed).to_numpy()] for table, places in found]
    return pd.concat(tables).sort_values(["confidence", "score"], ascending=False, kind="stable")
