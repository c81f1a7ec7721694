"""Keeps out of training two kinds of rows that would teach the wrong thing, although the labels do not say so."""

import dataclasses
import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wetas_jax.data.series import MISSING, Dataset, Series, Standing, runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.evidence.judging import Judge
from wetas_jax.methods.fast.references import recordings

_LOG = logging.getLogger(__name__)
_HUGE = 10  # A burst lies this many times as far out as the other normal windows and the usual anomaly do.
_MOST_BURSTS = 2  # With more than this many in all series together, a channel simply has such peaks.
_MOST_BURST_SHARE = 0.1  # They take up at most this share of the normal windows.
_FEWEST_LATER = 3  # A sensor must have seen this many anomalies to show that it matters.


def cleaned(dataset: Dataset) -> Dataset:
    """Returns the dataset without huge unlisted bursts, and without the empty past of a sensor that matters."""
    train, window = dataset.splits["train"], dataset.window
    series = _without_empty_past(train + dataset.splits["valid"], window, dataset.columns)
    series = _without_bursts(series, window)
    splits = {"train": series[: len(train)], "valid": series[len(train) :]}
    return dataclasses.replace(dataset, splits=dataset.splits | splits)


def _without_bursts(series: list[Series], window: int) -> list[Series]:
    """Replaces each burst by the series' usual values, and marks it as unknown. It would blunt every normal range."""
    windows, series = Windows(series, window), list(series)
    found = list(_bursts(windows))
    counts = sum((one.is_burst[1:] & ~one.is_burst[:-1]).sum(0) + one.is_burst[0] for one in found)
    for normal, is_burst, centre, reach in found:
        bursts = normal[is_burst[:, counts <= _MOST_BURSTS].any(1)].tolist()
        for index in bursts:
            one, rows = series[windows.owner[index]], np.s_[windows.start[index] : windows.start[index] + window]
            values, is_set_aside = one.values.copy(), np.zeros(len(one), bool)
            is_set_aside[rows] = True
            values[rows] = np.where(np.abs(values[rows] - centre) > reach, centre, values[rows])
            one = dataclasses.replace(one, values=values)
            series[windows.owner[index]] = one.with_standing(is_set_aside, Standing.HELD_OUT)
        if bursts:
            _LOG.info("%s has a huge unlisted burst. Its %d window(s) are not trained on.", one.recording, len(bursts))
    return series


class _Bursts(NamedTuple):
    normal: np.ndarray  # The indices of one recording's normal windows.
    is_burst: np.ndarray  # [those windows, channels]
    centre: np.ndarray
    reach: np.ndarray  # How far from the centre each channel's values usually go.


def _bursts(windows: Windows) -> Iterator[_Bursts]:
    starts = np.split(windows.start, np.flatnonzero(np.diff(windows.owner)) + 1)
    low, high = (
        np.concatenate([pick.reduceat(one.values, at) for one, at in zip(windows.series, starts, strict=True)])
        for pick in (np.minimum, np.maximum)
    )
    for own in recordings(windows).values():
        if len(normal := own[windows.normal[own]]) * _MOST_BURST_SHARE < 1:
            continue
        centre = np.median(low[normal] / 2 + high[normal] / 2, axis=0)
        reach = np.maximum(high[normal] - centre, centre - low[normal])
        limit = _HUGE * np.quantile(reach, 1 - _MOST_BURST_SHARE, axis=0, method="lower")
        listed = own[windows.labels[own]]
        faults = np.median(np.maximum(high[listed] - centre, centre - low[listed]), axis=0) if len(listed) else 0
        limit = np.where(limit > 0, np.maximum(limit, _HUGE / 2 * faults), np.inf)
        yield _Bursts(normal, reach > limit, centre, limit / _HUGE)


def _without_empty_past(series: list[Series], window: int, columns: Sequence[str]) -> list[Series]:
    """Sets aside the time before a sensor was fitted, if the later anomalies show in that sensor."""
    empty = []  # For each piece, the number of its first points that each channel lacks.
    begun = dict[str, np.ndarray]()
    for one in series:
        lacking = np.zeros(len(columns), np.int64)
        if one.signs is not None and one.signs[0, MISSING] and (one.first_row == 0 or one.recording in begun):
            gap = runs(one.signs[:, MISSING] > 0)[0, 1]
            changes = one.values[: gap + 1] != one.values[0]
            lacking = np.minimum(np.where(changes.any(0), changes.argmax(0), gap), gap)
            lacking *= ~begun.get(one.recording, np.zeros(len(columns), bool))
        begun[one.recording] = lacking < len(one)
        empty.append(lacking)
    varies = np.ptp([[one.values.min(0), one.values.max(0)] for one in series], axis=(0, 1)) > 0
    is_late = varies & (np.sum(empty, axis=0) > 2 * window)
    if not is_late.any():
        return series
    later = [_after(one, int(lacking[is_late].max())) for one, lacking in zip(series, empty, strict=True)]
    windows = Windows(later, window)
    if len(windows.bags) < _FEWEST_LATER or not windows.normal.any() or not Judge(windows).needs(is_late):
        return series
    names = ", ".join(repr(name) for name, late in zip(columns, is_late, strict=True) if late)
    _LOG.info("The anomalies show in %s, so the time before its first value is not trained on.", names)
    return later


def _after(series: Series, first: int) -> Series:
    """Returns the series with no labels before the point `first`."""
    is_before = np.arange(len(series)) < first
    labels = None if series.point_labels is None else series.point_labels & ~is_before
    incidents = None if series.incidents is None else series.incidents[series.incidents[:, 0] >= first]
    series = dataclasses.replace(series, point_labels=labels, incidents=incidents)
    return series.with_standing(is_before, Standing.HELD_OUT)
