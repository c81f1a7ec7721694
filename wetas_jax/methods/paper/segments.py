"""Joins the segmentations of single windows into that of their series."""

import numpy as np


def gate(marked: np.ndarray, flagged: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Keeps the segmentations [windows, time] of the windows that are flagged as anomalous.

    A pseudo-label begins and ends with 0, so DTW marks neither edge of a window. Where segments come
    that close to a boundary from both sides, they are one anomaly, and the two points between are filled.
    """
    kept = marked & flagged[:, None]
    crossing = kept[:-1, -2] & kept[1:, 1] & (owner[:-1] == owner[1:])
    kept[:-1, -1] |= crossing
    kept[1:, 0] |= crossing
    return kept
