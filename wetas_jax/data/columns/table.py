"""A file's rows as arrays, which is what the stages after this one work on."""

import dataclasses
import logging
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import listing
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Origin
from wetas_jax.data.series import Timing

_LOG = logging.getLogger(__name__)
_FAR = 1e5  # At this many of its usual steps from 0, float32 keeps only two digits of a channel's step.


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
    # Columns that may be counters or lie far from 0, as float64 and by name. Their steps are lost in float32.
    exact: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    words: dict[str, pd.Categorical] = dataclasses.field(default_factory=dict)  # Columns that may hold states.
    key_column: str | None = None  # The column that `keys` came from.


def rows_by_key(keys: np.ndarray) -> list[np.ndarray]:
    """Returns the rows of each series in the file's order, from a table's `keys`."""
    return np.split(np.argsort(keys, kind="stable"), np.cumsum(np.bincount(keys))[:-1])


def offset_of(values: np.ndarray) -> float:
    """Returns a round number near a channel's values if float32 would lose their changes without it, and else 0."""
    values = values[:: 1 + len(values) // 10_000]
    steps = np.abs(np.diff(values := values[np.isfinite(values)].astype(np.float64)))
    if not steps.any() or abs(centre := float(np.median(values))) < _FAR * (step := np.median(steps[steps > 0])):
        return 0.0
    return round(centre, -math.ceil(math.log10(step)) - 2) if abs(centre) < np.finfo(np.float32).max else 0.0


def kept_columns(columns: Sequence[str], ignored: Sequence[str]) -> list[int]:
    """Returns the indices of the columns that --ignore_columns leaves, for channels that no table's header names."""
    names = [find_name(name, columns) for name in ignored]
    kept = [index for index, name in enumerate(columns) if name not in names]
    if None in names or not kept:
        raise InputError(f"--ignore_columns must name some, not all, of the channels {listing(columns, 40)}.")
    return kept


def empty_columns(table: Table) -> list[str]:
    maybe = np.flatnonzero(np.isnan(table.values[0]))
    return [table.columns[column] for column in maybe if np.isnan(table.values[:, column]).all()]


def with_shared_columns(files: Sequence[File], tables: list[Table]) -> list[Table]:
    """Gives every table the columns of the first one, in the same order. Empty columns are left out."""
    empty = [empty_columns(table) for table in tables]
    if named := [name for name in empty[0] if not name.startswith("Unnamed: ")]:
        _LOG.info("%s: left out empty column(s) %s", files[0].name, listing(named))
    filled = [
        [name for name in table.columns if name not in unused] for table, unused in zip(tables, empty, strict=True)
    ]
    if not (shared := filled[0]):
        raise InputError(f"{files[0].name} has no values in its channels.")
    for file, table, own in zip(files, tables, filled, strict=True):
        found = [name if name in own else find_name(name, own) for name in shared]
        if None in found or set(found) != set(own):
            differing = [name for name, match in zip(shared, found, strict=True) if not match] + [
                n for n in own if n not in found
            ]
            raise InputError(
                f"{file.name} and {files[0].name} do not both have values in {listing(differing)}. "
                "Leave these out with --ignore_columns, or a file that is not data with --ignore_files."
            )
        if found != table.columns:
            table.values = np.ascontiguousarray(table.values[:, [table.columns.index(name or "") for name in found]])
        table.exact = {name: table.exact[its] for name, its in zip(shared, found, strict=True) if its in table.exact}
        table.columns = shared
    return tables
