"""A file's rows as arrays, which is what the stages after this one work on."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wetas_jax.data.formats.frames import Origin
from wetas_jax.data.series import Timing


@dataclasses.dataclass
class Table:
    """A file's data rows, in the file's order."""

    columns: list[str]
    values: np.ndarray  # [rows, columns], float32; NaN where missing.
    labels: np.ndarray | None = None
    times: pd.Index | None = None
    keys: np.ndarray | None = None  # Each row's position in `key_names`.
    key_names: Sequence[str] = ()
    origin: Origin | None = None
    unknown: np.ndarray | None = None  # A mask of the rows whose label is one of --unknown.
    timing: Timing = Timing()
    # Columns that may be counters, as float64 and by name. The steps of a large total are lost in float32.
    exact: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    key_column: str | None = None  # The column that `keys` came from.


def rows_by_key(keys: np.ndarray) -> list[np.ndarray]:
    """Returns the rows of each series in the file's order, from a table's `keys`."""
    return np.split(np.argsort(keys, kind="stable"), np.cumsum(np.bincount(keys))[:-1])


def empty_columns(table: Table) -> list[str]:
    maybe = np.flatnonzero(np.isnan(table.values[0]))
    return [table.columns[column] for column in maybe if np.isnan(table.values[:, column]).all()]
