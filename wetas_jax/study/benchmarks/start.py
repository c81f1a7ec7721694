"""The time of the README's first run, with an empty cache, and its accuracy on the simulated plant."""

import json
import statistics
from typing import Any

from wetas_jax.base import run_files
from wetas_jax.study.benchmarks.commands import installations, measured, scratch
from wetas_jax.study.benchmarks.options import Options

_ROUNDS = 5


def measure(options: Options) -> dict[str, Any]:
    """Returns the median of each figure. The installations take turns, so that a busy moment favours none of them."""
    pythons = installations(options)
    rounds = [{name: _first_run(python) for name, python in pythons.items()} for _ in range(_ROUNDS)]
    return {
        name: {key: statistics.median(one[name][key] for one in rounds) for key in figures}
        for name, figures in rounds[0].items()
    }


def _first_run(python: str) -> dict[str, float]:
    with scratch() as folder:
        run = folder / "run"
        figures = measured("-m", "wetas_jax.train", f"--workdir={run}", cache=folder / "cache", python=python)
        test = json.loads((run / run_files.METRICS).read_text(encoding="utf-8"))["test"]
        return figures | {"test_f1": round(test["f1"], 3)}
