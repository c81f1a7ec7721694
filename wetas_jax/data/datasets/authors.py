"""Reads the layout of the paper's authors: {train,valid,test}/*.npy, each a pickled (data, labels, shape)."""

from collections.abc import Sequence

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.columns.table import Table
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import binary
from wetas_jax.data.formats.unpickling import read_npy, read_npy_header
from wetas_jax.data.series import SPLIT_FOLDERS, SPLITS, Dataset, Series, numbered_columns
from wetas_jax.data.time.tidying import as_series


def split_of(file: File) -> str | None:
    """Returns the split that one of a file's folders names, or None."""
    return next((SPLIT_FOLDERS[folder] for folder in file.folders[::-1] if folder in SPLIT_FOLDERS), None)


def matches(files: Sequence[File]) -> bool:
    """Whether the files are in the authors' layout, judging by the first array."""
    for file in _arrays(files)[:1]:
        with binary(file) as stream:
            shape, _, dtype = read_npy_header(stream)
            return dtype.hasobject and shape == (3,)
    return False


def read(name: str, files: Sequence[File], window: int) -> Dataset:
    splits = {split: [_series(file) for file in _arrays(files) if split_of(file) == split] for split in SPLITS}
    if empty := [split for split in SPLITS if not splits[split]]:
        raise InputError(f"The authors' layout needs train, valid and test folders of .npy files; {empty[0]} has none.")
    widths = {one.values.shape[1]: one.name for series in splits.values() for one in series}
    if len(widths) > 1:
        counts = ", ".join(f"{file} has {width}" for width, file in widths.items())
        raise InputError(f"The files differ in their number of channels: {counts}.")
    return Dataset(name, numbered_columns(next(iter(widths))), window, splits)


def _arrays(files: Sequence[File]) -> list[File]:
    # Sorting by name gives the same order on every file system.
    return sorted(file for file in files if file.suffix == ".npy" and split_of(file))


def _series(file: File) -> Series:
    with binary(file) as stream:
        data, labels, _ = read_npy(stream)
        values, marks = np.array(data, np.float32), np.asarray(labels, np.float64).ravel() > 0
    if values.ndim != 2 or len(marks) != len(values) or not values.size:
        raise InputError(
            f"{file.name} holds data of shape {values.shape} and {len(marks)} labels; expected [T, D] and [T]."
        )
    values[np.isinf(values)] = np.nan
    table = Table(list(numbered_columns(values.shape[1])), values, marks)
    # Every split has files of the same names and counts rows from 0. So all but the test series get their split as a
    # prefix.
    name, split = file.series_name.rpartition("/")[2], split_of(file)
    return as_series(name if split == "test" else f"{split}/{name}", table)
