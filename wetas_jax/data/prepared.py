"""Caches a named dataset after it has been read and cut, keyed by the files it came from."""

import contextlib
import json
import zipfile
from collections.abc import Callable

import numpy as np
import pandas as pd

from wetas_jax.cache import cache_folder
from wetas_jax.data.series import SPLITS, Dataset, Series
from wetas_jax.errors import InputError
from wetas_jax.output import replacing

_REVISION = 1  # Raise it when a loader's output changes.
_ARRAYS = ("values", "point_labels", "rows", "row_stops")


def cached(key: str, prepare: Callable[[], Dataset]) -> Dataset:
    """A cache that cannot be read or written costs only time."""
    path = cache_folder() / "prepared" / f"{key}-{_REVISION}.npz"
    with (
        contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        np.load(path) as stored,
    ):
        return _from_arrays(stored)
    dataset = prepare()
    with contextlib.suppress(InputError), replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, **_to_arrays(dataset))
    return dataset


def _to_arrays(dataset: Dataset) -> dict:
    names = {split: [(one.name, one.first_row) for one in series] for split, series in dataset.splits.items()}
    arrays: dict = {"header": json.dumps(vars(dataset) | {"splits": names})}
    for split, series in dataset.splits.items():
        for index, one in enumerate(series):
            fields = {name: getattr(one, name) for name in _ARRAYS}
            fields["times"] = None if one.times is None or one.times.dtype.kind != "f" else one.times.to_numpy()
            arrays |= {f"{split}{index}{name}": array for name, array in fields.items() if array is not None}
    return arrays


def _from_arrays(stored: np.lib.npyio.NpzFile) -> Dataset:
    header, present = json.loads(str(stored["header"])), set(stored.files)

    def _series(prefix: str, name: str, first_row: int) -> Series:
        fields = {field: stored[prefix + field] for field in _ARRAYS if prefix + field in present}
        times = pd.Index(stored[f"{prefix}times"]) if f"{prefix}times" in present else None
        return Series(name, times=times, first_row=first_row, **fields)

    splits = {s: [_series(f"{s}{i}", *entry) for i, entry in enumerate(header["splits"][s])] for s in SPLITS}
    return Dataset(**header | {"columns": tuple(header["columns"]), "splits": splits})
