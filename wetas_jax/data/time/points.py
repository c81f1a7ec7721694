"""The one route from the rows of a series, in time order, to the points that a model takes.

`to_points` turns counters into rates, fills in missing values and resamples. It takes the rows in any portions, and
what it must remember between them is plain data. A whole file is one call, and a long file or a stream is many.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.durations import resample_step, spell
from wetas_jax.data.cells.text import listing
from wetas_jax.data.columns import sentinels
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import MISSING, Series
from wetas_jax.data.time import counters, timeline
from wetas_jax.data.time.rows import Calendar, Rows, joined

_LOG = logging.getLogger(__name__)
# The opening of a stream is this many first rows. They show its interval, and the range of its real readings, which a
# code for "missing" such as -9999 lies outside. The opening of a file is its first portion of at least as many rows.
_OPENING = 32
_COUNTER_ROWS = 32  # This many of a counter's latest readings are kept, to show its usual step.


class HindsightError(Exception):
    """A file cannot be read piece by piece, because its later rows decide what its earlier ones mean."""


class Live(NamedTuple):
    """What a stream knows of each channel from training. It takes the place of the rows that have not come yet."""

    centre: np.ndarray
    spread: np.ndarray
    finds_codes: bool  # Whether to look for codes for "missing". In a file, `sentinels` has already removed them.


class Recipe(NamedTuple):
    """What holds for every series of an input."""

    reading: Reading = Reading()
    columns: Sequence[str] = ()
    resample: str | None = None  # The value of --resample.
    patience: int = 0  # The first rows wait until this many have come for a channel's first value.
    live: Live | None = None  # It is None for a file.
    signs: bool = False  # Whether the points have the two columns of `Series.signs` after their channels.


PLAIN = Recipe()  # This only fills in missing values.


class Progress(NamedTuple):
    """All that `to_points` remembers of one series."""

    name: str
    calendar: Calendar
    waiting: Rows | None = None  # The rows whose meaning depends on the next ones, such as too short an opening.
    has_begun: bool = False  # Whether the opening has been judged.
    grid: float | None = None  # The seconds between points, if the rows are resampled.
    slow_step: float = 0.0  # The `timeline.slow_step` of the opening.
    extremes: np.ndarray | None = None  # [2, channels]: a stream's lowest and highest reading so far.
    taken: int = 0  # The number of rows since the series began, apart from those that are waiting.
    totals: Mapping[str, np.ndarray] = {}  # For each counter, [2, readings]: its latest readings and their times.
    unfilled: Rows | None = None  # The first rows, while some channel has had no value.
    latest: np.ndarray | None = None  # The last row of values, after filling.
    filled: Mapping[str, int] = {}  # How many values have been filled in, by channel.
    cell: Rows | None = None  # The rows of the resampled point that is not complete yet.


def to_points(
    recipe: Recipe,
    progress: Progress,
    rows: Rows | None,
    *,
    is_end: bool,
    exact: Mapping[str, np.ndarray] | None = None,
) -> tuple[Progress, Rows | None]:
    """Takes the next rows, whose values it may overwrite, and returns the points that are complete.

    A counter's digits need float64. To save memory, a whole series may come as float32, with its counters in `exact`.
    """
    progress, rows = _ready(recipe, progress, rows, is_end)
    if rows:
        progress = progress if progress.has_begun else _begun(recipe, progress, rows)
        progress = _without_codes(recipe.live, progress, rows.values) if recipe.live else progress
        signs = [signs_of(rows.values)] if recipe.signs else []
        progress = with_rates(recipe, progress, rows, exact or {})
        values = np.hstack([rows.values, *signs]) if signs else rows.values
        rows = rows._replace(values=values.astype(np.float32, copy=False))
    progress, rows = _filled(recipe, progress, rows, is_end)
    return _on_grid(recipe, progress, rows, is_end) if progress.grid and (rows or progress.cell) else (progress, rows)


def signs_of(values: np.ndarray) -> np.ndarray:
    """Returns the `Series.signs` of rows whose missing values have not been filled in."""
    signs = np.zeros((len(values), 2), np.float32)
    signs[:, MISSING] = np.isnan(values).sum(1)
    return signs


def grid_step(recipe: Recipe, series: Series, calendar: Calendar) -> float | None:
    """Returns the seconds between the points to which a series that begins like this one is resampled, if it is."""
    reading = recipe.reading
    trained = reading.interval and reading.interval * (1 if reading.interval_in_seconds else calendar.unit)
    if step := resample_step(recipe.resample):
        if trained and not math.isclose(step, trained, rel_tol=0.01):
            raise InputError(
                f"--resample={recipe.resample} is not the model's interval, which is {spell(trained)}. "
                "Pass that, or leave the flag out."
            )
        timeline.require_times(series)
        return step
    if not trained:
        return None
    # Plain numbers in a time column may be in any unit, so they cannot be compared with dates.
    if series.times is None or calendar.dated != reading.dated:
        _LOG.info("The rows of %s are taken to be %s apart, as in training.", series.name, spell(trained))
        return None
    return trained if "resample" in reading.dialect or timeline.needs_grid(series, trained) or reading.outages else None


def longest_step(progress: Progress, window: int) -> float:
    """Returns the longest time between two points, in seconds, that does not count as a gap."""
    return timeline.longest_step(progress.grid or progress.slow_step or np.inf, window)


def with_rates(recipe: Recipe, progress: Progress, rows: Rows, exact: Mapping[str, np.ndarray]) -> Progress:
    """Replaces each counter by its rate, and takes each offset away, in place."""
    reading, axis, totals = recipe.reading, rows.axis, {}
    for name in reading.offsets.keys() & {*recipe.columns} - {*reading.counters}:
        cells = rows.values[:, recipe.columns.index(name)]
        cells[:] = np.where(np.isnan(cells), np.nan, exact.get(name, cells).astype(np.float64) - reading.offsets[name])
    step, is_comparable = reading.counter_step, reading.dated in (None, progress.calendar.dated)
    if reading.counters and not (step and is_comparable and not np.isnan(axis).any()):
        # The numbers of a stream's rows include the skipped ones, and those of a file include its other series.
        axis = (rows.first if recipe.live else progress.taken + np.arange(rows.size)) * (step or 1.0)
    for name in reading.counters:
        cells = rows.values[:, recipe.columns.index(name)]
        readings = np.where(np.isnan(cells), np.nan, exact.get(name, cells))
        both = np.hstack([progress.totals.get(name, np.empty((2, 0))), [readings, axis]])
        totals[name] = both[:, np.flatnonzero(~np.isnan(both[0]))[-_COUNTER_ROWS:]]
        cells[:] = counters.rate(counters.without_dropouts(both[0]), both[1], step or 1)[-rows.size :]
    return progress._replace(taken=progress.taken + rows.size, totals=totals)


def fill_forward(values: np.ndarray, before: np.ndarray | None = None) -> dict[int, int]:
    """Replaces each NaN in place by the value before it, and returns how many it replaced in each column that had any.

    `before` is the row before the first. Where no value comes before a NaN, it takes the first value after it.
    """
    counts: dict[int, int] = {}
    if not np.isnan(values.min(initial=0)):  # One test of all values is much quicker than one for each column.
        return counts
    for column in np.flatnonzero(np.isnan(values.min(0))).tolist():
        cells = pd.Series(values[:, column])
        counts[column], cells = int(cells.isna().sum()), cells.ffill()
        values[:, column] = (cells if before is None else cells.fillna(before[column])).bfill().to_numpy()
    return counts


def report_filled(progress: Progress) -> None:
    if filled := progress.filled:
        count = sum(filled.values())
        _LOG.info("%s: filled %d missing value(s) with the one before, in %s", progress.name, count, listing(filled))


def _ready(recipe: Recipe, progress: Progress, rows: Rows | None, is_end: bool) -> tuple[Progress, Rows | None]:
    """Returns the rows that need not wait for later ones."""
    if not (rows or progress.waiting):
        return progress, None
    rows = joined([progress.waiting, rows])
    count = rows.size
    if recipe.reading.counters and not is_end:
        # Rows with the same time divide a counter's interval, so the rows of the last time wait for the next time. A
        # stream accepts that delay only while its times do repeat.
        axes = rows.axis, *(times for _, times in progress.totals.values())
        if not recipe.live or any((np.diff(axis) == 0).any() for axis in axes):
            count -= int((rows.axis[-recipe.patience :] == rows.axis[-1]).sum())
    if not count or (count < _OPENING and not (progress.has_begun or is_end)):
        return progress._replace(waiting=rows), None
    waiting = rows.take(np.s_[count:]).copy() if count < rows.size else None
    return progress._replace(waiting=waiting), rows.take(np.s_[:count])


def _begun(recipe: Recipe, progress: Progress, rows: Rows) -> Progress:
    """Finds a series' interval, its grid and its range of readings from its first rows."""
    # A stream's result must not depend on how its rows are divided, so it is judged by a fixed number of them.
    opening = rows.take(np.s_[:_OPENING]) if recipe.live else rows
    times = None if np.isnan(opening.axis).any() else pd.Index(opening.axis, copy=False)
    series = Series(progress.name, opening.values, times=times)
    grid = None if recipe.live and times is None else grid_step(recipe, series, progress.calendar)
    if grid:
        timeline.report_grid(series, grid)
    # The values still have their offsets. One such as 1e9 is itself a code, so all that lies near it is a reading.
    live, offsets = recipe.live, np.array([recipe.reading.offsets.get(name, 0) for name in recipe.columns], np.float32)
    extremes = live and sentinels.first_extremes(
        opening.values, live.centre + offsets, live.spread + abs(offsets) / 100
    )
    slow = timeline.slow_step(series)
    return progress._replace(has_begun=True, grid=grid, slow_step=slow, extremes=extremes)


def _without_codes(live: Live, progress: Progress, values: np.ndarray) -> Progress:
    """Replaces a stream's infinite values and its codes for "missing" by NaN, in place."""
    assert progress.extremes is not None
    with np.errstate(over="ignore"):
        values[~np.isfinite(values.astype(np.float32))] = np.nan
    if not live.finds_codes:
        return progress
    return progress._replace(extremes=sentinels.blank_in_turn(values, progress.extremes))


def _filled(recipe: Recipe, progress: Progress, rows: Rows | None, is_end: bool) -> tuple[Progress, Rows | None]:
    """Repeats each channel's last value where one is missing. The first rows take its first value."""
    if not (rows or progress.unfilled):
        return progress, None
    rows, before = joined([progress.unfilled, rows]), progress.latest
    if before is None:
        head = rows.values[: recipe.patience] if recipe.live else rows.values
        late = np.flatnonzero(np.isnan(head[0])).tolist()
        if silent := [column for column in late if np.isnan(head[:, column]).all()]:
            if len(head) < recipe.patience and not is_end:
                return progress._replace(unfilled=rows), None
            before = _stand_ins(recipe, progress.name, silent, is_end)
    filled = dict(progress.filled)
    for column, count in fill_forward(rows.values, before).items():
        filled[recipe.columns[column]] = filled.get(recipe.columns[column], 0) + count
    return progress._replace(unfilled=None, latest=rows.values[-1].copy(), filled=filled), rows


def _stand_ins(recipe: Recipe, name: str, silent: Sequence[int], is_end: bool) -> np.ndarray:
    """Returns a row with the usual value of each `silent` channel of a stream. A file must have values of its own."""
    names = listing([recipe.columns[column] for column in silent])
    if recipe.live:
        _LOG.warning("%s has no value in %s yet. The channel's usual value is used instead.", name, names)
        return np.where(np.isin(range(len(recipe.columns)), silent), recipe.live.centre, np.nan).astype(np.float32)
    if is_end:
        raise InputError(f"{name} has no value in {names}. Fill the column, or train with --ignore_columns.")
    raise HindsightError(f"{name} begins without any value in {names}")


def _on_grid(recipe: Recipe, progress: Progress, rows: Rows | None, is_end: bool) -> tuple[Progress, Rows | None]:
    """Resamples the rows as `timeline.on_grid` does. The last point waits, since more rows may fall into it."""
    assert progress.grid is not None
    rows, calendar = joined([progress.cell, rows]), progress.calendar
    slow = None if recipe.reading.outages else progress.slow_step
    cells = timeline.Cells.of(progress.name, rows.axis, progress.grid, slow, rows.values.shape[1])
    clock = rows.clock[cells.origins] + cells.shifts / calendar.unit
    points = Rows(
        values=cells.means(rows.values),
        clock=clock if calendar.dated else clock.round(9),
        axis=rows.axis[cells.origins] + cells.shifts,
        first=cells.reduced(np.minimum, rows.first),
        stop=cells.reduced(np.maximum, rows.stop),
    )
    if recipe.signs:
        points.values[:, -2:] = cells.signs(rows.values[:, -2:])
    if is_end:
        return progress._replace(cell=None), points
    waiting = rows.take(np.s_[cells.firsts[-1] :]).copy()
    return progress._replace(cell=waiting), points.take(np.s_[:-1]) if points.size > 1 else None
