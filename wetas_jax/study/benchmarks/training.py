"""The time and the memory of whole runs: the first one, ever larger ones, and one on files in GHL's format."""

import json
import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np

from wetas_jax.base import run_files
from wetas_jax.study.benchmarks.commands import in_child, installations, measured, scratch, simulated_log
from wetas_jax.study.benchmarks.options import Options

_ROUNDS = 5
_SERIES, _ROWS, _CHANNELS = 19, 23_696, 38
_LOAD = (
    "import sys; from wetas_jax.data.loading import load; from wetas_jax.data.source import Source;"
    "load(Source('ghl', sys.argv[1]), None)"
)


def measure_start(options: Options) -> dict[str, Any]:
    """The time of the README's first run, with an empty cache, and its accuracy on the simulated plant.

    Returns the median of each figure. The installations take turns, so that a busy moment favours none of them.
    """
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


def measure_scale(options: Options) -> dict[str, Any]:
    """Time per epoch and peak memory as the training data grows."""
    results = {}
    for factor in (1, 10):
        with scratch() as folder:
            for index in range(_SERIES * factor):
                np.save(folder / f"{index}.npy", simulated_log(_ROWS, _CHANNELS, 2000, index))
            epoch, figures = in_child(_second_epoch, folder)
            data = {"data_gb": round(factor * _SERIES * _ROWS * _CHANNELS * 4 / 1e9, 2)}
            results[f"{factor} x SMD-19"] = data | figures | {"epoch_seconds": round(epoch, 2)}
    return results


def _second_epoch(folder: str) -> float:
    """Makes a whole run of two epochs, and returns the seconds of the second, which has no compilation in it."""
    from wetas_jax.data.source import Source
    from wetas_jax.methods import make_config
    from wetas_jax.runs.run import run
    from wetas_jax.training import hosts

    hosts.keep_compiled_programs()
    ends: dict[int, float] = {}
    source = Source(data=folder, label_column="-1", window="720")
    run(
        source,
        make_config("fast", epochs=2),
        Path(folder, "run"),
        1e9,
        lambda state: ends.setdefault(len(state.history), time.perf_counter()),
    )
    return ends[2] - ends[1]


def measure_ghl(options: Options) -> dict[str, Any]:
    """The real GHL loader and the paper preset, on 48 full-size simulated files."""
    with scratch() as folder:
        data, cache = folder / "files", folder / "cache"
        measured("-m", "wetas_jax.simulate", f"--output={data}")
        train = (
            "-m",
            "wetas_jax.train",
            "--dataset=ghl",
            f"--data={data}",
            "--epochs=1",
            f"--workdir={folder / 'run'}",
        )
        return {
            "files_gb": round(sum(path.stat().st_size for path in data.iterdir()) / 1e9, 2),
            "prepare": measured("-c", _LOAD, str(data), cache=cache),
            "prepare again": measured("-c", _LOAD, str(data), cache=cache),
            "one epoch of the paper preset, with its report": measured(*train, cache=cache),
        }
