"""Joins the rows of sensors that each report at their own times, so that each step of a grid has one row."""

import dataclasses
import logging

import numpy as np

from wetas_jax.data.cells import grids
from wetas_jax.data.cells.clocks import shifted, steady_seconds
from wetas_jax.data.cells.durations import spell
from wetas_jax.data.columns.table import Table
from wetas_jax.data.formats.frames import Origin
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_GLANCE = 1000  # This many first rows are checked for empty cells.
_SPARSE = 0.2  # Where sensors have their own rows, at least this share of a wide table's first cells is empty.


def snapped(table: Table, dialect: Dialect) -> Table:
    """Moves the times of a wide table to a grid, if each sensor has its own rows.

    A long table that needed a grid got one when it was made wide, and is returned unchanged.
    """
    if table.times is None or table.timing.grid or np.isnan(table.values[:_GLANCE]).mean() < _SPARSE:
        return table
    axis, reported = table.timing.unit * steady_seconds(table.times), ~np.isnan(table.values.T)
    if not (step := grids.chosen_step([[axis[rows] for rows in reported]], dialect)):
        return table
    shifts = grids.shifts(axis, step)
    for rows in reported:
        shifts[rows] = grids.shifts(axis[rows], step)
    times = shifted(table.times, shifts / table.timing.unit)
    return dataclasses.replace(table, times=times, timing=table.timing._replace(grid=step))


def merged(name: str, table: Table) -> Table:
    """Merges the rows at each point of the grid into one, which holds the mean of each sensor's reports there.

    The table must be in time order. A table without a grid is returned unchanged.
    """
    if table.times is None or not (step := table.timing.grid):
        return table
    _LOG.info(
        "%s: the sensors report at their own times, and get a row every %s (see --resample and --sensor_grid)",
        name,
        spell(step),
    )
    points = np.round(table.timing.unit * steady_seconds(table.times) / step)
    firsts, known = np.flatnonzero(np.diff(points, prepend=-np.inf)), ~np.isnan(table.values)
    sums = np.add.reduceat(np.where(known, table.values, 0), firsts, dtype=np.float64)
    with np.errstate(invalid="ignore"):
        values = (sums / np.add.reduceat(known, firsts, dtype=np.int64)).astype(np.float32)
    rows, stops = table.origin or (np.arange(len(points)), None)
    stops = rows + 1 if stops is None else stops
    return Table(
        columns=table.columns,
        values=values,
        labels=None if table.labels is None else np.logical_or.reduceat(table.labels, firsts),
        times=table.times[firsts],
        origin=Origin(np.minimum.reduceat(rows, firsts), np.maximum.reduceat(stops, firsts)),
        unknown=None if table.unknown is None else np.logical_or.reduceat(table.unknown, firsts),
        timing=table.timing,
    )
