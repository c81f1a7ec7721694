"""Deals the windows into folds. Each network has a replica that never trains on one fold, and scores that fold."""

import numpy as np

from wetas_jax.data.splits.windows import Windows

FOLDS = 3
_LONGEST_RUN = 8  # Neighbouring normal windows resemble each other, so up to this many stay together.


def deal(windows: Windows, *, by_series: bool) -> np.ndarray:
    """Returns each window's fold. `by_series` keeps whole series together, and else runs with one label stay together.

    It falls back on smaller groups until every replica has both classes to train on.
    """
    labels, position = windows.labels, np.arange(len(windows))
    changes = np.diff(2 * windows.owner + labels, prepend=-1) != 0
    neighbours = np.cumsum(changes | (~labels & (position % _LONGEST_RUN == 0))) - 1
    for groups in [windows.owner] * by_series + [neighbours, position]:
        folds = _balanced(groups, labels)
        if all(len(set(folds[kind])) > 1 for kind in (labels, windows.normal)):
            break
    return folds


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
