"""Calls the fast preset's CPU kernel. kernels/csrc/fast.h gives the layout of every array here."""

import concurrent.futures
import ctypes
import functools
import importlib.util
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wetas_dtw import runtime

_LEAST_WORK = 1 << 13  # A thread gets windows with at least this many steps, times their channels.
_WINDOW_FIELDS = 10


class Struct(NamedTuple):
    """The int64 fields of one struct or of several, and the arrays that they point to, which it keeps alive."""

    fields: np.ndarray
    arrays: Any = ()


@functools.cache
def _library() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec(f"{__package__}._libfast")
    try:
        return ctypes.CDLL(spec.origin) if spec and spec.origin else None
    except OSError:
        return None


def is_available() -> bool:
    return _library() is not None


def struct(*fields: int | np.ndarray) -> Struct:
    """An array among the fields stands for a pointer to its values as float32."""
    kept = [np.ascontiguousarray(one, np.float32) if isinstance(one, np.ndarray) else one for one in fields]
    return Struct(np.array([one.ctypes.data if isinstance(one, np.ndarray) else one for one in kept], np.int64), kept)


def windows(values: np.ndarray, starts: np.ndarray, compared: tuple[Any, ...] = ()) -> Struct:
    """The windows of one series. `compared` holds the fields of a `Window` from `position` on."""
    values, fields = np.asarray(values, np.float32), np.zeros((len(starts), _WINDOW_FIELDS), np.int64)
    fields[:, :4], fields[:, 4] = (values.ctypes.data, len(values), *(one // 4 for one in values.strides)), starts
    if not compared:
        return Struct(fields, values)
    positions, levels, *norm = compared
    rest = struct(levels, *norm)
    fields[:, 5], fields[:, 6:] = positions, rest.fields
    fields[:, 6] += np.arange(len(starts)) * levels[0].size * 4
    return Struct(fields, (values, rest))


def joined(parts: Sequence[Struct]) -> Struct:
    return Struct(np.concatenate([one.fields for one in parts]), parts)


def call(
    name: str,
    shape: tuple[int, ...],
    grid: Struct,
    chosen: Struct,
    shared: Struct | None = None,
    networks: Struct | None = None,
    given: np.ndarray | None = None,
) -> np.ndarray:
    """Runs a function of the kernel on the `chosen` windows, and returns a result of this `shape` for each.

    `given` has a row for each window, for the functions that need one.
    """
    library, count = _library(), len(chosen.fields)
    assert library
    function, path = getattr(library, name), runtime.vector_path(library.WetasWidestPath())
    function.restype = ctypes.c_bool
    result, given = np.empty((count, *shape), np.float32), None if given is None else given.astype(np.float32, "C")
    common = [one.fields.ctypes.data if one else 0 for one in (shared, networks)]

    def _run(first: int, stop: int) -> None:
        own = [0 if one is None else one[first:].ctypes.data for one in (chosen.fields, given, result)]
        task = (ctypes.c_int64 * 6)(grid.fields.ctypes.data, own[0], stop - first, *common, own[1])
        if not function(path, task, ctypes.c_void_p(own[2])):
            raise MemoryError

    # There are more parts than threads, so that a thread that shares its core with other work takes fewer of them.
    parts = min(count * int(grid.fields[1] * grid.fields[-1]) // _LEAST_WORK, count, 4 * _cores())
    if parts < 2 or _cores() == 1:
        _run(0, count)
    else:
        cuts = [count * part // parts for part in range(parts + 1)]
        list(_threads().map(_run, cuts[:-1], cuts[1:]))
    return result


def baselines(medians: np.ndarray, recent: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Does the work of `_running` in norms.py, which describes the arguments."""
    library, levels, entries = _library(), np.empty(medians.shape, np.float32), np.array(recent, np.float32, order="C")
    assert library
    given = struct(medians, *(np.full(medians.shape[1:], one, np.float32) for one in (low, high)), entries, levels)
    sizes = ctypes.c_int64(len(medians)), ctypes.c_int64(recent[0].size)
    library.WetasBaselines(*sizes, *map(ctypes.c_void_p, given.fields.tolist()))
    recent[:] = entries
    return levels


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _threads() -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(_cores(), "fast")
