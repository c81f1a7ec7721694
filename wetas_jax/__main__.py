"""Finds where anomalies start and end, from labels that only say whether a window held one.

  wetas scan           find the most unusual stretches of logs that have no labels
  wetas train          train on a log and its labels, or on a named dataset
  wetas predict        segment new series with a trained model
  wetas watch          follow a growing log, and report each anomaly as it begins
  wetas evaluate       score a model on new logs, alone or against another
  wetas inspect        show how data and labels are read
  wetas experiments    regenerate the paper's tables and figures
  wetas simulate       write the simulated plant as CSV files
  wetas benchmark      measure speed and memory on this machine

Each command takes --help, and can also be run as `python -m wetas_jax.COMMAND`. `wetas --version` prints the version.
"""

import importlib
import sys

from wetas_jax import cli

_COMMANDS = ("scan", "train", "predict", "watch", "evaluate", "inspect", "experiments", "simulate", "benchmark")


def command() -> None:
    if len(sys.argv) > 1 and sys.argv[1] in _COMMANDS:
        importlib.import_module(f"wetas_jax.{sys.argv.pop(1)}").command()
    elif len(sys.argv) == 1 or sys.argv[1] in ("-h", "--help", "--helpfull", "help"):
        print(__doc__.strip())
    elif sys.argv[1] in cli.VERSION_FLAGS:
        cli.print_version()
    else:
        cli.fail(f"Name one of {', '.join(_COMMANDS)}, not {sys.argv[1]!r}.")


if __name__ == "__main__":
    command()
