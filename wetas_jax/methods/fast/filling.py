"""Decides from held-out scores how much of each entry is anomalous.

A step counts as anomalous if its probability is a good part of its entry's highest. The ends of a well-filled entry
keep the networks from blurring its anomaly, but in an entry with *room* nothing does. There the chain, which blurs
nothing, counts for more, and the cut is higher.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import grey_closing
from scipy.special import expit

from wetas_jax.methods.fast.decoding import CONTRAST, averaged, contrasted
from wetas_jax.methods.fast.placing import Placed
from wetas_jax.methods.fast.steps import Grid

# A step's label turns from normal to anomalous between these shares of its entry's highest probability.
_LOW_PART = 0.18
_HIGH_PART = 0.55
_LOW_PART_WITH_ROOM = 0.33
_PART_BEYOND = 0.85  # An anomaly goes on beyond its entry while it keeps this share.
_PART_BEYOND_LOOSE = 0.45  # This share is enough past an entry whose ends the user did not give.
_DIP = 0.1  # A dip in the scores is part of an anomaly if it is shorter than this share of a window.
_FILLED = (
    0.13,
    0.25,
)  # The usual entry has all its room while it is filled up to the first share, and none at the second.
_ROOM_WITHOUT_ENDS = 0.5  # Entries without ends keep this much room, or all if the chain fits them best.


class Opinion(NamedTuple):
    """The held-out logits [indices, networks, steps] of the windows at `indices`, among `total` windows."""

    logits: np.ndarray
    indices: np.ndarray
    total: int
    grid: Grid

    def probabilities(self, weights: Sequence[float], contrast: float = 0) -> np.ndarray:
        """Returns the mean probability of each step of all the windows. It is 0 in those without logits."""
        result = np.zeros((self.total, self.grid.steps), np.float32)
        result[self.indices] = expit(contrasted(averaged(self.logits, weights), contrast, self.grid))
        return result.ravel()


def anomalous_shares(entries: Placed, opinion: Opinion, weights: Sequence[float], exact: np.ndarray) -> np.ndarray:
    """Returns the share of each step that is anomalous. `exact` says whether the list's starts are, and its ends."""

    def _cut(room: float) -> np.ndarray:
        own = [weights[0] * (1 + room * (len(weights) - 1)), *weights[1:]]
        probabilities = opinion.probabilities(own, room * CONTRAST * (1 - own[0] / sum(own)))
        probabilities = grey_closing(probabilities, int(_DIP * opinion.grid.steps) | 1)
        peaks = np.array([probabilities[start:stop].max() for start, stop in entries.bounds.tolist()])
        within = _within(entries, probabilities, peaks, exact, _LOW_PART + room * (_LOW_PART_WITH_ROOM - _LOW_PART))
        return np.where(_beyond(entries, probabilities, peaks, exact), entries.real.ravel(), within)

    filled = np.median(entries.sums(tightest := _cut(1)) / np.diff(entries.bounds)[:, 0])
    least = 0 if entries.has_ends() else max(_ROOM_WITHOUT_ENDS, weights[0] / max(weights))
    room = float(np.interp(filled, _FILLED, [1, least]))
    return tightest if room == 1 else _cut(room)


def _within(entries: Placed, probabilities: np.ndarray, peaks: np.ndarray, exact: np.ndarray, low: float) -> np.ndarray:
    # The faint part of a strong anomaly is measured against the usual anomaly, and not against its own peak.
    usual, result = float(np.median(peaks)), np.zeros(len(probabilities), np.float32)
    for (start, stop), peak, is_loose in zip(entries.bounds.tolist(), peaks, entries.is_loose, strict=True):
        own = np.interp(probabilities[start:stop] / min(peak, usual), (low, _HIGH_PART), [0, 1])
        if exact[0] and not is_loose:
            own = np.maximum.accumulate(own[::-1])[::-1]
        if exact[1] and not is_loose:
            own = np.maximum.accumulate(own)
        result[start:stop] = 1 if exact.all() and not is_loose else np.maximum(result[start:stop], own)
    return np.maximum(result, entries.deep()) * entries.listed.ravel()


def _beyond(entries: Placed, probabilities: np.ndarray, peaks: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Returns whether each step belongs to an anomaly that goes on past an end of its entry, by up to a window."""
    usual, result = float(np.median(peaks)), np.zeros(len(probabilities), bool)
    for (start, stop), peak, is_loose in zip(
        entries.bounds[: entries.own].tolist(), peaks, entries.is_loose, strict=False
    ):
        least = (_PART_BEYOND_LOOSE if is_loose else _PART_BEYOND) * max(peak, usual)
        for edge, way, is_exact in ((start, -1, exact[0]), (stop - 1, 1, exact[1])):
            if is_loose or not is_exact:
                path = (edge + way * np.arange(entries.real.shape[1])).clip(0, len(result) - 1)
                goes_on = (probabilities[path] >= least) & (entries.owner[path] == entries.owner[edge])
                result[path[np.logical_and.accumulate(goes_on)]] = True
    return result
