"""Regenerates the paper's tables and figures, and measures the default on a suite of datasets.

  wetas experiments main --dataset=emg        WETAS beside every baseline
  wetas experiments ablation --dataset=smd    WETAS without each of its parts
  wetas experiments sweep --dataset=ghl       searches --label_length, --threshold and --margin on validation data
  wetas experiments video --dataset=subway    frame-level AUROC beside four video detectors; also for your own clips
  wetas experiments suite --data=DIR          the default preset on every dataset in a folder
  wetas experiments labels --data=DIR         that suite again, with missing, reviewed and exact labels
  wetas experiments lists --data=DIR          that suite from simulated lists of incidents, beside one threshold
  wetas experiments scans --data=DIR          the scan beside an isolation forest, a simulated review, and the reasons
  wetas experiments kinds --data=DIR --labels=DIR   how often later incidents get the right kind

The table goes to stdout as Markdown, and to --workdir with its CSV and figures. The same command resumes it.
Several jobs may share one --workdir. A training flag applies to each row of the table whose method has that setting.
"""

import dataclasses
from pathlib import Path

from wetas_jax import cli
from wetas_jax.base.settings import setting
from wetas_jax.study import plans

_COMMON = {
    "Data": ("dataset", "data", "labels", "label_column", "label_kind", "window", "video_features"),
    "Experiment": ("workdir", "seeds", "size", "rows", "job", "train"),
}


@dataclasses.dataclass(frozen=True)
class _Output:
    workdir: str | None = setting(None, "The folder for runs, tables and figures. Default: ./runs/DATASET-experiments.")


def main(table: str) -> None:
    source = cli.given_source()
    protocol = plans.Protocol(**cli.given(plans.Protocol), overrides=cli.given_training())
    workdir = _Output(**cli.given(_Output)).workdir

    from wetas_jax.study import first_steps
    from wetas_jax.study.conduct import conduct
    from wetas_jax.study.suite import conduct_suite
    from wetas_jax.training import hosts

    hosts.keep_compiled_programs()
    folder = Path(workdir).expanduser() if workdir else None
    if table in ("suite", "labels", "lists"):
        conduct_suite(table, source, protocol, folder, print)
    elif table in ("scans", "kinds"):
        first_steps.conduct(table, source, protocol, folder, print)
    else:
        conduct(table, source, protocol, folder, print)


def command() -> None:
    cli.define("Experiment", plans.Protocol)
    cli.define("Experiment", _Output)
    cli.define_data()
    cli.define_training(without=plans.SET_BY_ROWS)
    cli.run(main, __doc__, plans.TABLES, common=_COMMON)


if __name__ == "__main__":
    command()
