"""How much of the paper's F1 hangs on the level of the logits, which moves DTW's segments but no pseudo-label."""

import functools

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from wetas_jax.evaluation.metrics import judged, overlap, point_truth
from wetas_jax.methods.paper.learner import PaperLearner
from wetas_jax.runs.outcome import Outcome

_QUANTILES = np.linspace(0.02, 0.98, 25)  # Of the logits; each is tried as the new 0.


def measure(outcome: Outcome) -> dict[str, float] | None:
    """The median logit of the anomalous validation instances, and test F1 once a constant is added to all logits.

    The constant is chosen on validation point labels, so this is a diagnosis and no result. None without them.
    """
    model, truth = outcome.model, dict[str, np.ndarray]()
    for split in ("valid", "test"):
        truth[split] = np.concatenate(point_truth(outcome.inputs[split].instances) or [np.zeros(0, bool)])
        if not truth[split].any():
            return None

    def _f1(split: str, shift: float) -> float:
        scores, instances = outcome.scores[split], outcome.inputs[split].instances
        moved = scores._replace(extra=np.asarray(_segment(model.learner, scores.points[:, 0] + np.float32(shift))))
        marked = judged(instances, model.decide(moved, instances).marked)
        return overlap(np.concatenate(marked), truth[split])["f1"] or 0.0

    logits = outcome.scores["valid"].points[outcome.inputs["valid"].instances.labels]
    shift = max([0.0, *(-np.quantile(logits, _QUANTILES)).tolist()], key=functools.partial(_f1, "valid"))
    return {"median_logit": float(np.median(logits)), "shift": shift, "shifted_f1": _f1("test", shift)}


@functools.partial(jax.jit, static_argnums=0)
def _segment(learner: PaperLearner, logits: Float[Array, "instances time"]) -> Bool[Array, "instances time"]:
    return jax.lax.map(lambda one: learner.segment(one[None])[0], logits)
