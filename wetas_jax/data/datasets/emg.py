"""Reads EMG Data for Gestures (Lobov et al., 2018; UCI 481). The gesture of ulnar deviation is the anomaly."""

from collections.abc import Sequence
from pathlib import Path

from wetas_jax.base.errors import InputError
from wetas_jax.data.columns.reading import read_table
from wetas_jax.data.columns.table import Table
from wetas_jax.data.download import Remote
from wetas_jax.data.formats.discovery import File, files_in
from wetas_jax.data.formats.registry import TEXT_SUFFIXES, open_frames
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Dataset, Series, numbered_columns
from wetas_jax.data.source import Dialect
from wetas_jax.data.splits import splitting
from wetas_jax.data.time.resampling import resample
from wetas_jax.data.time.tidying import as_series

WINDOW = 500
ORIGIN = "https://archive.ics.uci.edu/static/public/481/emg+data+for+gestures.zip"

_COLUMNS = numbered_columns(8)
_READING = Reading(every=10, standardise=True, dialect={"time_column": "none", "sensor_grid": "none"})
_ULNAR_DEVIATION = 6


def wanted(name: str) -> bool:
    return True


def check(archive: Path) -> None:
    """Raises InputError unless a downloaded archive can be read as EMG."""
    with files_in(archive, wanted) as files:
        read(files, Dialect())


MIRRORS = [[Remote("emg.zip", ORIGIN, check=check)]]


def read(files: Sequence[File], dialect: Dialect) -> Dataset:
    series = [recording(file, dialect) for file in files if file.suffix in TEXT_SUFFIXES]
    if not series:
        raise InputError(f"Found no EMG recordings. Pass the archive from {ORIGIN}, or its folder.")
    return Dataset("emg", _COLUMNS, WINDOW, splitting.as_the_paper(series), _READING)


def recording(file: File, dialect: Dialect) -> Series:
    """Returns every tenth row of one file as a standardised series."""
    table = read_table(
        file.name, open_frames(file, dialect), Dialect(time_column="none"), channels=[*_COLUMNS, "class"]
    )
    signals = Table(list(_COLUMNS), table.values[:, :-1], table.values[:, -1] == _ULNAR_DEVIATION)
    return resample(as_series("/".join(file.series_name.split("/")[-2:]), signals), _READING)
