"""Turns scores into decisions and probabilities."""

import numpy as np
from scipy.special import expit, logit

# The L2 penalty on the slope of `logistic_fit`. Without it, scores that separate the classes would make it infinite.
_RIDGE = 0.5
_NEWTON_STEPS = 12


def best_threshold(scores: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Returns the threshold at which `scores >= threshold` has the highest F1, and that F1.

    It lies midway between two scores, so rounding on another device does not flip a decision.
    """
    order = np.argsort(-scores, kind="stable")
    ranked = scores[order].astype(np.float64)
    following = np.append(ranked[1:], ranked[-1] - 1)
    f1 = 2 * np.cumsum(labels[order]) / (np.arange(1, len(ranked) + 1) + labels.sum())
    best = np.argmax(np.where(ranked > following, f1, -1))
    return float((ranked[best] + following[best]) / 2), float(f1[best])


def logistic_fit(scores: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Returns the slope and offset of a weighted logistic regression. The slope is finite and not negative."""
    inputs, line, ridge = np.stack([scores, np.ones(len(scores))], axis=1), np.zeros(2), np.diag([_RIDGE, 1e-6])
    for _ in range(_NEWTON_STEPS):
        p = expit(inputs @ line)
        curvature = (inputs.T * (weights * p * (1 - p))) @ inputs + ridge
        line -= np.linalg.solve(curvature, inputs.T @ (weights * (p - targets)) + ridge @ line)
    return (
        (float(line[0]), float(line[1])) if line[0] > 0 else (0.0, float(logit(np.average(targets, weights=weights))))
    )


def rank_chance(higher: np.ndarray, lower: np.ndarray) -> float:
    """Returns the chance that a value of `higher` exceeds one of `lower`, which is the AUROC. A tie counts a half."""
    ordered = np.sort(lower)
    return float(
        np.mean(np.searchsorted(ordered, higher, "left") + np.searchsorted(ordered, higher, "right")) / 2 / len(lower)
    )
