"""Packs signals of any length and their times into a few megabytes, and loses no spike. `signals.js` unpacks them.

The points are cut into buckets, and each bucket keeps its lowest and its highest value with their places. A bucket
of two points thus keeps both. Values are rounded to a 255th of the range of their block.
"""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.series import Series, covered

_BYTES = 6_300_000  # The room for all signals, before base 64 adds a third.
_FINE_BYTES = 2.2  # The most that a bucket of two points takes.
_COARSE_BYTES = 4.2  # The most that a larger bucket takes.
_DETAIL = 0.25  # The share of the buckets that is reserved for stretches in full detail.
BLOCK = 128  # The number of values that share one range for rounding.
_PLACES = 256  # The number of places within a bucket that one byte can tell apart.
_MOST_KNOTS = 100_000
# A bend is a change in the seconds between rows. One below this is taken for rounding, unless the rows are very close.
_LEAST_BEND = 1e-4
_CLOSE_ENOUGH = 0.25  # A time identifies its point if it is wrong by less than this share of the step to a neighbour.


def buckets(breaks: np.ndarray, channels: int, wanted: np.ndarray) -> np.ndarray:
    """Returns the edges of the buckets, which include `breaks`.

    `wanted` [count, 2] has the stretches to keep in full detail while there is room, the most important first.
    """
    length, room = int(breaks[-1]), _BYTES / channels
    if length / 2 + len(breaks) <= room / _FINE_BYTES:
        return np.union1d(np.arange(0, length, 2), breaks)
    count = room / _COARSE_BYTES
    coarse = np.arange(0, length, 2 * int(np.ceil(length / (1 - _DETAIL) / count / 2)))
    kept = wanted[np.cumsum(np.diff(wanted) / 2 + 2) <= _DETAIL * count]
    fine = 2 * np.flatnonzero(covered(kept // 2 + np.array([0, 2]), length // 2))
    return np.unique(np.concatenate([coarse, fine, breaks]))


def signal(values: np.ndarray, edges: np.ndarray) -> str:
    """Packs one signal: each block's range as float32, then two bytes of values per bucket, then their places."""
    starts, widths = edges[:-1], np.diff(edges)
    within = np.arange(len(values), dtype=np.int64) - starts.repeat(widths)
    lowest, highest = (values == one.reduceat(values, starts).repeat(widths) for one in (np.minimum, np.maximum))
    first_low = np.minimum.reduceat(np.where(lowest, within, widths.max()), starts)
    places = np.sort(np.stack([first_low, np.maximum.reduceat(within * highest, starts)], axis=1), axis=1)
    samples = values[starts[:, None] + places].ravel().astype(np.float64)
    blocks = np.arange(0, len(samples), BLOCK)
    limits = np.stack([one.reduceat(samples, blocks) for one in (np.minimum, np.maximum)], axis=1)
    low, high = limits.repeat(BLOCK, axis=0)[: len(samples)].T
    levels = np.round(255 * (samples - low) / np.where(high > low, high - low, 1))
    places = places * _PLACES // np.maximum(widths, _PLACES)[:, None]
    return blob(limits.astype("<f4"), levels.astype(np.uint8), places.astype(np.uint8))


def steps(numbers: np.ndarray) -> str:
    """Packs whole numbers as their differences, which compress very well where the steps are regular."""
    return blob(np.diff(numbers, prepend=0).astype("<i4"))


def blob(*arrays: np.ndarray) -> str:
    packer = zlib.compressobj(3)
    pieces = [piece for array in arrays for piece in (packer.compress(array.tobytes()), packer.flush(zlib.Z_BLOCK))]
    return base64.b64encode(b"".join(pieces) + packer.flush()).decode()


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
        "places": steps(np.concatenate(places)),
        "seconds": blob(np.concatenate(times).astype("<f8")),
        "exact": blob(np.concatenate(exact)),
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
