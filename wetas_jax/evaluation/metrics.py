"""The figures of metrics.json. Nothing is point-adjusted."""

from collections.abc import Sequence

import numpy as np

from wetas_jax.data.series import Standing, runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.thresholds import best_threshold, rank_chance

NAMES = (
    "f1",
    "iou",
    "precision",
    "recall",
    "instance_f1",
    "auroc",
    "auprc",
    "event_f1",
    "f1_best_oracle",
    "iou_best_oracle",
)
Metrics = dict[str, float | None]


def overlap(predicted: np.ndarray, truth: np.ndarray) -> Metrics:
    """Returns the F1, IoU, precision and recall of two boolean arrays. All are None if there is no true anomaly."""
    hits, claimed, actual = int((predicted & truth).sum()), int(predicted.sum()), int(truth.sum())
    if not actual:
        return dict.fromkeys(("f1", "iou", "precision", "recall"))
    return {
        "f1": 2 * hits / (claimed + actual),
        "iou": hits / (claimed + actual - hits),
        "precision": hits / claimed if claimed else 0.0,
        "recall": hits / actual,
    }


def event_f1(predicted: Sequence[np.ndarray], truth: Sequence[np.ndarray]) -> float | None:
    """Returns the F1 over segments, where a predicted and a true segment match if their IoU exceeds one half.

    Above one half a segment can match only one other, so long or scattered predictions gain nothing.
    """
    matches = total = actual = 0
    for marked, labels in zip(predicted, truth, strict=True):
        claims, events = runs(marked), runs(labels)
        total, actual = total + len(claims) + len(events), actual + len(events)
        for start, stop in events:
            near = claims[np.searchsorted(claims[:, 1], start) : np.searchsorted(claims[:, 0], stop)]
            common = np.minimum(near[:, 1], stop) - np.maximum(near[:, 0], start)
            union = np.maximum(near[:, 1], stop) - np.minimum(near[:, 0], start)
            matches += bool((2 * common > union).any())
    return 2 * matches / total if actual else None


def point_truth(windows: Windows) -> list[np.ndarray] | None:
    """Returns each series' labels at its `judged` points, or None unless every series has point labels."""
    truth = [series.point_labels for series in windows.series if series.point_labels is not None]
    return judged(windows, truth) if truth and len(truth) == len(windows.series) else None


def judged(windows: Windows, points: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Takes one array for each series, and keeps the points whose label is known and counts in this split."""
    return [
        one if series.standing is None else one[~series.stands(Standing.UNKNOWN, Standing.HELD_OUT, Standing.ROUGH)]
        for series, one in zip(windows.series, points, strict=True)
    ]


def floor(windows: Windows) -> Metrics:
    """Returns the figures of a model that marks every point with the same score, under the keys NAME_floor."""
    figures: Metrics = dict.fromkeys(name for name in NAMES if not name.endswith("_oracle"))
    figures["instance_f1"] = overlap(*windows.labelled_scores(np.ones(len(windows), bool)))["f1"]
    if (truth := point_truth(windows)) is not None:
        labels = np.concatenate(truth)
        figures |= overlap(np.ones_like(labels), labels) | {"event_f1": event_f1(list(map(np.ones_like, truth)), truth)}
        if labels.any() and not labels.all():
            figures |= {"auroc": 0.5, "auprc": float(labels.mean())}
    return {f"{name}_floor": value for name, value in figures.items()}


def evaluate(
    windows: Windows, logits: Sequence[np.ndarray], marked: Sequence[np.ndarray], flagged: np.ndarray
) -> Metrics:
    """Returns the figures in NAMES, from each series' logits and marks, and from each window's flag."""
    metrics: Metrics = dict.fromkeys(NAMES)
    metrics["instance_f1"] = overlap(*windows.labelled_scores(flagged))["f1"]
    if (truth := point_truth(windows)) is None:
        return metrics
    labels, marked = np.concatenate(truth), judged(windows, marked)
    metrics |= overlap(np.concatenate(marked), labels) | {"event_f1": event_f1(marked, truth)}
    if labels.any() and not labels.all():
        scores = np.concatenate(judged(windows, logits))
        metrics["auroc"] = rank_chance(scores[labels], scores[~labels])
        metrics["auprc"] = average_precision(scores, labels)
        # These are the paper's F1-best and IoU-best. They are oracles, since their level is fitted to these labels.
        best = best_threshold(scores, labels)[1]
        metrics |= {"f1_best_oracle": best, "iou_best_oracle": best / (2 - best)}
    return metrics


def average_precision(scores: np.ndarray, labels: np.ndarray) -> float:
    """Returns the mean precision at the anomalous points' scores. scikit-learn's version takes seconds to import."""
    anomalous = np.sort(scores[labels])
    hits, claims = (len(ranked) - np.searchsorted(ranked, anomalous) for ranked in (anomalous, np.sort(scores)))
    return float(np.mean(hits / claims))
