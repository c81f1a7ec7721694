"""Finds a series' period and its usual course over one period, and follows the phase of new data."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft

from wetas_jax.data.series import Series
from wetas_jax.data.splits.windows import Windows
from wetas_jax.data.time import timeline
from wetas_jax.methods.fast.steps import Description, Grid

# A lag can be a period only if the autocorrelation exceeds this there, and has risen by as much from its lowest value
# at shorter lags.
_LEAST_CORRELATION = 0.3
# A period is preferred to a multiple of it, unless the multiple's error (1 - autocorrelation) is less than this share
# of the period's own.
_NEARLY_BEST = 0.8
_NEGLIGIBLE = 0.02  # An error below this share of the variance is not worth a longer period.
_FEWEST_PERIODS = 3  # The data must hold a period this many times.
_MEMORY = 2  # The phase is matched on about this many periods of the past.
_DAY = 86400
_HOUR = 3600


class Season(NamedTuple):
    period: int  # The period in rows, or 1 if there is no season.
    slack: int  # The rows by which a dated series may be ahead of the calendar, or behind it.
    profile: np.ndarray  # [channels, bins]: the usual value in each part of a period. A bin is about one step.

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Returns the usual values [windows, channels, steps] at the `positions` [windows, steps], which count rows."""
        return self.profile[:, _bins(positions, self.period, self.profile.shape[1])].swapaxes(0, 1)


class Placement(NamedTuple):
    """Where some windows of one recording lie in time."""

    starts: np.ndarray  # [windows], in rows. For a dated recording they count from 1970.
    interval: float | None  # The seconds between the rows of a dated recording.


def place(windows: Windows, indices: np.ndarray) -> Placement:
    """Places dated windows by the calendar. The pieces of any other recording are taken to follow one another."""
    owners, starts = windows.owner[indices], windows.start[indices].copy()
    pieces = {owner: windows.series[owner] for owner in dict.fromkeys(owners.tolist())}
    dated = all(isinstance(one.times, pd.DatetimeIndex) for one in pieces.values())
    interval = steady_interval(pieces[owners[0]].cut(0, 2 * windows.window)) if dated else None
    end = 0
    for owner, piece in pieces.items():
        own, first = owners == owner, piece.first_row or end
        if interval:
            starts[own] = np.round(pd.DatetimeIndex(piece.times)[starts[own]].as_unit("us").asi8 / 1e6 / interval)
        else:
            starts[own] += first
        end = first + len(piece)
    return Placement(starts, interval)


def steady_interval(series: Series) -> float | None:
    """Returns the seconds between a series' rows.

    A logger's clock jitters, so an interval that nearly divides a day is rounded to one that does.
    """
    interval = timeline.interval(series)
    if interval and (rows := round(_DAY / interval)) and abs(rows * interval / _DAY - 1) < 0.002:
        return _DAY / rows
    return interval


def find_period(windows: Windows, indices: np.ndarray, placement: Placement | None = None) -> int:
    """Returns the period of these windows in rows, or 1. It is the first clear peak of their autocorrelation."""
    starts, parts = (placement or place(windows, indices)).starts, [windows.values(index) for index in indices]
    rows = np.concatenate([start + np.arange(len(one)) for start, one in zip(starts, parts, strict=True)])
    by_channel = _autocorrelation(np.concatenate(parts), rows)
    correlation = by_channel.mean(0)
    clear, grid = _is_clear(correlation), Grid(windows.window)
    clear[: grid.margin * grid.stride] = False  # The networks' context already spans anything quicker.
    if not clear.any():
        return 1
    # The channels that repeat choose among the peaks, since the noise of the others would hide their differences.
    correlation = np.average(by_channel, 0, by_channel[:, np.where(clear, correlation, 0).argmax()].clip(0))
    error = (1 - correlation).clip(_NEGLIGIBLE)
    lag = int(np.argmax(clear & (_NEARLY_BEST * error <= error[clear].min())))
    near = np.arange(lag, min(lag + lag // 8 + 1, len(correlation)))
    multiples = np.arange(1, (len(correlation) - 1) // near[-1] + 1)[:, None] * near
    # A lag that is wrong by one row is wrong by more at its multiples, so those choose among the nearby lags.
    return int(near[correlation[multiples].sum(0).argmax()])


def repeats(values: np.ndarray, places: np.ndarray) -> bool:
    """Whether one channel has a period. `places` says where its values lie in time."""
    return bool(_is_clear(_autocorrelation(values[:, None], places).mean(0)).any())


def _is_clear(correlation: np.ndarray) -> np.ndarray:
    return np.minimum(correlation, correlation - np.minimum.accumulate(correlation)) > _LEAST_CORRELATION


def fit_season(seen: Description, placement: Placement, period: int, grid: Grid) -> Season:
    """Returns the season whose profile is the median of the windows `seen` in each part of the period.

    Parts that no window covers are interpolated.
    """
    if period == 1:
        return Season(period=1, slack=1, profile=np.median(seen.mean[..., grid.core], axis=(0, 2))[:, None])
    count = max(1, round(period / grid.stride))
    bins = _bins(placement.starts[:, None] + seen.rows[:, grid.core], period, count).ravel()
    medians = pd.DataFrame(seen.mean[..., grid.core].swapaxes(1, 2).reshape(len(bins), -1)).groupby(bins).median()
    profile = [np.interp(np.arange(count), medians.index, one, period=count) for one in medians.to_numpy().T]
    slack = period
    if placement.interval and round(period * placement.interval) % _DAY == 0 < round(period * placement.interval):
        slack = max(round(_HOUR / placement.interval), grid.stride)  # Summer time moves a day's course by an hour.
    return Season(period=period, slack=slack, profile=np.array(profile, np.float32))


class Clock:
    """Follows the phase of one piece of a series, by matching its past with the most seasonal channel's profile."""

    def __init__(self, season: Season, scale: np.ndarray, grid: Grid, *, dated: bool) -> None:
        self._period, self._grid = season.period, grid
        self._channel = int(np.argmax(season.profile.std(1, dtype=np.float64) / scale))
        profile, self._scale = season.profile[self._channel].astype(np.float64), scale[self._channel]
        self._middle, self._limits = profile.mean(), (profile.min(), profile.max())
        self._profile = np.resize((profile - self._middle) / self._scale, len(profile) + grid.steps)
        self._squares = np.cumsum(np.append(0, self._profile**2))
        self._shifts = -(-np.arange(len(profile)) * season.period // len(profile))
        too_far = dated & (np.minimum(self._shifts, season.period - self._shifts) > season.slack)
        self.errors = np.where(too_far, np.inf, 0)  # How badly each shift has matched the past.

    def advance(self, start: int, means: np.ndarray) -> int:
        """Takes the step means [channels, steps] of the window at `start`, and returns its place in the season."""
        count, steps = len(self.errors), means.shape[1]
        values = (means[self._channel].clip(*self._limits) - self._middle) / self._scale
        errors = self._squares[steps : steps + count] - self._squares[:count]
        errors -= 2 * np.correlate(self._profile, values)[:count]
        faded = self.errors / (1 + self._grid.window / (_MEMORY * self._period))
        self.errors = faded + np.roll(errors, -_bins(np.array(start + self._grid.stride // 2), self._period, count))
        return start + int(self._shifts[self.errors.argmin()])


def _autocorrelation(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Returns the autocorrelation [channels, lags] of the channels that vary. The `rows` need not be consecutive."""
    recent = rows > rows.max() - _FEWEST_PERIODS * len(rows)  # A long gap must not cost memory.
    x, rows = values[recent].T.astype(np.float64), rows[recent] - rows[recent].min()
    x = x.clip(*np.quantile(x, [0.02, 0.98], axis=1, keepdims=True))
    x, lags = x[np.ptp(x, axis=1) > 0], rows.max() // _FEWEST_PERIODS + 1
    if not len(x):
        return np.zeros((1, 1))
    placed = np.zeros((len(x) + 1, fft.next_fast_len(rows.max() + lags + 1, real=True)), np.float32)
    placed[0, rows], placed[1:, rows] = 1, (x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True)
    sums = fft.irfft(np.abs(fft.rfft(placed)) ** 2, placed.shape[1])[:, :lags]
    return sums[1:] / np.maximum(sums[0], len(rows) / _FEWEST_PERIODS)  # The first row counts the pairs.


def _bins(positions: np.ndarray, period: int, count: int) -> np.ndarray:
    return positions % period * count // period
