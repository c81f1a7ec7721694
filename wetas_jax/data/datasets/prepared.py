"""Caches a named dataset after it has been read and cut, keyed by the files it came from."""

import json
from collections.abc import Callable

import numpy as np
import pandas as pd

from wetas_jax.base.cache import cached_arrays
from wetas_jax.data.datasets import ghl, smd
from wetas_jax.data.reading import from_record, to_record
from wetas_jax.data.series import SPLITS, Dataset, Series

_REVISION = 3  # Raise it when a loader's output changes.
_ARRAYS = ("values", "point_labels", "rows", "row_stops")
_NOTES = {"ghl": ghl.note_shortfall, "smd": smd.note_shortfall}


def cached(key: str, prepare: Callable[[], Dataset]) -> Dataset:
    """Returns the dataset, which is prepared only once. Every call logs how it falls short of the paper's data."""
    dataset = _from_arrays(cached_arrays(f"prepared/{key}-{_REVISION}", lambda: _to_arrays(prepare())))
    if note := _NOTES.get(dataset.name):
        note(dataset)
    return dataset


def _to_arrays(dataset: Dataset) -> dict:
    names = {split: [(one.name, one.first_row) for one in series] for split, series in dataset.splits.items()}
    header = vars(dataset) | {"splits": names, "reading": to_record(dataset.reading)}
    del header["undivided"]  # A named dataset keeps its splits.
    arrays: dict = {"header": json.dumps(header)}
    for split, series in dataset.splits.items():
        for index, one in enumerate(series):
            fields = {name: getattr(one, name) for name in _ARRAYS}
            fields["times"] = None if one.times is None or one.times.dtype.kind != "f" else one.times.to_numpy()
            arrays |= {f"{split}{index}{name}": array for name, array in fields.items() if array is not None}
    return arrays


def _from_arrays(stored: dict[str, np.ndarray]) -> Dataset:
    header = json.loads(str(stored["header"]))

    def _series(prefix: str, name: str, first_row: int) -> Series:
        fields: dict = {field: stored[prefix + field] for field in _ARRAYS if prefix + field in stored}
        times = pd.Index(stored[f"{prefix}times"]) if f"{prefix}times" in stored else None
        return Series(name, times=times, first_row=first_row, **fields)

    splits = {s: [_series(f"{s}{i}", *entry) for i, entry in enumerate(header["splits"][s])] for s in SPLITS}
    reading = from_record(header["reading"])
    return Dataset(**header | {"columns": tuple(header["columns"]), "splits": splits, "reading": reading})
