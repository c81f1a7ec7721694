"""The time of the README's first run, with an empty cache, and its accuracy on the simulated plant."""

import json
from typing import Any

from wetas_jax.base import run_files
from wetas_jax.study.benchmarks.commands import installations, measured, scratch
from wetas_jax.study.benchmarks.options import Options


def measure(options: Options) -> dict[str, Any]:
    results = {}
    for name, python in installations(options).items():
        with scratch() as folder:
            run = folder / "run"
            figures = measured("-m", "wetas_jax.train", f"--workdir={run}", cache=folder / "cache", python=python)
            test = json.loads((run / run_files.METRICS).read_text(encoding="utf-8"))["test"]
            results[name] = figures | {"test_f1": round(test["f1"], 3)}
    return results
