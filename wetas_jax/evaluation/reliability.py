"""Whether a model can be trusted, judged from the labels of whole instances alone."""

import math
from collections.abc import Sequence

import numpy as np

from wetas_jax.data.splits.instances import Instances
from wetas_jax.evaluation.metrics import overlap

_CHANCE = 0.02  # Three anomalous and five normal instances, all told apart, just pass.
_LEAST_GAIN = 0.25  # Of the way from the floor's instance F1 to 1.
_LEAST_CONTRAST = 2  # Below this, most marks in anomalous instances are false alarms like those in normal ones.
_WHOLE = 0.95  # A series with more than this share of its points marked counts as marked from end to end.
_FEWEST_WINDOWS = 3  # One anomaly may well fill a series that is shorter.
_CAUSES = (
    "Check that the labels match the data's times and series, label more incidents, or add channels that show them."
)
# A split's instances, each series' logits and marks, and whether each instance is flagged.
Judged = tuple[Instances, Sequence[np.ndarray], Sequence[np.ndarray], np.ndarray]


def doubt(valid: Instances, marked: Sequence[np.ndarray], flagged: np.ndarray) -> str | None:
    """Why the validation labels give no reason to trust the model, and what would help."""
    claims, labels = valid.units(flagged)
    f1, floor = _f1_and_floor(claims, labels)
    found, others = claims[labels].mean(), claims[~labels].mean()
    if valid.incomplete and found < others + _LEAST_GAIN:  # Unlisted anomalies would count against its F1.
        return f"it flags {found:.0%} of the listed validation instances, and {others:.0%} of the others. {_CAUSES}"
    if not valid.incomplete and f1 < floor + _LEAST_GAIN * (1 - floor):
        return f"its validation instance F1 is {f1:.2f}, and flagging every instance gives {floor:.2f}. {_CAUSES}"
    if _luck(claims, labels) > _CHANCE:
        return (
            f"with {labels.sum()} anomalous and {(~labels).sum()} normal validation instances, it could be luck. "
            "Label more incidents, use a shorter --window, or give validation more with --shares."
        )
    marks, counts = np.concatenate(marked), valid.real().sum(1)
    within, outside = (marks[kind.repeat(counts)].mean() for kind in (valid.labels, valid.normal))
    if within <= _LEAST_CONTRAST * outside:
        return (
            f"it marks {outside:.0%} of the points in normal validation instances, and "
            f"{within:.0%} in anomalous ones. Add training data that covers more of what is normal."
        )
    return None


def verdict(valid: Judged, test: Judged | None) -> str | None:
    """The first reason not to trust a model. The test split can only add a doubt, and nothing is fitted to it."""
    splits = {"validation": valid} | ({"test": test} if test else {})
    for name, (instances, logits, marked, _) in splits.items():
        if reason := degenerate(instances, logits, marked, labelled=True):
            return f"in the {name} split, {reason}"
    if (reason := doubt(valid[0], *valid[2:])) or test is None:
        return reason
    claims, labels = test[0].units(test[3])
    if labels.all() or not labels.any():
        return None
    if test[0].incomplete:  # Unlisted anomalies would count against its F1.
        found, others = claims[labels].mean(), claims[~labels].mean()
        fails, figures = (
            found <= others,
            f"it flags {found:.0%} of the listed test instances, and {others:.0%} of the others",
        )
    else:
        f1, floor = _f1_and_floor(claims, labels)
        fails, figures = f1 <= floor, f"its test instance F1 is {f1:.2f}, and flagging every instance gives {floor:.2f}"
    return f"{figures}. Later data differs from what it learnt; train on more of it." if fails else None


def degenerate(
    instances: Instances, logits: Sequence[np.ndarray], marked: Sequence[np.ndarray], *, labelled: bool = False
) -> str | None:
    """Says so if the scores never change, or if a series is marked from end to end.

    If the instances are `labelled`, a series may be marked throughout where none of it is known to be normal.
    """
    normal = np.bincount(instances.owner, instances.normal | (not labelled), len(marked))
    parts = zip(instances.series, normal, marked, strict=True)
    spread = max(map(np.max, logits), default=0) - min(map(np.min, logits), default=0)
    return flat_or_full(len(instances), spread, [(one.name, count, marks.mean()) for one, count, marks in parts])


def flat_or_full(windows: int, spread: float, series: Sequence[tuple[str, int, float]]) -> str | None:
    """Does the work of `degenerate`, from the `spread` of all logits.

    For each series it takes the name, the number of windows that may be normal, and the share of marked points.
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
    """The chance of as many hits from as many claims at random: Fisher's one-sided exact test."""

    def _ways(count: int, chosen: int) -> float:
        return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)

    total, anomalous, claimed = len(labels), int(labels.sum()), int(claims.sum())
    hits = range(int((claims & labels).sum()), min(anomalous, claimed) + 1)
    return sum(
        math.exp(_ways(anomalous, k) + _ways(total - anomalous, claimed - k) - _ways(total, claimed)) for k in hits
    )
