"""Finds columns that only rise, and turns running totals into their rates.

A total never returns to the values that a model was trained on, and a fault shows only in its slope.
"""

import dataclasses
import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.clocks import steady_seconds
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.cells.text import listing, words
from wetas_jax.data.columns.table import Table
from wetas_jax.data.reading import Reading

_LOG = logging.getLogger(__name__)
# A name that matches this suggests a running total.
_TOTALS = re.compile(r"total|count|cumul|\bcum\b|\bsum\b|energy|\b[km]?wh\b|odometer|z(ä|ae)hler|compteur|contador")
# A column named only with these words rises and starts again, like a counter, but is not one.
_CYCLES = {"hour", "minute", "second", "day", "week", "month", "year", "phase", "angle", "time"}
_GLANCE = 1000  # Most columns fall so often in this many first rows that their other rows need not be checked.
_RISES_PER_RESET = 8  # A counter rises at least this many times for each reset.
_SLIPS = 0.005  # A counter may have this many small steps back for each rise.
_FEWEST_RISES = 3  # A counter rises at least this often. A switch or a setting may step up twice.
_FEWEST_ROWS = 100  # In fewer rows than this, any channel may happen never to fall.
_PLAIN_RISES = 30  # With this many rises, a column that resets is a counter whatever its name.


class _Course(NamedTuple):
    """Counts of the steps of a column that keeps rising, apart from resets and rare small steps back."""

    rises: int
    resets: int
    is_even: bool  # Whether all its rises are alike, as those of a clock or a row number are.


def chosen(tables: Sequence[Table], given: str | None, trained: Reading | None) -> tuple[Reading, list[str]]:
    """Returns a reading with the counters of these tables, and the columns that only count time or rows.

    The tables are in time order and share their columns. `given` is the value of --counters. `trained` is a model's
    reading, and None in training.
    """
    names, clocks = _found(tables) if trained is None else (list(trained.counters), [])
    names = names if given is None else _listed(given, tables[0].columns)
    step = trained.counter_step if trained else _usual_step(tables) if names else None
    if names:
        unit = "second" if step else "row"
        _LOG.info("read the counter(s) %s as rates per %s (see --counters)", listing(names), unit)
    reading = dataclasses.replace(trained or Reading(), counters=names, counter_step=step)
    return reading, [name for name in clocks if name not in names]


def rate(totals: np.ndarray, axis: np.ndarray, step: float) -> np.ndarray:
    """Returns the rise per unit of `axis` since the previous value, and NaN at a reset.

    `step` is the usual interval.
    """
    rates, known = np.full(len(totals), np.nan), np.flatnonzero(~np.isnan(totals))
    rises, lapses = np.diff(totals[known]), np.diff(axis[known])
    if (lapses <= 0).any():  # Rows with the same time divide the interval before them equally.
        starts = np.flatnonzero(np.diff(axis[known], prepend=-np.inf) > 0)
        counts = np.diff(starts, append=len(known))
        lapses = (np.diff(axis[known][starts], prepend=axis[known[0]] - step) / counts).repeat(counts)[1:]
    rates[known[1:]] = np.where(rises < 0, np.nan, rises / np.where(lapses > 0, lapses, step))
    if len(known) and np.isnan(rates).all():
        rates[known] = 0
    return rates.clip(max=np.finfo(np.float32).max)


def _listed(given: str, columns: Sequence[str]) -> list[str]:
    """Returns the columns that the value of --counters names."""
    if given.lower() in ("none", ""):
        return []
    names = {name: find_name(name, columns) for name in ([given] if find_name(given, columns) else given.split(","))}
    if unknown := [name for name, found in names.items() if not found]:
        raise InputError(f"--counters names {listing(unknown)}, but the channels are {listing(columns)}.")
    return list(dict.fromkeys(filter(None, names.values())))


def _axis(table: Table) -> np.ndarray | None:
    """Returns the times of the rows in seconds, or None if the table has no times."""
    return None if table.times is None else table.timing.unit * steady_seconds(table.times)


def _usual_step(tables: Sequence[Table]) -> float | None:
    """Returns the median seconds between rows, or None unless all tables have times."""
    each = [np.diff(axis) for table in tables if (axis := _axis(table)) is not None]
    steps = np.concatenate(each) if len(each) == len(tables) else np.empty(0)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else None


def _totals(table: Table, column: int) -> np.ndarray:
    """Returns a counter's values as float64, with NaN for missing readings and dropouts."""
    values = table.values[:, column]
    exact = table.exact.get(table.columns[column], values).astype(np.float64)
    return without_dropouts(np.where(np.isnan(values), np.nan, exact))


def without_dropouts(totals: np.ndarray) -> np.ndarray:
    """Replaces dropouts by NaN in place, and returns `totals`.

    A dropout is a reading of 0 after which the meter goes on where it was. It is a missed reading, not a reset.
    """
    if (zeros := totals == 0).any() and len(others := totals[totals > 0]) > 1:
        around = pd.Series(np.where(zeros, np.nan, totals))
        before, after = around.ffill().to_numpy(), around.bfill().to_numpy()
        totals[zeros & (after >= before) & (before > 10 * np.median(np.abs(np.diff(others))))] = np.nan
    return totals


def _found(tables: Sequence[Table]) -> tuple[list[str], list[str]]:
    """Returns the names of the counters, and those of the columns that rise or fall at an even pace, as clocks do."""
    first = max(tables, key=lambda table: len(table.values)).values[:_GLANCE]
    ups, downs = (first[1:] > first[:-1]).sum(0), (first[1:] < first[:-1]).sum(0)
    counters, clocks, is_long = [], [], len(first) > _FEWEST_ROWS
    for column in np.flatnonzero((downs <= 3 + ups / 4) | (ups == 0)).tolist():
        name, falls = tables[0].columns[column], bool(downs[column] > 3 and not ups[column])
        if not (course := _course(tables, column, -1 if falls else 1)):
            continue
        if course.is_even and (course.resets or course.rises >= _PLAIN_RISES):
            clocks += [name] * (is_long and not course.resets)
        elif not falls and (
            _TOTALS.search(" ".join(words(name)))
            or (not {*words(name)} <= _CYCLES and (course.rises >= _PLAIN_RISES or (is_long and not course.resets)))
        ):
            counters.append(name)
    return counters, clocks


def _course(tables: Sequence[Table], column: int, sign: int) -> _Course | None:
    """Returns the counts of a column's rises and resets, or None if it does not move like a counter."""
    if all((table.values[:, column] == table.values[0, column]).all() for table in tables):
        return None
    rises = resets = 0
    is_even = True
    for table in tables:
        totals = sign * _totals(table, column)
        known = np.flatnonzero(~np.isnan(totals))
        before, after = totals[known[:-1]], totals[known[1:]]
        fell, rose = after < before, after > before
        # A reset is one large fall. Small falls must be rare, and a column that falls in consecutive rows, such as the
        # level of a draining tank, is not a counter.
        slips = fell & (after > before / 2) & (before - after < _RISES_PER_RESET * _median((after - before)[rose]))
        if slips.sum() > _SLIPS * rose.sum() or (fell[1:] & fell[:-1]).any():
            return None
        rises, resets = rises + int(rose.sum()), resets + int(fell.sum())
        if (ends := known[1:][rose | fell]).size > 1:
            # A pace is a rise divided by the rows, or by the time, since the column last moved.
            sizes, axis = (after - before)[rose | fell][1:], _axis(table)
            paces = [sizes / np.diff(ends), *([] if axis is None else [sizes / np.diff(axis[ends]).clip(1e-9)])]
            is_even &= any(_are_alike(pace[pace > 0]) for pace in paces)
    if rises < max(_FEWEST_RISES, _RISES_PER_RESET * resets):
        return None
    return _Course(rises, resets, is_even)


def _median(values: np.ndarray) -> float:
    return float(np.median(values)) if len(values) else np.inf


def _are_alike(paces: np.ndarray) -> bool:
    return not len(paces) or bool(paces.max() <= 1.02 * paces.min())
