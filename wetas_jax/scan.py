"""Finds the most unusual stretches of logs that have no labels, and writes a model and a report to review them in.

  wetas scan --data=logs/ --workdir=runs/scan
  wetas train --data=logs/ --reviewed=reviewed.csv

Accept or reject the first twenty segments in the report, add any incident that you know of, and download the verdicts.
They alone train a model. Until then, `wetas predict` and `wetas watch` take the scan's model like any other.
"""

import dataclasses
import json
import sys
from pathlib import Path

from wetas_jax import cli
from wetas_jax.base.errors import InputError
from wetas_jax.base.settings import setting
from wetas_jax.data.source import Dialect, Remote, Source
from wetas_jax.methods.fast.settings import AlarmRate

_COMMON = {"Data": ("data", "window", "ignore_columns"), "Scanning": ("workdir", "alarms_per_week")}
_LABELLING = ("dataset", "labels", "label_column", "label_kind", "reviewed", "split", "shares")


@dataclasses.dataclass(frozen=True)
class _Output:
    workdir: str | None = setting(None, "The scan's folder. Default: one under ./runs, named after data and settings.")


def main() -> None:
    source, workdir = cli.given_source(), _Output(**cli.given(_Output)).workdir
    rate = AlarmRate(**cli.given(AlarmRate)).alarms_per_week
    if not (source.data or source.remote.prometheus):
        raise InputError("Pass --data, a log or a folder of logs, or --prometheus. See --help.")

    from wetas_jax.runs.scanning import complete
    from wetas_jax.runs.summary import of_scan
    from wetas_jax.training import hosts

    hosts.keep_compiled_programs()
    finished = complete(source, rate, Path(workdir).expanduser() if workdir else None)
    if not (on_terminal := sys.stdout.isatty()):
        print(json.dumps(finished.metrics, indent=2), flush=True)
    print(f"\n{of_scan(source, finished)}", file=sys.stdout if on_terminal else sys.stderr)


def command() -> None:
    cli.define("Data", Source, without=_LABELLING)
    cli.define("Reading files", Dialect, without=("unmatched",))
    cli.define("Prometheus", Remote)
    cli.define("Scanning", _Output)
    cli.define("Scanning", AlarmRate)
    cli.run(main, __doc__, common=_COMMON)


if __name__ == "__main__":
    command()
