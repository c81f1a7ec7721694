"""Learns where anomalies start and end, from a rough list of incidents or a column of labels.

  wetas train --data=log.csv --labels=incidents.csv --workdir=runs/mine
  wetas train --data=log.csv --reviewed=reviewed.csv
  wetas train --prometheus=http://localhost:9090 --query=node_load1 --labels=incidents.csv
  wetas train --dataset=emg

With no flags it trains on a simulated plant. It ends with a summary. A pipe or a file gets the metrics as JSON instead,
and the summary then goes to stderr.
The model, the metrics, the segments and a report are saved in --workdir. The same command resumes a run.
With --prometheus, --start, --end and --step say which times are read.
"""

import dataclasses
import json
import sys
from pathlib import Path

from wetas_jax import cli
from wetas_jax.base.settings import setting
from wetas_jax.data.source import Remote
from wetas_jax.methods import make_config
from wetas_jax.training.settings import Cluster

_COMMON = {
    "Data": ("data", "dataset", "ignore_columns"),
    "Labels": ("labels", "label_column", "window", "incomplete_labels", "reviewed"),
    "Training": ("workdir", "preset", "seed", "epochs"),
}
_AUTHORS_NAMES = {
    "split_size": "window",
    "n_epochs": "epochs",
    "granularity": "label_length",
    "local_threshold": "threshold",
    "pooling_type": "pooling",
    "beta": "margin",
}


@dataclasses.dataclass(frozen=True)
class _Output:
    workdir: str | None = setting(None, "The run's folder. Default: one under ./runs, named after data and settings.")
    checkpoint_seconds: float = setting(30.0, "Seconds between checkpoints. Default: 30.")


def main() -> None:
    source, output = cli.given_source(), _Output(**cli.given(_Output))
    workdir = Path(output.workdir).expanduser() if output.workdir else None
    given = cli.given_training()
    if source.has_only_verdicts and given.get("preset") != "paper" and given.get("method", "wetas") == "wetas":
        given.setdefault("incomplete_labels", True)  # Nobody has looked at the rest.
    config = make_config(dataset=source.name, **given)

    from wetas_jax.runs.familiarity import doubt_withheld
    from wetas_jax.runs.run import complete
    from wetas_jax.runs.summary import summary
    from wetas_jax.training import hosts

    with hosts.joined(Cluster(**cli.given(Cluster))):
        hosts.keep_compiled_programs()
        with doubt_withheld():  # The summary states it.
            finished = complete(source, config, workdir, output.checkpoint_seconds)
    if hosts.is_leader():
        if not (on_terminal := sys.stdout.isatty()):
            print(json.dumps(finished.metrics, indent=2), flush=True)
        print(f"\n{summary(source, finished)}", file=sys.stdout if on_terminal else sys.stderr)


def command() -> None:
    cli.define_data()
    cli.define("Prometheus", Remote)
    cli.define("Output", _Output)
    cli.define_training()
    cli.define("Several hosts", Cluster)
    cli.alias(_AUTHORS_NAMES)
    cli.run(main, __doc__, common=_COMMON)


if __name__ == "__main__":
    command()
