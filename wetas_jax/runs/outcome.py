"""What a trained model makes of each split."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from wetas_jax.evaluation.metrics import NAMES, evaluate, floor
from wetas_jax.evaluation.reliability import doubt
from wetas_jax.runs.familiarity import warn_if_unfamiliar
from wetas_jax.training.job import Job
from wetas_jax.training.learner import Inputs, Scores
from wetas_jax.training.model import Model, Prediction
from wetas_jax.training.state import State

_LOG = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """A finished run. Its dictionaries hold the validation split, and the others if they exist and were asked for."""

    model: Model
    inputs: dict[str, Inputs]
    scores: dict[str, Scores]
    predictions: dict[str, Prediction]
    metrics: dict[str, Any]
    history: list[dict[str, Any]]
    footage: Path | None


def outcome(job: Job, model: Model, state: State, settings: dict[str, Any], inputs: dict[str, Inputs]) -> Outcome:
    """Every process must call this together."""
    if test := job.dataset.splits["test"]:
        warn_if_unfamiliar(model, test)
    scores = {split: model.scores(one) for split, one in inputs.items()}
    predictions = {split: model.decide(scores[split], one.instances) for split, one in inputs.items()}
    metrics = {name: settings[name] for name in ("dataset", "simulated", "method", "preset", "seed")}
    reason = doubt(job.instances["valid"], predictions["valid"].marked, predictions["valid"].flagged)
    if reason:
        _LOG.warning("Do not rely on this model: %s", reason)
    metrics |= {
        "reliable": reason is None,
        "doubt": reason,
        "point_labels": bool(settings["reviewed"]) or settings.get("supervision") == "points",
        "unlisted_share": model.decision.get("unlisted_share"),
        "epochs": len(state.history),
        "best_epoch": state.best_epoch,
        "valid": None,
        "test": dict.fromkeys(NAMES) | floor(model.learner.instances([])),
    }
    metrics |= {split: evaluate(*one) | floor(one.instances) for split, one in predictions.items() if split != "train"}
    return Outcome(model, inputs, scores, predictions, metrics, state.history, job.dataset.footage)


def inputs_of(job: Job, model: Model, *, with_training: bool) -> dict[str, Inputs]:
    """Where a method has networks that did not see a training instance, those score it."""
    inputs = {"train": model.learner.inputs(job.instances["train"], model.scaler, "train")} if with_training else {}
    return inputs | {split: model.inputs(part) for split in ("valid", "test") if (part := job.dataset.splits[split])}
