"""Deals windows into folds, so that each can be scored by a model that trained on the other folds."""

import numpy as np

from wetas_jax.data.splits.windows import Windows

FOLDS = 3
EVERY_FOLD = FOLDS  # The fold of a window that all models train on, because the data has no other of its class.
_LONGEST_RUN = 8  # Neighbouring normal windows resemble each other, so up to this many stay together.


def deal(windows: Windows, *, by_series: bool) -> np.ndarray:
    """Returns each window's fold. `by_series` keeps whole series together, and else runs with one label stay together.

    It falls back on smaller groups until every model has both classes to train on. It never divides a bag.
    """
    labels, position = windows.labels, np.arange(len(windows))
    changes = np.diff(2 * windows.owner + labels, prepend=-1) != 0
    neighbours = np.cumsum(changes | (~labels & (position % _LONGEST_RUN == 0))) - 1
    continues = np.zeros(len(windows), bool)
    for first, stop in windows.bags:
        continues[first + 1 : stop] = True
    for groups in [windows.owner] * by_series + [neighbours, np.cumsum(~continues) - 1]:
        folds = _balanced(groups, labels)
        if not (alone := [kind for kind in (labels, windows.normal) if len(set(folds[kind])) < 2]):
            break
    return np.where(np.any(alone, axis=0), np.int32(EVERY_FOLD), folds)


def _balanced(groups: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Returns each window's fold, keeping each group in one fold.

    The groups with the most anomalous windows go first, each to the fold that has the fewest anomalous windows so far.
    A group without any goes to the fold that has the fewest other windows.
    """
    counts = np.stack([np.bincount(groups, labels), np.bincount(groups, ~labels)], axis=1)
    loads, folds = np.zeros((FOLDS, 2)), np.zeros(len(counts), np.int32)
    for group in np.argsort(-counts[:, 0], kind="stable"):
        folds[group] = fold = loads[:, 0 if counts[group, 0] else 1].argmin()
        loads[fold] += counts[group]
    return folds[groups]
