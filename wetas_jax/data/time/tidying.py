"""Turns a table into series: splits it by series, sorts its rows by time, and turns them into points."""

import dataclasses
import logging

import numpy as np
import pandas as pd

from wetas_jax.data.cells.clocks import seconds, steady_seconds
from wetas_jax.data.columns.table import Table, rows_by_key
from wetas_jax.data.formats.frames import Origin
from wetas_jax.data.series import Series, Standing, Timing
from wetas_jax.data.source import Dialect
from wetas_jax.data.time import points, sensors, timeline
from wetas_jax.data.time.points import PLAIN, Progress, Recipe
from wetas_jax.data.time.resampling import resample
from wetas_jax.data.time.rows import Calendar, Rows, clock_of

_LOG = logging.getLogger(__name__)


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


def as_series(name: str, table: Table, recipe: Recipe = PLAIN) -> Series:
    """Converts a table in time order to a series, by one call of `to_points`. The table's values are overwritten."""
    recipe = recipe._replace(columns=table.columns)
    if not (table.timing.grid or recipe.reading.is_prepared):
        return _whole(name, table, recipe)
    # Joining sensors and preparing a published dataset need the whole series, and come between the usual steps.
    rows, calendar = _rows(table, is_timed=True)
    points.with_rates(recipe, Progress(name, calendar), rows, table.exact)
    series = dataclasses.replace(_whole(name, sensors.merged(name, table), Recipe(columns=table.columns)), signs=None)
    series = timeline.on_grid(series, table.timing.grid, quietly=True) if table.timing.grid else series
    step = points.grid_step(recipe, series := resample(series, recipe.reading), calendar)
    return timeline.on_grid(series, step) if step else series


def _whole(name: str, table: Table, recipe: Recipe) -> Series:
    if table.times is not None and (repeats := int((table.times[1:] == table.times[:-1]).sum())):
        _LOG.info("%s: %d row(s) repeat a time. All of them are kept, in the file's order", name, repeats)
    rows, calendar = _rows(table, is_timed=bool(recipe.reading.interval or recipe.reading.counters or recipe.resample))
    # Training keeps the signs of every table that has some. It does not resample here, so they need not pass through.
    signs = points.signs_of(table.values) if not recipe.patience and np.isnan(table.values.min()) else None
    progress, found = points.to_points(recipe, Progress(name, calendar), rows, is_end=True, exact=table.exact)
    assert found is not None
    points.report_filled(progress)
    if recipe.signs:
        signs, found = found.values[:, -2:], found._replace(values=np.ascontiguousarray(found.values[:, :-2]))
    if progress.grid:
        times = calendar.times(found.clock)
        times = times.tz_convert(table.times.tz) if calendar.zone and table.times is not None else times
        return Series(
            name,
            found.values,
            times=times,
            rows=found.first,
            row_stops=found.stop,
            timing=table.timing,
            signs=signs if recipe.signs else None,
        )
    firsts, stops = table.origin or (None, None)
    series = Series(
        name,
        found.values,
        table.labels,
        times=table.times,
        rows=firsts,
        row_stops=stops,
        timing=table.timing,
        signs=signs,
    )
    return series if table.unknown is None else series.with_standing(table.unknown, Standing.UNKNOWN)


def _rows(table: Table, *, is_timed: bool) -> tuple[Rows, Calendar]:
    """Returns a table's rows, which share its values. Without `is_timed`, their times and numbers take no memory."""
    blank = np.broadcast_to(np.nan, len(table.values))
    if not is_timed:
        return Rows(table.values, clock=blank, axis=blank, first=blank, stop=blank), Calendar()
    (clock, calendar), (first, stop) = clock_of(table), table.origin or (np.arange(len(table.values)), None)
    axis = blank if table.times is None else calendar.unit * steady_seconds(table.times)
    return Rows(table.values, clock=clock, axis=axis, first=first, stop=first + 1 if stop is None else stop), calendar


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
