"""From a saved model and new files to segments and a report."""

import contextlib
import logging
import sys
from pathlib import Path
from typing import NamedTuple

from wetas_jax import methods
from wetas_jax.base.output import write_text
from wetas_jax.data.formats.discovery import spooled
from wetas_jax.data.source import Dialect
from wetas_jax.report.page import render
from wetas_jax.report.queue import Part
from wetas_jax.runs import attribution
from wetas_jax.runs.familiarity import checked
from wetas_jax.runs.opening import open_model
from wetas_jax.runs.prediction_input import inputs_for, read_path
from wetas_jax.runs.segment_table import segment_table, to_csv, write_scores
from wetas_jax.training import hosts
from wetas_jax.training.learner import Inputs
from wetas_jax.training.model import Model

_LOG = logging.getLogger(__name__)


class Targets(NamedTuple):
    segments: Path | None  # None is stdout.
    scores: Path | None
    report: Path | None
    format: str = "csv"  # That of the segments.


def predict_path(
    workdir: Path,
    source: Path | None,
    dialect: Dialect,
    targets: Targets,
    resnet_weights: str | None,
    dtw_backend: str,
    known_as: str | None = None,
    *,
    sensitivity: float | None = None,
) -> int:
    """Writes the segments, and returns their number.

    Without a `source`, it reads standard input. `known_as` names the training series that the input continues.
    """
    hosts.keep_compiled_programs()
    model = open_model(workdir, dtw_backend).at_sensitivity(sensitivity)
    _LOG.info("%s", hosts.describe(model.learner.backend))
    with contextlib.nullcontext(source) if source else spooled(sys.stdin.buffer, "stdin") as path:
        series, footage = read_path(model, path, dialect, resnet_weights)
        inputs = inputs_for(model, series, known_as)
        return _predict(model, inputs, targets, path.name, footage)


def _predict(model: Model, inputs: Inputs, targets: Targets, name: str, footage: Path | None) -> int:
    attribution.prepare(model, inputs)
    prediction = checked(model, model.predict(inputs))
    table = segment_table(model, inputs, prediction)
    _LOG.info("%d segment(s) in %d series", len(table), len({one.name for one in inputs.instances.series}))
    if targets.segments:
        write_text(targets.segments, to_csv(table))
    else:
        sys.stdout.buffer.write(to_csv(table).encode(errors="backslashreplace"))
    if targets.scores:
        write_scores(targets.scores, prediction)
    if targets.report:
        title = methods.method_of(model.config).title
        write_text(targets.report, render(name, title, model, [Part(None, prediction, table)], footage=footage))
    return len(table)
