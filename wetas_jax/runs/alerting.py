"""Measures how a model's sensitivity trades incidents caught against false alarms."""

from collections.abc import Mapping
from typing import Any

from wetas_jax.evaluation.alerts import Truth
from wetas_jax.runs.streaming import wait
from wetas_jax.training.learner import Scores
from wetas_jax.training.model import Model, Prediction
from wetas_jax.training.settings import AS_TRAINED

SENSITIVITIES = (0.05, 0.1, 0.3, AS_TRAINED, 0.7, 0.9, 0.95)
_ENOUGH_WINDOWS = 5000  # With this many in validation, decoding the training split too is not worth its time.


def trade_off(
    model: Model, scores: Mapping[str, Scores], as_trained: Mapping[str, Prediction], *, cross_validated: bool
) -> dict | None:
    """Returns the operator's figures at each of SENSITIVITIES, or None if the method has no sensitivity.

    They come from scores of networks that did not train on those windows, and never from the test split. The training
    split has such scores only if the method is `cross_validated`.
    """
    learner = model.learner
    if not learner.has_sensitivity:
        return None
    with_training = cross_validated and len(as_trained["valid"].instances) < _ENOUGH_WINDOWS
    splits = ["train", "valid"] if with_training else ["valid"]
    truth = Truth([as_trained[split].instances for split in splits])

    def _point(sensitivity: float) -> dict[str, Any]:
        decision, marked = model.at_sensitivity(sensitivity).marking, []
        for split in splits:
            known = as_trained[split]
            is_known = sensitivity == model.sensitivity
            marked += known.marked if is_known else learner.decide(scores[split], known.instances, decision)[0]
        return {"sensitivity": sensitivity} | truth.figures(marked, wait(model))

    return {"splits": splits, "points": [_point(sensitivity) for sensitivity in SENSITIVITIES]}
