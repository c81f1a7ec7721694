"""Tests whether a list's starts and ends are exact, from the scores of networks that took the list at its word.

The signal changes where an anomaly begins or ends. So the scores change most across an exact end, whereas a rough end
lies on a long slope, which is as steep further inside the entry.
"""

from typing import NamedTuple

import numpy as np

from wetas_jax.methods.fast.placing import Placed

_STRIDE = 0.06  # The scores are compared across an end at this share of the entry's length on either side.


class _Test(NamedTuple):
    factor: float  # The scores must change this many times as much across the ends as just inside them,
    errors: float  # and by this many standard errors more.

    def passes(self, changes: np.ndarray) -> bool:
        across, inside = changes
        return bool((across - self.factor * inside).sum() > self.errors * np.linalg.norm(across - inside))


# Taking a rough end for exact costs far more than the reverse, so one side alone must be plain.
_ALONE = _Test(1.2, 2.0)
_TOGETHER = _Test(1.1, 1.3)
_LEANING = _Test(1.1, 0.0)


def exact_sides(entries: Placed, probabilities: np.ndarray) -> np.ndarray:
    """Returns whether the starts are exact, and whether the ends are, given each step's held-out probability."""
    places, changes = np.arange(len(probabilities)), {}
    for side, inwards in enumerate((1, -1)):
        if len(bounds := entries.testable(side)):
            lengths = np.diff(bounds)
            stride = np.maximum(_STRIDE * np.minimum(lengths, 2 * np.median(lengths)), 0.75) * inwards
            around = np.interp(bounds[:, side, None] - 0.5 + stride * [[-1, 1, 3]], places, probabilities)
            changes[side] = np.abs(np.diff(around)).T
    if all(map(_LEANING.passes, changes.values())) and _TOGETHER.passes(np.hstack(list(changes.values()))):
        return np.ones(2, bool)
    return np.array([side in changes and _ALONE.passes(changes[side]) for side in (0, 1)])
