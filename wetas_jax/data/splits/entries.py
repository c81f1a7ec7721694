"""Finds a series' entries. An entry is a stretch that holds an anomaly, which fills an unknown share of it."""

from typing import NamedTuple

import numpy as np

from wetas_jax.data.series import Series, Standing, covered, runs

ENTRIES_PER_WINDOW = 3  # A window that is chosen from a list is this many times as long as the usual entry.


class Entries(NamedTuple):
    bounds: np.ndarray  # [count, 2]: the points [start, stop), in order. No two touch.
    is_loose: np.ndarray  # [count]: whether the entry has ends that the user did not give.


def entries_of(series: Series, window: int) -> Entries:
    """Returns the listed incidents, and the reviewed spans whose ends are unsure.

    A single moment is widened to the usual entry's length, and a span with unsure ends to twice its length.
    """
    listed = np.empty((0, 2), np.int64) if series.incidents is None else series.incidents
    if series.standing is None and not len(listed):
        return Entries(listed, np.empty(0, bool))
    is_moment, unsure, outwards = np.diff(listed)[:, 0] == 1, runs(series.stands(Standing.ROUGH)), np.array([-1, 1])
    moments = listed[is_moment] + window // (2 * ENTRIES_PER_WINDOW) * outwards
    firm = covered(listed[~is_moment], len(series))
    bounds = runs(firm | covered(np.concatenate([moments, unsure + np.diff(unsure) // 2 * outwards]), len(series)))
    return Entries(bounds, ~(firm[bounds[:, 0]] & firm[bounds[:, 1] - 1]))


def listed_points(series: Series, window: int) -> np.ndarray:
    """Returns whether each point lies in an entry."""
    return covered(entries_of(series, window).bounds, len(series))
