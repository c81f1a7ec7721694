"""Turns the rows of one series into the points that a model takes, with the treatment that a whole file gets."""

import logging

import numpy as np
import pandas as pd

from wetas_jax.data.cells.durations import resample_step
from wetas_jax.data.cells.text import listing
from wetas_jax.data.columns import sentinels
from wetas_jax.data.series import Series, Timing
from wetas_jax.data.source import Dialect
from wetas_jax.data.time import counters, tidying, timeline
from wetas_jax.live.rows import Calendar, Rows, joined
from wetas_jax.runs.prediction_input import at_model_rate, dialect_for
from wetas_jax.training.model import Model

_LOG = logging.getLogger(__name__)
# The opening of a series is this many first rows. They show its interval, and the range of its real readings, which a
# code for "missing" such as -9999 lies outside.
_OPENING = 32
_PATIENCE = 2  # A stream waits for up to this many windows for a channel's first value.
_COUNTER_ROWS = 32  # This many of a counter's latest readings are kept, to show its usual step.


class HindsightError(Exception):
    """A file cannot be read piece by piece, because its later rows decide what its earlier ones mean."""


class Points:
    """Turns one series' rows into points: it blanks codes for "missing", takes counters' rates, fills and resamples.

    A stream's result must not depend on how its rows are divided, so the series is judged by a fixed number of first
    rows. Rows that are `from_file` come in large blocks, without codes for "missing", and the whole first block is
    judged.
    """

    def __init__(self, model: Model, dialect: Dialect, name: str, calendar: Calendar, *, from_file: bool) -> None:
        self._from_file = from_file
        self._model, self._dialect, self._name, self._calendar = model, dialect, name, calendar
        self._opening: Rows | None = None
        self._range: np.ndarray | None = None  # [2, channels]: the lowest and the highest reading so far.
        # For each counter, [2, readings]: its latest readings and their times.
        self._totals: dict[str, np.ndarray] = {}
        self._unfilled: Rows | None = None  # The first rows, while some channel has had no value.
        self._latest: np.ndarray | None = None  # The last row of values, after filling.
        self._cell: Rows | None = None  # The rows of the resampled point that is not complete yet.
        self._grid: float | None = None  # The seconds between points, if the rows are resampled.
        self._slow = 0.0  # The `timeline.slow_step` of the opening rows.

    @property
    def longest_step(self) -> float:
        """The longest time between two points, in seconds, that does not count as a gap."""
        return timeline.longest_step(self._grid or self._slow or np.inf, self._model.window)

    def add(self, rows: Rows | None, *, is_end: bool = False) -> Rows | None:
        """Takes rows in time order, and returns the points that are complete."""
        if self._range is None and (rows or self._opening):
            rows, self._opening = None, joined([self._opening, rows])
            if self._opening.size >= _OPENING or is_end:
                self._begin(self._opening if self._from_file else self._opening.take(np.s_[:_OPENING]))
                rows, self._opening = self._opening, None
        if rows:
            values = rows.values.copy()
            if not self._from_file:
                self._blank_codes(values)
            self._to_rates(values, rows)
            rows = rows._replace(values=values.astype(np.float32, copy=False))
        rows = self._filled(rows, is_end)
        return self._on_grid(rows, is_end) if self._grid and (rows or self._cell) else rows

    def _begin(self, opening: Rows) -> None:
        """Finds each channel's range of readings, and the grid to resample to, from the series' first rows."""
        model, calendar = self._model, self._calendar
        with np.errstate(over="ignore"):
            plain = opening.values.astype(np.float32)
        for ends in (np.fmin.reduce(plain), np.fmax.reduce(plain)):
            plain[:, [not np.isnan(one) and sentinels.is_code(one) for one in ends]] = np.nan
        # The range also covers the usual values of training, since the first rows may hold no real reading.
        centre, spread = model.scaler.pooled.centre, np.nan_to_num(model.scaler.pooled.spread, posinf=0)
        self._range = np.stack(
            [np.fmin(np.fmin.reduce(plain), centre - spread), np.fmax(np.fmax.reduce(plain), centre + spread)]
        )
        if np.isnan(opening.axis).any():
            return
        times = calendar.times(opening.axis / calendar.unit)
        series = Series(self._name, np.zeros((opening.size, 1), np.float32), times=times, timing=Timing(calendar.unit))
        self._slow = timeline.slow_step(series)
        if at_model_rate(model, series, self._dialect) is not series:
            unit = 1 if model.reading.get("interval_in_seconds") else calendar.unit
            self._grid = resample_step(self._dialect.resample) or model.reading["interval"] * unit

    def _blank_codes(self, values: np.ndarray) -> None:
        """Replaces infinite values and codes for "missing" with NaN, in place.

        In a whole file, a code is recognised by comparing it with all other values. A stream has only the values so
        far.
        """
        assert self._range is not None
        with np.errstate(over="ignore"):
            values[~np.isfinite(values.astype(np.float32))] = np.nan
        low, high = self._range
        beyond = np.flatnonzero(((values < low) | (values > high)).any(0)).tolist()
        if not beyond or dialect_for(self._model, self._dialect).missing_values is not None:
            return
        for column in beyond:
            cells = values[:, column]
            for row in np.flatnonzero((cells < low[column]) | (cells > high[column])).tolist():
                if sentinels.is_far(cells[row], low[column], high[column]) and sentinels.is_code(
                    np.float32(cells[row])
                ):
                    cells[row] = np.nan
                else:
                    low[column], high[column] = min(low[column], cells[row]), max(high[column], cells[row])

    def _to_rates(self, values: np.ndarray, rows: Rows) -> None:
        reading = self._model.reading
        step, axis = reading.get("counter_step", reading.get("interval")), rows.axis
        if np.isnan(axis).any() or not step or reading.get("dated") != self._calendar.dated:
            axis = rows.first * (step or 1.0)
        for name in reading.get("counters", []):
            column = self._model.columns.index(name)
            both = np.hstack([self._totals.get(name, np.empty((2, 0))), [values[:, column], axis]])
            self._totals[name] = both[:, ~np.isnan(both[0])][:, -_COUNTER_ROWS:].copy()
            values[:, column] = counters.rate(counters.without_dropouts(both[0]), both[1], step or 1)[-len(values) :]

    def _filled(self, rows: Rows | None, is_end: bool) -> Rows | None:
        """Repeats each channel's last value where one is missing. The first rows take its first value."""
        if self._latest is None and (rows or self._unfilled):
            rows, self._unfilled = joined([self._unfilled, rows]), None
            patience = _PATIENCE * self._model.window
            known = ~np.isnan(rows.values[: None if self._from_file else patience])
            if not (known.any(0).all() or is_end or len(known) >= patience):
                self._unfilled = rows
                return None
            if silent := [name for name, seen in zip(self._model.columns, known.any(0), strict=True) if not seen]:
                if self._from_file:
                    raise HindsightError(f"{self._name} begins without any value in {listing(silent)}")
                _LOG.warning(
                    "%s has no value in %s yet. The channel's usual value is used instead.", self._name, listing(silent)
                )
            firsts = rows.values[known.argmax(0), np.arange(known.shape[1])]
            self._latest = np.where(known.any(0), firsts, self._model.scaler.pooled.centre).astype(np.float32)
        if rows is None or self._latest is None:
            return None
        values = np.vstack([self._latest, rows.values])
        tidying.fill_forward(values)
        self._latest = values[-1].copy()
        return rows._replace(values=values[1:])

    def _on_grid(self, rows: Rows | None, is_end: bool) -> Rows | None:
        assert self._grid is not None
        rows = joined([self._cell, rows])
        series = Series(self._name, rows.values, times=pd.Index(rows.axis), rows=rows.first, row_stops=rows.stop)
        grid = timeline.on_grid(series, self._grid, quietly=True, slow=self._slow)
        (first, stop), axis = grid.row_spans(), np.asarray(grid.times, np.float64)
        source = np.searchsorted(rows.first, first)
        clock = (axis - (rows.axis - rows.clock * self._calendar.unit)[source]) / self._calendar.unit
        points = Rows(values=grid.values, clock=clock, axis=axis, first=first, stop=stop)
        self._cell = None if is_end else rows.take(np.s_[source[-1] :]).copy()
        return points if is_end else points.take(np.s_[:-1]) if points.size > 1 else None
