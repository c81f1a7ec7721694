"""Finds the anomalous segments in new series, with a trained model.

  wetas predict --workdir=RUN --input=new.csv
  wetas predict --workdir=RUN --input=logs/ --output=segments.csv --report=report.html
  wetas predict --workdir=RUN --prometheus=http://localhost:9090 --start=2d

The segments are written as CSV or as JSON lines. Their start and end count the input's data rows from 0, and the end
is exclusive.
"""

import contextlib
import dataclasses
import sys
from pathlib import Path

from wetas_jax import cli
from wetas_jax.base.settings import setting
from wetas_jax.base.targets import require_free
from wetas_jax.data.source import Dialect, Remote
from wetas_jax.training.settings import BACKENDS, Cluster, Sensitivity

_FOUND = 2  # The exit status under --exit_code if a segment was found. An error has the status 1.
_DOUBTFUL = 3  # The status if none was found, but a channel is dead or lies far from all training data.


@dataclasses.dataclass(frozen=True)
class _Options:
    workdir: str | None = setting(None, "A run's folder, or one that Segmenter.save wrote.")
    input: str | None = setting(None, "A file, a folder (searched recursively) or an archive; - is standard input.")
    series: str | None = setting(
        None, "The training series that the input continues, whose normal values then apply. Default: the input's name."
    )
    output: str | None = setting(None, "Where to write the segments. Default: stdout.")
    format: str = setting("csv", "How to write the segments: csv, the default, or jsonl.", choices=("csv", "jsonl"))
    exit_code: bool = setting(
        False,
        f"Exit with status {_FOUND} if there is a segment, or else {_DOUBTFUL} if the data cannot be judged.",
    )
    scores: str | None = setting(None, "Where to write each point's score, as CSV. Default: nowhere.")
    report: str | None = setting(None, "Where to write an HTML report. Default: none.")
    resnet_weights: str | None = setting(None, "For video: the training run's weights file, if it has moved.")
    dtw_backend: str = setting("auto", "Which implementation computes soft-DTW. Default: auto.", choices=BACKENDS)


def main() -> None:
    options = _Options(**cli.given(_Options))
    workdir, source, remote = cli.given_input(options.workdir, options.input, "the data to segment")
    targets = [Path(path).expanduser() if path else None for path in (options.output, options.scores, options.report)]
    weights = Path(options.resnet_weights).expanduser() if options.resnet_weights else None
    require_free([path for path in targets if path], [source, weights], workdir)
    sensitivity = Sensitivity(**cli.given(Sensitivity)).sensitivity

    from wetas_jax.data.prometheus.rows import table_dialect
    from wetas_jax.predicting.command import Targets, predict_path
    from wetas_jax.runs import querying
    from wetas_jax.runs.opening import open_model
    from wetas_jax.training import hosts

    dialect, outputs = Dialect(**cli.given(Dialect)), Targets(targets[0], targets[1], targets[2], options.format)
    settings = options.resnet_weights, options.dtw_backend, options.series
    with hosts.joined(Cluster(**cli.given(Cluster))), contextlib.ExitStack() as stack:
        if remote.prometheus:
            source = stack.enter_context(querying.fetched(open_model(workdir, options.dtw_backend), remote, dialect))
            dialect = table_dialect(dialect)
        found = predict_path(workdir, source, dialect, outputs, *settings, sensitivity=sensitivity)
    if any(found) and options.exit_code:
        sys.stdout.flush()
        sys.exit(_FOUND if found.segments else _DOUBTFUL)


def command() -> None:
    cli.define("Options", _Options)
    cli.define("Options", Sensitivity)
    cli.define("Prometheus", Remote)
    cli.define("Reading files", Dialect)
    cli.define("Several hosts", Cluster)
    cli.run(main, __doc__)


if __name__ == "__main__":
    command()
