"""What is normal in one series, and the baselines that follow it through time."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast import kernel, seasons
from wetas_jax.methods.fast.seasons import Clock, Placement, Season
from wetas_jax.methods.fast.steps import BANDS, Description, Grid, chunks, describe, moving_average, step_means

# The number of measures that come before the bands: the value, its drift, its seasonal residual, and that residual
# smoothed.
LEVELS = 4
MEASURES = LEVELS + BANDS
TIMELESS = [0, *range(LEVELS, MEASURES)]  # The indices of the measures that need no baseline: the value and the bands.
FINEST = 0.02  # Differences below this share of a channel's scale count for little.
_BASELINE_WINDOWS = 5  # A baseline is the median of this many windows.
_FLOOR = 0.05  # A channel's scale is at least this share of the usual one, so a flat series is not over-sensitive.
_TAIL = 0.005  # The share of the normal steps that lies beyond each end of a normal range.


class Norm(NamedTuple):
    """Statistics of normal windows, in the channels' own units. The last axis of each array is the channel."""

    centre: np.ndarray
    scale: np.ndarray
    noise: np.ndarray  # The standard deviation of the values around the season's profile.
    low: np.ndarray  # [MEASURES, channels]: the normal range of each measure.
    high: np.ndarray
    bands: np.ndarray  # [BANDS, channels]: the mean amplitude in each band.
    season: Season

    def packed(self) -> np.ndarray:
        """Returns the norm's arrays one after the other, as the kernel reads them."""
        return np.concatenate([one.ravel() for one in (*self[:-1], self.season.profile)])


class Baselines(NamedTuple):
    """Each window's place in the season and its running baselines, which both depend on the windows before it."""

    positions: np.ndarray  # [windows]: where each begins within the season.
    levels: np.ndarray  # [windows, 2, channels]: the running baseline of the value, and that of its seasonal residual.

    def take(self, windows: np.ndarray | slice) -> Self:
        return type(self)(self.positions[windows], self.levels[windows])


class Suspects(NamedTuple):
    """How contaminated a norm's windows are: the likely and the largest share of them with an unlabelled anomaly."""

    likely: float
    at_most: float


class Trail(NamedTuple):
    """What the baselines remember of the earlier windows of a piece."""

    recent: np.ndarray  # The latest entries of the running medians.
    errors: np.ndarray | None  # The `Clock`'s errors, if there is a season.


class Follower:
    """Computes the baselines of a gapless piece of a series window by window. It may go on from an earlier `trail`."""

    def __init__(self, norm: Norm, grid: Grid, *, dated: bool, trail: Trail | None = None) -> None:
        self._norm, self._recent = norm, trail.recent.copy() if trail else _at_norm(len(norm.centre))
        self._clock = Clock(norm.season, norm.scale, grid, dated=dated) if norm.season.period > 1 else None
        if self._clock and trail and trail.errors is not None:
            self._clock.errors = trail.errors

    @property
    def trail(self) -> Trail:
        return Trail(self._recent, self._clock.errors if self._clock else None)

    def advance(self, windows: Windows, indices: np.ndarray, starts: np.ndarray) -> Baselines:
        """Returns the baselines of the next windows. `starts` places them in time, like `Placement.starts`."""
        norm, stride, starts, medians = self._norm, Grid(windows.window).stride, starts.copy(), []
        for some in chunks(windows, np.arange(len(indices))):
            rows, means = step_means(windows, indices[some])
            if self._clock:
                for place, index, one in zip(some, indices[some], means, strict=True):
                    remaining = len(windows.series[windows.owner[index]]) - windows.start[index]
                    starts[place] = self._clock.advance(starts[place], one[:, : -(-remaining // stride)])
            medians.append(_medians(means - norm.centre[:, None], means - norm.season.at(starts[some, None] + rows)))
        # These are the normal ranges of the drift and of the residual, so a baseline follows only what is normal.
        low, high = norm.low[1:3] - FINEST * norm.scale, norm.high[1:3] + FINEST * norm.scale
        return Baselines(starts, _running(np.concatenate(medians), self._recent, low, high))


def fit_norm(
    seen: Description, placement: Placement, grid: Grid, *, period: int, typical: np.ndarray, suspects: Suspects
) -> Norm:
    """Fits a norm to the windows `seen`.

    `typical` is each channel's standard deviation in the median series. `suspects` says what share of the windows may
    hold anomalies, and that share of the most extreme windows is left out of each range.
    """
    means = seen.mean[..., grid.core]
    centre, largest = np.median(means, axis=(0, 2)), np.abs(means).max((0, 2))
    floor = _FLOOR * np.where(largest > 0, np.minimum(typical, largest), typical)
    within = (seen.highest - seen.lowest)[..., grid.core].astype(np.float64) / 4  # About a step's own deviation.
    scale = (np.sqrt(means.var((0, 2), dtype=np.float64) + (within**2).mean((0, 2))) + floor).astype(np.float32)
    season = seasons.fit_season(seen, placement, period, grid)
    residuals = means - season.at(placement.starts[:, None] + seen.rows[:, grid.core])
    noise = (residuals.std((0, 2), dtype=np.float64) + floor).astype(np.float32) if period > 1 else scale
    levels = _running(_medians(means - centre[:, None], residuals), _at_norm(len(centre)), -np.inf, np.inf)
    baselines = Baselines(placement.starts, levels)
    lower, _, upper = (one[..., grid.core] for one in measures(seen, centre, season, baselines, grid))
    low, high = -_upper_end(-lower, suspects), _upper_end(upper, suspects)
    return Norm(
        centre=centre,
        scale=scale,
        noise=noise,
        low=low.astype(np.float32),
        high=np.maximum(low, high).astype(np.float32),
        bands=seen.bands[..., grid.core].mean((0, 3)),
        season=season,
    )


def measures(
    seen: Description, centre: np.ndarray, season: Season, baselines: Baselines, grid: Grid
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the lowest, the mean and the highest value of each measure in each step.

    Each of the three has the shape [windows, MEASURES, channels, steps].
    """
    value, levels = seen.mean - centre[:, None], baselines.levels[..., None]
    residual = seen.mean - season.at(baselines.positions[:, None] + seen.rows) - levels[:, 1]
    smoothed = moving_average(residual, max(3, grid.widths[-1] // grid.stride))
    middle = np.concatenate([np.stack([value, value - levels[:, 0], residual, smoothed], axis=1), seen.bands], axis=1)
    lower, upper = middle.copy(), middle.copy()
    lower[:, : LEVELS - 1] += (seen.lowest - seen.mean)[:, None]
    upper[:, : LEVELS - 1] += (seen.highest - seen.mean)[:, None]
    return lower, middle, upper


def unit(low: np.ndarray, high: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Returns the unit in which a distance from a normal range is measured. It is about a quarter of that range."""
    return (high - low) / 4 + FINEST * scale


def strays(windows: Windows, indices: np.ndarray, norm: Norm) -> np.ndarray:
    """Whether each window spends most of its time more than one `unit` outside a normal range."""
    grid, result = Grid(windows.window), []
    low, high = norm.low[TIMELESS], norm.high[TIMELESS]
    width = unit(low, high, norm.scale)
    for some in chunks(windows, indices):
        seen = describe(windows, some)
        both = np.concatenate([(seen.mean - norm.centre[:, None])[:, None], seen.bands], axis=1)
        usual = np.median(both[..., grid.core], axis=3)
        result.append(((usual > high + width) | (usual < low - width)).any((1, 2)))
    return np.concatenate(result)


def distance(seen: Description, norms: Sequence[Norm], grid: Grid) -> np.ndarray:
    """Returns how far each window is from each norm, in level and in amplitudes: [norms, windows, channels]."""
    parts = zip(*((one.centre, one.scale, one.low[0], one.high[0], one.bands) for one in norms), strict=True)
    centre, scale, low, high, bands = (np.array(part)[:, None] for part in parts)
    level = np.median(seen.mean[..., grid.core], axis=2) - centre
    beyond, least = np.maximum(level - high, low - level).clip(0), FINEST * bands + np.finfo(np.float32).tiny
    ratios = np.log(seen.bands[..., grid.core].mean(3) + least) - np.log(bands + least)
    return np.log1p(beyond / scale) + np.abs(ratios).mean(2)


def _upper_end(values: np.ndarray, suspects: Suspects) -> np.ndarray:
    """Returns the top of each normal range, which the windows that probably hold anomalies cannot raise.

    Those are the share `suspects.likely` of the windows with the highest peaks. If `suspects.at_most` is larger, the
    highest window outside that share sets a limit too. The range then ends at most twice as far above the median
    window's peak as that window's peak is.
    """
    peaks = values.max(3)
    trusted = np.quantile(peaks, 1 - suspects.likely, axis=0, method="lower")
    if suspects.at_most > suspects.likely:
        usual, sure = np.quantile(peaks, [1 / 2, 1 - suspects.at_most], axis=0, method="lower")
        trusted = np.minimum(trusted, 2 * sure - usual)
    # NumPy sorts several times faster than it finds a quantile.
    ordered = np.sort(np.moveaxis(values, 0, 2).reshape(*values.shape[1:3], -1))
    place, part = divmod((1 - _TAIL) * (ordered.shape[2] - 1), 1)
    below, above = ordered[..., int(place)], ordered[..., min(int(place) + 1, ordered.shape[2] - 1)]
    return np.minimum(below + np.float32(part) * (above - below), trusted)


def _medians(values: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Returns each window's median value and median residual: [windows, 2, channels].

    It sorts, since NumPy sorts short rows several times faster than it finds their medians.
    """
    both, count = np.sort(np.stack([values, residuals], axis=1), axis=3), values.shape[2]
    return (both[..., (count - 1) // 2] + both[..., count // 2]) / 2


def _running(medians: np.ndarray, recent: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Returns the baseline at each window, which is a running median of the windows' `medians`.

    A window's median enters the running median if its change from the baseline lies between `low` and `high`, or if it
    is nearer to the norm than the baseline is. Otherwise the baseline enters in its place. `recent` holds the latest
    entries, and is updated in place.
    """
    if kernel.is_available():
        return kernel.baselines(medians, recent, low, high)
    levels, level = np.empty_like(medians), np.sort(recent, axis=0)[len(recent) // 2]
    for index, median in enumerate(medians):
        change = median - level
        followed = ((low <= change) & (change <= high)) | (np.abs(median) < np.abs(level))
        recent[:-1], recent[-1] = recent[1:], np.where(followed, median, level)
        levels[index] = level = np.sort(recent, axis=0)[len(recent) // 2]
    return levels


def _at_norm(channels: int) -> np.ndarray:
    """Returns the `recent` entries with which `_running` starts. They are all 0, which stands for the norm."""
    return np.zeros((_BASELINE_WINDOWS, 2, channels), np.float32)
