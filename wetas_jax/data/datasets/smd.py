"""Reads the Server Machine Dataset (Su et al., 2019). Only its `test` half has labels, so that half is split."""

import dataclasses
import logging
from collections.abc import Sequence

from wetas_jax.base.errors import InputError
from wetas_jax.data.columns.reading import read_table
from wetas_jax.data.datasets.smd_checksums import CHECKSUMS
from wetas_jax.data.download import Remote
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.registry import open_frames
from wetas_jax.data.series import Dataset, Series, numbered_columns
from wetas_jax.data.source import Dialect
from wetas_jax.data.splits import splitting
from wetas_jax.data.time.tidying import as_series, in_order

_LOG = logging.getLogger(__name__)
_BASE = "https://raw.githubusercontent.com/NetManAIOps/OmniAnomaly/master/ServerMachineDataset"
_FOLDERS = ("test", "test_label")
_COLUMNS = numbered_columns(38)

WINDOW = 720
ORIGIN = "https://github.com/NetManAIOps/OmniAnomaly (ServerMachineDataset: test and test_label)"
MIRRORS = [
    [
        Remote(f"{folder}/machine-{machine}.txt", f"{_BASE}/{folder}/machine-{machine}.txt", digest)
        for machine, digests in CHECKSUMS.items()
        for folder, digest in zip(_FOLDERS, digests, strict=True)
    ]
]


def wanted(name: str) -> bool:
    return "machine-" in name


def note_shortfall(dataset: Dataset) -> None:
    """Logs a note if the dataset does not have as many machines as the paper's."""
    if (count := len(dataset.splits["train"])) != len(CHECKSUMS):
        _LOG.info("SMD-%d: the paper's SMD has %d machines, so figures are not comparable", count, len(CHECKSUMS))


def read(files: Sequence[File], dialect: Dialect) -> Dataset:
    data, labels = (
        {file.series_name.rpartition("/")[2]: file for file in files if file.folders[-1:] == (folder,)}
        for folder in _FOLDERS
    )
    if not data:
        raise InputError(f"Found no test/machine-*.txt. Pass the folder that holds test and test_label, from {ORIGIN}.")
    if unlabelled := [machine for machine in data if machine not in labels]:
        raise InputError(f"{data[unlabelled[0]].name} has no file of the same name in test_label.")
    series = [_machine(machine, file, labels[machine], dialect) for machine, file in data.items()]
    return Dataset("smd", _COLUMNS, WINDOW, splitting.as_the_paper(series))


def _machine(name: str, data: File, labels: File, dialect: Dialect) -> Series:
    table = read_table(data.name, open_frames(data, dialect), dialect, channels=_COLUMNS)
    marks = read_table(labels.name, open_frames(labels, dialect), dialect, channels=numbered_columns(1)).values[:, 0]
    if len(marks) != len(table.values):
        raise InputError(
            f"{data.name} has {len(table.values)} rows but {labels.name} has {len(marks)}. Fetch them again."
        )
    return as_series(*in_order(name, dataclasses.replace(table, labels=marks > 0), Dialect(sensor_grid="none"))[0])
