"""Lets the labels decide which evidence the networks see.

Each candidate is fitted to the normal windows, and kept if it tells anomalous windows from normal ones where no single
channel does. Data that needs none of it is trained on as it is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.data.series import runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.data.time import timeline
from wetas_jax.methods.fast import seasons
from wetas_jax.methods.fast.evidence import clues
from wetas_jax.methods.fast.evidence.clues import Absent, Calendar, Clue, Missing, Relation, Unchanged
from wetas_jax.methods.fast.evidence.judging import Judge
from wetas_jax.methods.fast.evidence.levels import Levels, running_median
from wetas_jax.methods.fast.evidence.showing import Evidence, local_clock
from wetas_jax.methods.fast.steps import Grid

_LEAST_REACH = 1.25  # A level is the median of at least this many windows on each side.
_WANDERING = 1.0  # A channel wanders if its level drifts this many times as far as its values lie from that level.
_ERAS = 4  # To tell a drift from a course that repeats, a series is divided into this many parts.
_PARTS = 8  # To find the levels, training divides a window into this many parts.
_MOST_RELATED = 512  # With more channels than this, a relation would cost more than the networks do.
_RIDGE = 1e-3  # No channel is predicted more closely than this share of its variance.
_PREDICTED = 0.5  # Channels are related if the others explain this share of the variance of one of them.
_FEWEST_REPEATS = 3  # The calendar knows what it has seen on this many days.
_MOST_CALENDARS = 2
_DAY = 86400


def choose(windows: Windows) -> Evidence:
    if not len(windows.bags):
        return Evidence()
    judge = Judge(windows)
    levels = _levels(windows, judge)
    if levels and levels.steps.any():
        judge = _without(levels, windows)
    kept: list[Clue] = []
    for clue in _candidates(judge):
        if sum(isinstance(one, Calendar) for one in kept) < _MOST_CALENDARS and judge.keeps(judge.scores_of(clue)):
            kept.append(clue)
    return Evidence(kept, levels)


def _without(levels: Levels, windows: Windows) -> Judge:
    """Returns a judge of the windows without their lasting levels."""
    series = [Evidence(levels=levels).of_series(one, windows.window) for one in windows.series]
    return Judge(Windows(series, windows.window, incomplete=windows.incomplete))


def _candidates(judge: Judge) -> Iterator[Clue]:
    normal, window = judge.sample[judge.is_normal], judge.windows.window
    varies = np.ptp(judge.sample, axis=(0, 1)) > 0
    # Each window's longest run counts only if the run is plainly shorter than a window.
    longest = np.quantile(
        clues.held(normal.swapaxes(0, 1).reshape(window, -1), window).max(0).reshape(len(normal), -1), 0.98, axis=0
    )
    longest = np.where(varies & (longest < window / 4), longest + 1, np.inf)
    if any(one.signs is not None for one in judge.windows.series):
        yield Absent(varies.astype(np.float64))
        yield Missing(np.where(varies, np.minimum(longest, window), np.inf))
    if np.isfinite(longest).any():
        yield Unchanged(longest)
    if 1 < varies.sum() <= _MOST_RELATED and (relation := _relation(normal, judge.sample)).weights.any():
        yield relation
    yield from _calendars(judge.windows)


def _relation(normal: np.ndarray, every: np.ndarray) -> Relation:
    """Regresses each channel on the others. All those regressions are in the inverse of the covariance."""
    x = normal.reshape(-1, normal.shape[2]).astype(np.float64)
    x = x[:: 1 + len(x) // 20_000]
    centre, scale = x.mean(0), np.hypot(x.std(0), 0.05 * every.std((0, 1), dtype=np.float64))
    x = (x - centre) / (scale := np.where(scale > 0, scale, np.inf))
    precision = np.linalg.inv(x.T @ x / len(x) + _RIDGE * np.eye(len(scale)))
    is_predicted = 1 / precision.diagonal() < (1 - _PREDICTED) * x.var(0)
    return Relation(centre, scale, precision / np.sqrt(precision.diagonal()) * is_predicted.any())


def _calendars(windows: Windows) -> Iterator[Calendar]:
    """Yields a calendar for the channels that follow one, the clearest first."""
    series, interval = windows.series, timeline.interval(windows.series[0])
    clocks = [clock for one in series if (clock := local_clock(one.times)) is not None]
    if len(clocks) < len(series) or not interval or np.ptp(np.concatenate(clocks)) < 7 * _FEWEST_REPEATS * _DAY:
        return
    count, parts = int(np.clip(round(_DAY / interval), 1, 288)), []
    for one, clock, is_normal in zip(
        series, clocks, windows.per_series(windows.normal[:, None].repeat(windows.window, 1)), strict=True
    ):
        firsts = np.flatnonzero(np.diff(clock // _DAY * count + clues.slots(clock, count), prepend=-1))
        means = np.add.reduceat(one.values, firsts, dtype=np.float64) / np.diff(firsts, append=len(one))[:, None]
        parts.append(
            pd.DataFrame(means - np.median(means, axis=0), clock[firsts])[np.logical_and.reduceat(is_normal, firsts)]
        )
    table = pd.concat(parts).groupby(level=0).mean()
    if table.empty:
        return
    clock, rest = table.index.to_numpy(), table.to_numpy(copy=True)
    usual, noise = np.zeros((clues.DAY_KINDS * count, rest.shape[1])), None
    for days in clues.calendar_days(clock):
        groups = pd.DataFrame(rest).groupby(keys := days * count + clues.slots(clock, count))
        medians = groups.median()[groups.size() >= _FEWEST_REPEATS]
        # Beyond the course of a day, only what stands out of the noise is part of the calendar.
        usual[medians.index] = medians if noise is None else medians.where(medians.abs() > 3 * noise, 0)
        rest -= usual[keys]
        noise = 1.5 * np.median(np.abs(rest), axis=0)
    gains = np.abs(table.to_numpy()).max(0) / (np.abs(rest).max(0) + 1e-30)
    for channel in np.argsort(-gains)[: 2 * _MOST_CALENDARS].tolist():
        yield Calendar(np.eye(rest.shape[1])[channel], usual[:, channel].reshape(-1, count))


class _Course(NamedTuple):
    """The level of one recording through time. The last axis of each array but `is_normal` is the channel."""

    levels: np.ndarray
    is_normal: np.ndarray  # Whether each of the levels lies in a normal window.
    residuals: np.ndarray  # How far the normal values lie from their level.
    steps: np.ndarray  # How far the level moves over the reach of its median, in normal data.


def _levels(windows: Windows, judge: Judge) -> Levels | None:
    """Returns None if the series are too short to have a lasting level."""
    grid, size = Grid(windows.window), max(windows.window // _PARTS, 1)
    reach = max(_LEAST_REACH, 1.25 * _long_anomaly(windows))
    channels, span = judge.sample.shape[2], round(reach * windows.window / size)
    pairs = zip(windows.series, windows.per_series(windows.normal[:, None].repeat(windows.window, 1)), strict=True)
    by_recording = dict[str, list[_Course]]()
    for one, is_normal in ((one, is_normal) for one, is_normal in pairs if len(one) > 2 * reach * windows.window):
        firsts = np.arange(0, len(one) - size + 1, size)
        means = one.values[: len(firsts) * size].reshape(len(firsts), size, channels).mean(1, dtype=np.float64)
        level, is_normal = np.stack([running_median(own, span) for own in means.T], axis=1), is_normal[firsts]
        steps = np.abs(level[span:] - level[:-span])[is_normal[span:] | is_normal[:-span]]
        if is_normal.any():
            course = _Course(level, is_normal, (one.values[firsts] - level)[is_normal], steps)
            by_recording.setdefault(one.recording, []).append(course)
    recordings = [_Course(*map(np.concatenate, zip(*own, strict=True))) for own in by_recording.values()]
    sizes = np.array([len(one.residuals) for one in recordings])
    if not recordings or 2 * size * sizes.sum() < windows.normal.sum() * windows.window:
        return None
    around = np.array([np.quantile(np.abs(one.residuals), 0.9, axis=0) for one in recordings])
    wanders = np.zeros(channels, bool)
    if reach == _LEAST_REACH:  # Where anomalies are long, a running median would hide them.
        drifts = np.array([_drift(one.levels, one.is_normal) for one in recordings])
        wanders = 2 * sizes @ ((drifts > _WANDERING * around) & (around > 0)) > sizes.sum()
    largest = np.median([1.25 * one.steps.max(0, initial=0) for one in recordings] + around, axis=0)
    found = Levels(
        reach=np.array(round(reach * grid.steps)),
        centre=np.median(judge.sample, axis=(0, 1)),
        steps=np.where(wanders, largest, 0),
        harmless=~judge.moved(),
    )
    if wanders.any():
        wanders &= judge.is_no_worse(_without(found, windows))
    return found._replace(steps=np.where(wanders, found.steps, 0))


def _drift(levels: np.ndarray, is_normal: np.ndarray) -> np.ndarray:
    """Returns how far each channel's levels [time, channels] move in normal data.

    A course that repeats is left to the norms, which can see a fault of any length. Only its drift counts.
    """
    normal = levels[is_normal]
    eras = np.array([np.quantile(one, [0.1, 0.9], axis=0) for one in np.array_split(normal, min(_ERAS, len(normal)))])
    drift = np.ptp(eras, axis=0).max(0) - np.median(eras[:, 1] - eras[:, 0], axis=0) / 2
    spread, places = np.quantile(np.abs(normal - normal.mean(0)), 0.9, axis=0), np.flatnonzero(is_normal)
    return np.where([seasons.repeats(one, places) for one in normal.T], drift, spread)


def _long_anomaly(windows: Windows) -> float:
    """Returns the number of windows that a long anomaly lasts, as far as the labels say."""
    if listed := [one.incidents for one in windows.series if one.incidents is not None]:
        lengths = np.diff(np.concatenate(listed)).ravel() / windows.window
    else:
        owners = np.unique(windows.owner[windows.labels])
        lengths = np.diff(np.concatenate([runs(windows.labels[windows.owner == one]) for one in owners])).ravel() - 1
    return float(np.quantile(lengths, 0.9, method="lower")) if len(lengths) else 0
