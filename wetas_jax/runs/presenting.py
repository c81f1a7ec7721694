"""Writes the files of a run that people read: its segments, the unlisted anomalies and the report."""

from pathlib import Path

import pandas as pd

from wetas_jax import methods
from wetas_jax.base import run_files
from wetas_jax.base.output import write_text
from wetas_jax.report.page import render
from wetas_jax.report.queue import Part, bounds
from wetas_jax.runs.outcome import Outcome
from wetas_jax.runs.segment_table import segment_table, to_csv


def present(folder: Path, outcome: Outcome) -> None:
    model, metrics = outcome.model, outcome.metrics
    tables = {split: segment_table(model, outcome.inputs[split], one) for split, one in outcome.predictions.items()}
    write_text(folder / run_files.SEGMENTS, to_csv(tables["test"] if "test" in tables else tables["valid"][:0]))
    parts = [Part(split, outcome.predictions[split], table) for split, table in tables.items()]
    if metrics["unlisted_share"] is not None:
        write_text(folder / run_files.UNLISTED, to_csv(_unlisted(parts)))
    title = methods.method_of(model.config).title
    page = render(metrics["dataset"], title, model, parts, metrics, outcome.history, outcome.footage)
    write_text(folder / run_files.REPORT, page)


def _unlisted(parts: list[Part]) -> pd.DataFrame:
    """Returns the segments of all splits that touch no anomalous window and no reviewed span, likeliest first."""
    found = [(part.table, bounds(part.prediction)) for part in parts]
    tables = [table[~(places.listed | places.reviewed).to_numpy()] for table, places in found]
    return pd.concat(tables).sort_values(["confidence", "score"], ascending=False, kind="stable")
