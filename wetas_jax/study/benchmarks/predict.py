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
        run, data = trained(folder), folder / "new.csv"
        results = {}
        for blocks in (1, 10, 100):  # The first fills the compilation cache.
            write_log(data, blocks)
            results[f"{blocks * _BLOCK} rows"] = measured("-m", "wetas_jax.predict", run, f"--input={data}")
    return results


def trained(folder: Path) -> str:
    """The --workdir flag of a new model."""
    write_log(data := folder / "train.csv", 1)
    run = f"--workdir={folder / 'run'}"
    measured("-m", "wetas_jax.train", f"--data={data}", "--label_column=label", "--window=500", "--epochs=30", run)
    return run


def write_log(path: Path, blocks: int) -> None:
    with path.open("wb") as file:
        for block in range(blocks):
            log = simulated_log(_BLOCK, _CHANNELS, 2000, block).round(3)
            columns = {"time": np.datetime64("2025-01-01T00:00:00") + np.arange(block * _BLOCK, (block + 1) * _BLOCK)}
            columns |= {f"sensor{i}": log[:, i] for i in range(_CHANNELS)} | {"label": log[:, -1]}
            pyarrow.csv.write_csv(pa.table(columns), file, pyarrow.csv.WriteOptions(include_header=block == 0))
