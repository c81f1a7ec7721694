"""Chooses tau*, the instance threshold."""

import numpy as np


def best_threshold(scores: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """The threshold at which `scores >= threshold` has the highest F1, and that F1.

    It lies midway between two scores, so rounding on another device does not flip a decision.
    """
    order = np.argsort(-scores, kind="stable")
    ranked = scores[order].astype(np.float64)
    following = np.append(ranked[1:], ranked[-1] - 1)
    f1 = 2 * np.cumsum(labels[order]) / (np.arange(1, len(ranked) + 1) + labels.sum())
    best = np.argmax(np.where(ranked > following, f1, -1))
    return float((ranked[best] + following[best]) / 2), float(f1[best])
