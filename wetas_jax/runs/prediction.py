"""From a saved model and new files to segments and a report."""

import logging
import sys
from pathlib import Path

from wetas_jax import methods
from wetas_jax.base.output import write_text
from wetas_jax.data.source import Dialect
from wetas_jax.runs import attribution
from wetas_jax.runs.opening import open_model
from wetas_jax.runs.prediction_input import read_path
from wetas_jax.runs.segment_table import segment_table, to_csv
from wetas_jax.training import hosts

_LOG = logging.getLogger(__name__)


def predict_path(
    workdir: Path,
    source: Path,
    dialect: Dialect,
    output: Path | None,
    report: Path | None,
    resnet_weights: str | None,
    dtw_backend: str,
) -> None:
    """Without an `output`, the segments go to stdout."""
    hosts.keep_compiled_programs()
    model = open_model(workdir, dtw_backend)
    _LOG.info("%s", hosts.describe(model.learner.backend))
    inputs = model.inputs(read_path(model, source, dialect, resnet_weights))
    attribution.prepare(model, inputs)
    prediction = model.predict(inputs)
    table = segment_table(model, inputs, prediction)
    _LOG.info("%d segment(s) in %d series", len(table), len(prediction.marked))
    if output:
        write_text(output, to_csv(table))
    else:
        sys.stdout.buffer.write(to_csv(table).encode(errors="backslashreplace"))
    if report:
        from wetas_jax.report.page import render  # Matplotlib is slow to import.

        write_text(report, render(source.name, methods.method_of(model.config).title, model, prediction, table))
