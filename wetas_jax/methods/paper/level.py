"""Fits the level, which is the logit above which DTW counts a point as anomalous, to the labels of whole windows.

The paper uses 0. Its losses do not tie the logits to that value, so they can all end far above it or far below it.
"""

from collections.abc import Sequence

import numpy as np

from wetas_jax.training.learner import Scored

_CANDIDATES = 500
# Normal points may pass a level this many times as often in anomalous windows as in normal ones, without being
# counted towards the number of anomalous points. Most points are normal, so a slight difference would swamp that count.
_TOLERANCE = 1.25
_GOOD_ENOUGH = 0.9  # The paper's level is kept if it reaches this share of the best level's estimated F1.


def fit_level(splits: Sequence[Scored]) -> float:
    """Returns the level with the highest estimated point F1, or 0 if that is nearly as good.

    The normal points of an anomalous window are taken to pass a level as often as those of a normal window.
    Whatever passes it beyond that rate counts as a hit, and the most hits at any level stand for all anomalous points.
    """
    anomalous, normal = (np.sort(np.concatenate(kind)) for kind in zip(*map(_logits_by_label, splits), strict=True))
    distinct = np.unique(anomalous).astype(np.float64)
    if len(distinct) < 2:
        return 0.0
    # Anomalies can be rare, so the candidates lie closer together among the highest logits. Each lies midway
    # between two logits, so that rounding on another device does not flip a point.
    ranks = np.unique(np.geomspace(1, len(distinct) - 1, _CANDIDATES).round().astype(np.int64))
    levels = np.append(0.0, (distinct[-ranks] + distinct[-ranks - 1]) / 2)
    marked, false_alarms = (1 - np.searchsorted(one, levels) / len(one) for one in (anomalous, normal))
    if (truly_anomalous := (marked - _TOLERANCE * false_alarms).max()) <= 0:
        return 0.0
    f1 = 2 * (marked - false_alarms) / (marked + truly_anomalous)
    return 0.0 if f1[0] >= _GOOD_ENOUGH * f1.max() else float(levels[f1.argmax()])


def _logits_by_label(split: Scored) -> tuple[np.ndarray, np.ndarray]:
    """Returns the logits of the anomalous windows and those of the normal windows, without the padding."""
    logits, windows = split.scores.points[:, 0], split.windows
    real = windows.real()
    return logits[real & windows.labels[:, None]], logits[real & windows.normal[:, None]]
