"""Finds the anomalous segments in new series, with a trained model.

  python -m wetas_jax.predict --workdir=RUN --input=new.csv
  python -m wetas_jax.predict --workdir=RUN --input=logs/ --output=segments.csv --report=report.html

Segments are CSV. start and end count the input's data rows from 0, and end is exclusive.
"""

import dataclasses
import logging
import os
import sys
from pathlib import Path

from wetas_jax import cli
from wetas_jax.config import setting
from wetas_jax.data.files.discovery import existing
from wetas_jax.data.source import Dialect
from wetas_jax.errors import InputError
from wetas_jax.output import write_text
from wetas_jax.prediction_input import read_path
from wetas_jax.segment_table import segment_table, to_csv
from wetas_jax.training import hosts
from wetas_jax.training.model import Model

_LOG = logging.getLogger("wetas_jax.predict")


@dataclasses.dataclass(frozen=True)
class _Options:
    workdir: str | None = setting(None, "A run's folder, or one that Segmenter.save wrote.")
    input: str | None = setting(None, "A file, a folder (searched recursively) or an archive.")
    output: str | None = setting(None, "Where to write the segments. Default: stdout.")
    report: str | None = setting(None, "Where to write an HTML report. Default: none.")
    resnet_weights: str | None = setting(None, "For video: the training run's weights file, if it has moved.")
    dtw_backend: str = setting("auto", "The soft-DTW back end.", choices=("auto", "native", "scan", "prefix"))


def main() -> None:
    options = _Options(**cli.given(_Options))
    if not (options.workdir and options.input):
        raise InputError("Pass --workdir, the folder of a run, and --input, the data to segment. See --help.")
    workdir, source = existing(options.workdir), existing(options.input)
    output, report = (Path(path).expanduser() if path else None for path in (options.output, options.report))
    _check_targets([path for path in (output, report) if path], source, workdir)
    hosts.keep_compiled_programs()
    model = Model.load(workdir, options.dtw_backend)
    _LOG.info("%s", hosts.describe(model.steps.learner.backend))
    feed = model.feed(read_path(model, source, Dialect(**cli.given(Dialect)), options.resnet_weights))
    prediction = model.predict(feed)
    table = segment_table(model, feed, prediction)
    _LOG.info("%d segment(s) in %d series", len(table), len(prediction.marked))
    if output:
        write_text(output, to_csv(table))
    else:
        sys.stdout.buffer.write(to_csv(table).encode(errors="backslashreplace"))
    if report:
        from wetas_jax.report.page import render  # Matplotlib is slow to import.

        write_text(report, render(source.name, model, prediction, table))


def _check_targets(targets: list[Path], source: Path, workdir: Path) -> None:
    resolved = [target.resolve() for target in targets]
    run_files = [
        (workdir / name).resolve()
        for name in ("config.json", "metrics.json", "history.csv", "segments.csv", "report.html")
    ]
    for target in resolved:
        within_input = target.exists() and source.is_dir() and source.resolve() in target.parents
        if (
            target == source.resolve()
            or within_input
            or (target.exists() and target in run_files)
            or resolved.count(target) > 1
        ):
            raise InputError(
                f"Writing {target} would overwrite the input, the run or the other output. Choose another name."
            )
        if target.is_dir():
            raise InputError(f"{target} is a folder; name a file in it.")
        if not os.access(next(folder for folder in target.parents if folder.exists()), os.W_OK):
            raise InputError(f"Cannot write {target}: its folder is not writable.")


if __name__ == "__main__":
    cli.define("Options", _Options)
    cli.define("Reading files", Dialect)
    cli.run(main, __doc__)
