"""Time and memory of `predict` on a CSV file with times."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from wetas_jax.study.benchmarks.commands import measured, scratch, simulated_log
from wetas_jax.study.benchmarks.options import Options

_CHANNELS, _BLOCK = 20, 100_000


def measure(options: Options) -> dict[str, Any]:
    with scratch() as folder:
        _write(folder / "train.csv", 1)
        run, data = f"--workdir={folder / 'run'}", folder / "new.csv"
        measured(
            "-m",
            "wetas_jax.train",
            f"--data={folder / 'train.csv'}",
            "--label_column=label",
            "--window=500",
            "--epochs=30",
            run,
        )
        results = {}
        for blocks in (1, 10, 100):  # The first fills the compilation cache.
            _write(data, blocks)
            results[f"{blocks * _BLOCK} rows"] = measured("-m", "wetas_jax.predict", run, f"--input={data}")
    return results


def _write(path: Path, blocks: int) -> None:
    with path.open("wb") as file:
        for block in range(blocks):
            log = simulated_log(_BLOCK, _CHANNELS, 2000, block).round(3)
            columns = {"time": np.datetime64("2025-01-01T00:00:00") + np.arange(block * _BLOCK, (block + 1) * _BLOCK)}
            columns |= {f"sensor{i}": log[:, i] for i in range(_CHANNELS)} | {"label": log[:, -1]}
            pyarrow.csv.write_csv(pa.table(columns), file, pyarrow.csv.WriteOptions(include_header=block == 0))
