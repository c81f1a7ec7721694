"""The built-in dataset: 48 runs of the simulated plant, prepared exactly as GHL's files are."""

import dataclasses
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from wetas_jax.base.output import replacing
from wetas_jax.data.datasets import ghl, plant
from wetas_jax.data.series import Dataset, Series

FILES = ghl.FILES
SECONDS = 200_001


def _run(index: int, files: int, seconds: int) -> tuple[str, np.ndarray]:
    """Returns a run's name and log. As in GHL, the first half of the runs attacks the level, and the rest the heat."""
    attack = "level" if index < files / 2 else "temperature"
    return f"{index + 1:02d}_simulated_{attack}_attack", plant.simulate(index, attack, seconds)


def load() -> Dataset:
    files = []
    for name, log in (_run(index, FILES, SECONDS) for index in range(FILES)):
        files.append(ghl.crops(Series(name, log[:, : len(ghl.VARIABLES)], log[:, len(ghl.VARIABLES)] > 0)))
    return dataclasses.replace(ghl.assemble("ghl_sim", ghl.VARIABLES, files), simulated=True)


def write(folder: Path, index: int, files: int = FILES, seconds: int = SECONDS) -> Path:
    """Writes one run into a folder in GHL's original format, where a second repeats when a valve switches."""
    name, log = _run(index, files, seconds)
    columns = dict(zip((*ghl.VARIABLES, *ghl.FLAGS), log.T, strict=True))
    valves = np.stack([values for column, values in columns.items() if column.endswith("_act")])
    rows = np.repeat(np.arange(seconds), 1 + 2 * np.diff(valves, prepend=0).any(0))
    table = pa.table({"Time": rows} | {column: columns[column][rows] for column in ghl.COLUMNS})
    path = folder / f"{name}.csv"
    with replacing(path) as partial:
        pyarrow.csv.write_csv(table, partial)
    return path
