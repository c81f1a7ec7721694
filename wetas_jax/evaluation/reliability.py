"""Judges whether a model can be trusted, from the labels of whole windows alone."""

import math
from collections.abc import Sequence

import numpy as np

from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.metrics import overlap

# A validation result may be luck if random flags would do as well with more than this probability. Three anomalous and
# five normal windows, all told apart, just pass.
_CHANCE = 0.02
# The validation F1 must cover this share of the way from the F1 of flagging everything to 1. With incomplete labels,
# the share of listed windows that are flagged must exceed that of the others by this much.
_LEAST_GAIN = 0.25
# Anomalous windows must be marked more than this many times as densely as normal ones. Otherwise most of their marks
# are false alarms like those in the normal ones.
_LEAST_CONTRAST = 2
_WHOLE = 0.95  # A series with more than this share of its points marked counts as marked from end to end.
_FEWEST_WINDOWS = 3  # A series with fewer windows may well be filled by one true anomaly.
_CAUSES = (
    "Check that the labels match the data's times and series, label more incidents, or add channels that show them."
)
# A split's windows, each series' logits and marks, and whether each window is flagged.
Judged = tuple[Windows, Sequence[np.ndarray], Sequence[np.ndarray], np.ndarray]


def doubt(valid: Windows, marked: Sequence[np.ndarray], flagged: np.ndarray) -> str | None:
    """Returns why the validation split gives no reason to trust the model and what would help, or else None."""
    claims, labels = valid.labelled_scores(flagged)
    f1, floor = _f1_and_floor(claims, labels)
    found, others = claims[labels].mean(), claims[~labels].mean()
    if valid.incomplete and found < others + _LEAST_GAIN:  # Unlisted anomalies would count against its F1.
        return f"it flags {found:.0%} of the listed validation windows, and {others:.0%} of the others. {_CAUSES}"
    if not valid.incomplete and f1 < floor + _LEAST_GAIN * (1 - floor):
        return f"its validation window F1 is {f1:.2f}, and flagging every window gives {floor:.2f}. {_CAUSES}"
    if _luck(claims, labels) > _CHANCE:
        return (
            f"with only {labels.sum()} anomalous and {(~labels).sum()} normal validation windows, its result could be "
            "luck. Label more incidents, use a shorter --window, or enlarge the validation split with --shares."
        )
    marks, counts = np.concatenate(marked), valid.real().sum(1)
    within, outside = (marks[kind.repeat(counts)].mean() for kind in (valid.labels, valid.normal))
    if within <= _LEAST_CONTRAST * outside:
        return (
            f"it marks {outside:.0%} of the points in normal validation windows, and "
            f"{within:.0%} in anomalous ones. Add training data that covers more of what is normal."
        )
    return None


def verdict(valid: Judged, test: Judged | None) -> str | None:
    """Returns the first reason not to trust a model, or None. Nothing is fitted to the test split; it can only warn."""
    splits = {"validation": valid} | ({"test": test} if test else {})
    for name, (windows, logits, marked, _) in splits.items():
        if reason := degenerate(windows, logits, marked, labelled=True):
            return f"in the {name} split, {reason}"
    if (reason := doubt(valid[0], *valid[2:])) or test is None:
        return reason
    claims, labels = test[0].labelled_scores(test[3])
    if labels.all() or not labels.any():
        return None
    if test[0].incomplete:  # Unlisted anomalies would count against its F1.
        found, others = claims[labels].mean(), claims[~labels].mean()
        fails, figures = (
            found <= others,
            f"it flags {found:.0%} of the listed test windows, and {others:.0%} of the others",
        )
    else:
        f1, floor = _f1_and_floor(claims, labels)
        fails, figures = f1 <= floor, f"its test window F1 is {f1:.2f}, and flagging every window gives {floor:.2f}"
    return f"{figures}. The test data differs from the training data. Train on more varied data." if fails else None


def degenerate(
    windows: Windows, logits: Sequence[np.ndarray], marked: Sequence[np.ndarray], *, labelled: bool = False
) -> str | None:
    """Returns a reason for doubt if the scores never change, or if a series is marked from end to end.

    If the windows are `labelled`, a series may be marked throughout where none of it is known to be normal.
    """
    normal = np.bincount(windows.owner, windows.normal | (not labelled), len(marked))
    parts = zip(windows.series, normal, marked, strict=True)
    spread = max(map(np.max, logits), default=0) - min(map(np.min, logits), default=0)
    return flat_or_full(len(windows), spread, [(one.name, count, marks.mean()) for one, count, marks in parts])


def flat_or_full(windows: int, spread: float, series: Sequence[tuple[str, int, float]]) -> str | None:
    """Returns the result of `degenerate` from totals, for callers that do not hold all the scores.

    `spread` is the highest logit less the lowest. `series` has each series' name, the number of its windows that may be
    normal, and the share of its points that are marked.
    """
    if windows >= _FEWEST_WINDOWS and spread < 1e-4:
        return "every point gets the same score. Check that the channels vary, and that they show the incidents."
    for name, count, share in series:
        if count >= _FEWEST_WINDOWS and share > _WHOLE:
            return f"{name} is marked from end to end. Check its units, or train on normal data from it."
    return None


def _f1_and_floor(claims: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    return overlap(claims, labels)["f1"] or 0.0, overlap(np.ones_like(claims), labels)["f1"] or 0.0


def _luck(claims: np.ndarray, labels: np.ndarray) -> float:
    """Returns the chance that as many random flags would have as many hits, by Fisher's one-sided exact test."""

    def _ways(count: int, chosen: int) -> float:
        return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)

    total, anomalous, claimed = len(labels), int(labels.sum()), int(claims.sum())
    hits = range(int((claims & labels).sum()), min(anomalous, claimed) + 1)
    return sum(
        math.exp(_ways(anomalous, k) + _ways(total - anomalous, claimed - k) - _ways(total, claimed)) for k in hits
    )
