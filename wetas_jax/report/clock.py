"""Packs the time of every position for the report. `signals.js` unpacks it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.series import Series
from wetas_jax.report import packing

_MOST_KNOTS = 100_000
# A bend is a change in the seconds between rows. One below this is taken for rounding, unless the rows are very close.
_LEAST_BEND = 1e-4
_CLOSE_ENOUGH = 0.25  # A time identifies its point if it is wrong by less than this share of the step to a neighbour.


def clock(by_offset: Mapping[int, Series], wanted: np.ndarray) -> dict[str, Any]:
    """Returns the local time in seconds at some positions, called knots. Between two knots, time runs evenly.

    The `wanted` positions are always knots. A long series with uneven times cannot have a knot at every bend, so
    `exact` says of each knot whether the times up to the next one are good enough to identify their points.
    """
    total, digits = sum(map(len, by_offset.values())), 0
    places, times, exact, zones = [np.empty(0, np.int64)], [np.empty(0)], [np.empty(0, bool)], list[list]()
    for offset, series in by_offset.items():
        if series.times is None:
            continue
        axis, shifts = seconds(series.times), [(0, None)]
        if isinstance(series.times, pd.DatetimeIndex):
            micro = series.times.microsecond.to_numpy()
            digits = max(digits, 6 if (micro % 1000).any() else 3 if micro.any() else 0)
            if series.times.tz:
                axis, shifts = _on_the_wall(series.times, axis)
        own = wanted[(wanted >= offset) & (wanted < offset + len(series))] - offset
        knots = _knots(axis, own, _MOST_KNOTS * len(series) // total)
        places.append(offset + knots)
        times.append(axis[knots])
        exact.append(_identifies(axis, knots))
        zones += [[offset + start, shift] for start, shift in shifts]
    return {
        "places": packing.steps(np.concatenate(places)),
        "seconds": packing.blob(np.concatenate(times).astype("<f8")),
        "exact": packing.blob(np.concatenate(exact)),
        "zones": [zone for index, zone in enumerate(zones) if not index or zone[1] != zones[index - 1][1]],
        "digits": digits,  # The decimals of a second that the dates have.
    }


def _on_the_wall(times: pd.DatetimeIndex, in_utc: np.ndarray) -> tuple[np.ndarray, list[tuple[int, Any]]]:
    """Returns the local time in seconds, and each point at which a new offset from UTC begins, with its minutes."""
    wall = seconds(times.tz_localize(None))
    minutes = np.round((wall - in_utc) / 60).astype(np.int64)
    return wall, [(start, int(minutes[start])) for start in [0, *(1 + np.flatnonzero(np.diff(minutes))).tolist()]]


def _knots(axis: np.ndarray, wanted: np.ndarray, room: int) -> np.ndarray:
    """Returns both ends, the `wanted` points and the bends.

    If there are more than `room` bends, half of the room goes to the sharpest, and half to evenly spaced ones.
    """
    sizes = np.abs(np.diff(axis, 2))
    least = max(_LEAST_BEND * min(1, 10 * np.ptp(axis) / len(axis)), 4 * np.spacing(np.abs(axis).max()))
    bends = np.flatnonzero(sizes > least)
    if len(bends) > room:
        half = room // 2 + 1
        bends = np.append(bends[np.argsort(-sizes[bends])[:half]], bends[:: len(bends) // half + 1])
    return np.unique(np.concatenate([[0, len(axis) - 1], 1 + bends, wanted])).astype(np.int64)


def _identifies(axis: np.ndarray, knots: np.ndarray) -> np.ndarray:
    errors = np.abs(np.interp(np.arange(len(axis)), knots, axis[knots]) - axis)
    steps = np.abs(np.diff(axis, prepend=-np.inf, append=np.inf))
    return np.logical_and.reduceat(errors <= _CLOSE_ENOUGH * np.minimum(steps[:-1], steps[1:]), knots)
