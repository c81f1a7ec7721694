"""Judges whether a model will be of use on later data, from its results on data that it did not train on."""

import math
from collections.abc import Sequence

import numpy as np

from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.metrics import Metrics

_CHANCE = 0.05  # A result may be luck if random flags would do as well with more than this probability.
# A useful model has this many times the point F1 of marking everything, or else covers this share of the way to 1.
_LEAST_FACTOR = 2
_LEAST_GAIN = 0.15
_WHOLE = 0.95  # A series with more than this share of its points marked counts as marked from end to end.
_FEWEST_WINDOWS = 3  # A series with fewer windows may well be filled by one true anomaly.
CAUSES = (
    "Check that the labels match the data's times and series, label more incidents, or add channels that show them."
)
CHANGED = "The newest data differs from the rest, and later data may differ again. Train on a longer history."


def shortfall(figures: Metrics) -> str | None:
    """Returns how the figures of `alerts.Truth` fail to beat marking everything clearly, or None if they do beat it."""
    f1, floor = figures["estimated_f1"], figures["estimated_f1_floor"]
    if f1 is None or floor is None or f1 >= min(_LEAST_FACTOR * floor, floor + _LEAST_GAIN * (1 - floor)):
        return None
    return f"its point F1 is about {f1:.2f}, and marking everything gives {floor:.2f}"


def by_luck(windows: Windows, flagged: np.ndarray) -> str | None:
    """Returns why these flags for held-out windows prove nothing, or None if they do."""
    claims, labels = windows.labelled_scores(flagged)
    if labels.sum() < 2:
        return "with only one incident, nothing could check it. Review the segments in the report, and train again."
    if _luck(claims, labels) <= _CHANCE:
        return None
    return (
        f"it flags {claims[labels].sum()} of {labels.sum()} anomalous windows and {claims[~labels].sum()} of "
        f"{(~labels).sum()} others, which could be luck. {CAUSES}"
    )


def degenerate(windows: Windows, logits: Sequence[np.ndarray], marked: Sequence[np.ndarray]) -> str | None:
    """Returns a reason for doubt if the scores never change, or if a series is marked from end to end."""
    parts = zip(windows.series, np.bincount(windows.owner, minlength=len(marked)), marked, strict=True)
    spread = max(map(np.max, logits), default=0) - min(map(np.min, logits), default=0)
    return flat_or_full(len(windows), spread, [(one.name, count, marks.mean()) for one, count, marks in parts])


def flat_or_full(windows: int, spread: float, series: Sequence[tuple[str, int, float]]) -> str | None:
    """Returns the result of `degenerate` from totals, for callers that do not hold all the scores.

    `spread` is the highest logit less the lowest. `series` has each series' name, the number of its windows, and the
    share of its points that are marked.
    """
    if windows >= _FEWEST_WINDOWS and spread < 1e-4:
        return "every point gets the same score. Check that the channels vary, and that they show the incidents."
    for name, count, share in series:
        if count >= _FEWEST_WINDOWS and share > _WHOLE:
            return f"{name} is marked from end to end. Check its units, or train on normal data from it."
    return None


def _luck(claims: np.ndarray, labels: np.ndarray) -> float:
    """Returns the chance that as many random flags would have as many hits, by Fisher's one-sided exact test."""

    def _ways(count: int, chosen: int) -> float:
        return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)

    total, anomalous, claimed = len(labels), int(labels.sum()), int(claims.sum())
    hits = range(int((claims & labels).sum()), min(anomalous, claimed) + 1)
    return sum(
        math.exp(_ways(anomalous, k) + _ways(total - anomalous, claimed - k) - _ways(total, claimed)) for k in hits
    )
