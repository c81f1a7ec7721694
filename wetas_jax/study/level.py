"""Measures how much the paper's F1 depends on a constant offset of the point logits.

Such an offset moves the segments that DTW finds, but changes no pseudo-label.
"""

import functools

import numpy as np

from wetas_jax.evaluation.metrics import judged, overlap, point_truth
from wetas_jax.runs.outcome import Outcome

_QUANTILES = np.linspace(0.02, 0.98, 25)  # Each of these quantiles of the logits is tried as the level, in place of 0.


def measure(outcome: Outcome) -> dict[str, float] | None:
    """Returns the median logit in anomalous validation instances, the best shift of all logits, and its test F1.

    The shift is chosen on validation point labels, which the method may not use, so the F1 is a diagnosis and not a
    result. Returns None unless both splits have points that are labelled anomalous.
    """
    model, truth = outcome.model, dict[str, np.ndarray]()
    for split in ("valid", "test"):
        truth[split] = np.concatenate(point_truth(outcome.inputs[split].instances) or [np.zeros(0, bool)])
        if not truth[split].any():
            return None

    def _f1(split: str, shift: float) -> float:
        scores, instances = outcome.scores[split], outcome.inputs[split].instances
        marked = judged(instances, model.learner.decide(scores, instances, model.decision | {"level": -shift})[0])
        return overlap(np.concatenate(marked), truth[split])["f1"] or 0.0

    logits = outcome.scores["valid"].points[outcome.inputs["valid"].instances.labels]
    shift = max([0.0, *(-np.quantile(logits, _QUANTILES)).tolist()], key=functools.partial(_f1, "valid"))
    return {"median_logit": float(np.median(logits)), "shift": shift, "shifted_f1": _f1("test", shift)}
