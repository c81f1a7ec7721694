"""Time per epoch and peak memory as the training data grows."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from wetas_jax.study.benchmarks.commands import measured, scratch, simulated_log
from wetas_jax.study.benchmarks.options import Options

_SERIES, _ROWS, _CHANNELS = 19, 23_696, 38


def measure(options: Options) -> dict[str, Any]:
    results = {}
    for factor in (1, 10):
        with scratch() as folder:
            for index in range(_SERIES * factor):
                np.save(folder / f"{index}.npy", simulated_log(_ROWS, _CHANNELS, 2000, index))
            figures = measured("-m", __name__, str(folder))
            data = {"data_gb": round(factor * _SERIES * _ROWS * _CHANNELS * 4 / 1e9, 2)}
            results[f"{factor} x SMD-19"] = data | figures | json.loads((folder / "epoch.json").read_text())
    return results


def _train(folder: Path) -> None:
    """A whole run of two epochs, in a process of its own. The second epoch has no compilation in it."""
    from wetas_jax.data.source import Source
    from wetas_jax.methods import make_config
    from wetas_jax.runs.run import run
    from wetas_jax.training import hosts

    hosts.keep_compiled_programs()
    ends: dict[int, float] = {}
    source = Source(data=str(folder), label_column="-1", window="720")
    run(
        source,
        make_config("fast", epochs=2),
        folder / "run",
        1e9,
        lambda state: ends.setdefault(len(state.history), time.perf_counter()),
    )
    (folder / "epoch.json").write_text(json.dumps({"epoch_seconds": round(ends[2] - ends[1], 2)}))


if __name__ == "__main__":
    _train(Path(sys.argv[1]))
