"""Scores a saved model on new logs and their labels, beside the simple threshold or against another model.

  wetas evaluate --workdir=RUN --data=later.csv --labels=later_incidents.csv
  wetas evaluate --workdir=NEW --against=OLD --data=later/ --labels=later.csv --report=comparison.html

It prints JSON, and a summary on stderr. Rows that either model trained on do not count. The exit status is 2 if the
model of --against has the higher point F1, 1 after an error, and otherwise 0.
"""

import dataclasses
import json
import sys
from pathlib import Path

from wetas_jax import cli
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.base.settings import setting
from wetas_jax.base.targets import require_free
from wetas_jax.data.source import Dialect, Listing, Remote, Source
from wetas_jax.training.settings import Sensitivity

_WORSE = 2
_COMMON = {"Options": ("workdir", "against", "series", "report"), "Data": ("data", "labels", "label_column")}
_SETTLED = ("dataset", "window", "ignore_columns", "keep_columns", "split", "shares", "reviewed")
_OF_MEDIA = ("video_features", "signal_features", "top_frequency")


@dataclasses.dataclass(frozen=True)
class _Options:
    workdir: str | None = setting(None, "A run's folder, or one that Segmenter.save wrote.")
    against: str | None = setting(None, "The folder of another model, which is judged on the same rows.")
    series: str | None = setting(None, "The training series that the data continues. Default: the data's name.")
    report: str | None = setting(None, "Where to write an HTML report. Default: none.")


def main() -> None:
    options, source = _Options(**cli.given(_Options)), cli.given_source()
    if not (options.workdir and (source.data or source.remote.prometheus) and (source.labels or source.label_column)):
        raise InputError("Pass --workdir, the new logs as --data, and --labels or --label_column. See --help.")
    folders = [existing(one) for one in (options.workdir, options.against) if one]
    report = Path(options.report).expanduser() if options.report else None
    for folder in folders if report else ():
        require_free([*filter(None, [report])], [existing(one) for one in (source.data, source.labels) if one], folder)

    from wetas_jax.predicting.evaluating import Request, of_files
    from wetas_jax.report import wording
    from wetas_jax.training import hosts

    hosts.keep_compiled_programs()
    figures = of_files(
        source, Request(folders, options.series, Sensitivity(**cli.given(Sensitivity)).sensitivity, report)
    )
    print(json.dumps(figures, indent=2), flush=True)
    print("", *wording.comparison(figures), sep="\n", file=sys.stderr)
    if options.against and figures["difference"]["f1"] < 0:
        sys.exit(_WORSE)


def command() -> None:
    cli.define("Options", _Options)
    cli.define("Options", Sensitivity)
    cli.define("Data", Source, without=(*_SETTLED, *_OF_MEDIA))
    cli.define("Prometheus", Remote)
    cli.define("Reading files", Dialect)
    cli.define("Reading labels", Listing, without=("kind_column",))
    cli.run(main, __doc__, common=_COMMON)


if __name__ == "__main__":
    command()
