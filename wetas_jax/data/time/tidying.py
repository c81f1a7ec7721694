"""Turns a table into series: splits it by series, sorts its rows by time, and fills in missing values."""

import dataclasses
import logging

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.clocks import seconds, steady_seconds
from wetas_jax.data.cells.text import listing
from wetas_jax.data.columns.table import Table, empty_columns, rows_by_key
from wetas_jax.data.formats.frames import Origin
from wetas_jax.data.series import Series, Standing, Timing
from wetas_jax.data.source import Dialect
from wetas_jax.data.time import sensors, timeline

_LOG = logging.getLogger(__name__)


def to_series(name: str, table: Table) -> list[Series]:
    """Returns one series, or one for each value of the series column. No grid is chosen for the sensors."""
    return [as_series(*part) for part in in_order(name, table, Dialect(sensor_grid="none"))]


def in_order(name: str, table: Table, dialect: Dialect, *, qualify: bool = False) -> list[tuple[str, Table]]:
    """Returns the name of each series with its rows in time order.

    With `qualify`, the name of a series is prefixed by the table's `name`, as in "log/pump-2".
    """
    if table.keys is None:
        return [(name, _sorted(name, table, dialect))]
    groups = rows_by_key(table.keys)
    names = [f"{name}/{key}" if qualify else key or name for key in table.key_names]
    return [
        (own, _sorted(own, _take(table, rows, table.values[rows]), dialect))
        for own, rows in zip(names, groups, strict=True)
    ]


def as_series(name: str, table: Table) -> Series:
    """Converts a table in time order to a series, and fills in its missing values."""
    table = sensors.merged(name, table)
    if table.times is not None and (repeats := int((table.times[1:] == table.times[:-1]).sum())):
        _LOG.info("%s: %d row(s) repeat a time. All of them are kept, in the file's order", name, repeats)
    fill_missing(name, table)
    rows, stops = table.origin or (None, None)
    series = Series(
        name, table.values, table.labels, times=table.times, rows=rows, row_stops=stops, timing=table.timing
    )
    series = series if table.unknown is None else series.with_standing(table.unknown, Standing.UNKNOWN)
    return timeline.on_grid(series, table.timing.grid, quietly=True) if table.timing.grid else series


def fill_missing(name: str, table: Table) -> None:
    """Fills in the table's missing values in place, and refuses a column that has no value at all."""
    if empty := empty_columns(table):
        raise InputError(f"{name} has no value in {listing(empty)}. Fill the column, or train with --ignore_columns.")
    if counts := fill_forward(table.values):
        names = listing(table.columns[column] for column in counts)
        _LOG.info("%s: filled %d missing value(s) with the one before, in %s", name, sum(counts.values()), names)


def fill_forward(values: np.ndarray) -> dict[int, int]:
    """Replaces each NaN in place by the value before it, or by the first value if there is none before it.

    Returns how many values were filled in each column that had any missing.
    """
    counts: dict[int, int] = {}
    if not np.isnan(values.min(initial=0)):  # One test of all values is much quicker than one for each column.
        return counts
    for column in np.flatnonzero(np.isnan(values.min(0))).tolist():
        cells = pd.Series(values[:, column])
        counts[column] = int(cells.isna().sum())
        values[:, column] = cells.ffill().bfill().to_numpy()
    return counts


def _take(table: Table, rows: np.ndarray, values: np.ndarray) -> Table:
    """Returns these rows of a table, whose `values` the caller has already taken."""
    labels, times, unknown = (None if one is None else one[rows] for one in (table.labels, table.times, table.unknown))
    firsts, stops = table.origin or (None, None)
    return Table(
        columns=table.columns,
        values=values,
        labels=labels,
        times=times,
        origin=Origin(rows if firsts is None else firsts[rows], None if stops is None else stops[rows]),
        unknown=unknown,
        timing=table.timing,
        exact={name: column[rows] for name, column in table.exact.items()},
    )


def _sorted(name: str, table: Table, dialect: Dialect) -> Table:
    """Returns the table in time order, after filling in missing times and moving the sensors' reports to a grid."""
    if (times := table.times) is not None and times.hasnans:
        _LOG.info("%s: %d row(s) have no time, and get the time of the row before", name, times.isna().sum())
        filled = None if times.isna().all() else pd.Index(times.to_series().ffill().bfill())
        table = dataclasses.replace(table, times=filled, timing=Timing() if filled is None else table.timing)
    table = sensors.snapped(table, dialect)
    if (times := table.times) is None or times.is_monotonic_increasing:
        return table
    if ((axis := steady_seconds(times)) != seconds(times)).any():
        _LOG.info("%s: the clock goes back by an hour; the repeated hour keeps the file's order", name)
    if not (np.diff(axis) < 0).any():
        return table
    _LOG.info("%s: the rows are not in time order and were sorted; row numbers still count the file's", name)
    order = axis.argsort(kind="stable")
    for column in table.values.T:  # The values are sorted in place, since the table may fill half the memory.
        column[:] = column[order]
    return _take(table, order, table.values)
