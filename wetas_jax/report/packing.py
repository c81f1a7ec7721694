"""Packs signals of any length into a few megabytes, and loses no spike. `signals.js` unpacks them.

The points are cut into buckets, and each bucket keeps its lowest and its highest value with their places. A bucket
of two points thus keeps both. Values are rounded to a 255th of the range of their block.
"""

import base64
import zlib

import numpy as np

from wetas_jax.data.series import covered

_BYTES = 6_300_000  # The room for all signals, before base 64 adds a third.
_FINE_BYTES = 2.2  # The most that a bucket of two points takes.
_COARSE_BYTES = 4.2  # The most that a larger bucket takes.
_DETAIL = 0.25  # The share of the buckets that is reserved for stretches in full detail.
BLOCK = 128  # The number of values that share one range for rounding.
_PLACES = 256  # The number of places within a bucket that one byte can tell apart.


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
