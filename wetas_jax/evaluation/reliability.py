"""Whether a model can be trusted, judged from the labels of validation instances alone."""

import math
from collections.abc import Sequence

import numpy as np

from wetas_jax.data.instances import Instances
from wetas_jax.evaluation.metrics import overlap

_CHANCE = 0.02  # Three anomalous and five normal instances, all told apart, just pass.
_LEAST_GAIN = 0.25  # Of the way from the floor's instance F1 to 1.
_LEAST_CONTRAST = 2  # Below this, most marks in anomalous instances are false alarms like those in normal ones.
_CAUSES = (
    "Check that the labels match the data's times and series, label more incidents, or add channels that show them."
)


def doubt(valid: Instances, marked: Sequence[np.ndarray], flagged: np.ndarray) -> str | None:
    """Why not to trust the model and what would help, if there is a reason."""
    claims, labels = valid.units(flagged)
    f1, floor = (overlap(one, labels)["f1"] or 0 for one in (claims, np.ones_like(claims)))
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


def _luck(claims: np.ndarray, labels: np.ndarray) -> float:
    """The chance of as many hits from as many claims at random: Fisher's one-sided exact test."""

    def _ways(count: int, chosen: int) -> float:
        return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)

    total, anomalous, claimed = len(labels), int(labels.sum()), int(claims.sum())
    hits = range(int((claims & labels).sum()), min(anomalous, claimed) + 1)
    return sum(
        math.exp(_ways(anomalous, k) + _ways(total - anomalous, claimed - k) - _ways(total, claimed)) for k in hits
    )
