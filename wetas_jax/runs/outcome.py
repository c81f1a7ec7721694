"""Judges a trained model on each split, and collects the content of metrics.json."""

import dataclasses
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from wetas_jax.evaluation import alerts
from wetas_jax.evaluation.metrics import NAMES, evaluate, floor
from wetas_jax.evaluation.reliability import verdict
from wetas_jax.runs import attribution, streaming
from wetas_jax.runs.familiarity import warn_if_doubted, warn_if_unfamiliar
from wetas_jax.training.job import Job
from wetas_jax.training.learner import Inputs, Scored, Scores
from wetas_jax.training.model import Model, Prediction
from wetas_jax.training.settings import AS_TRAINED
from wetas_jax.training.state import State

_SENSITIVITIES = (0.05, 0.1, 0.3, AS_TRAINED, 0.7, 0.9, 0.95)
_ENOUGH_WINDOWS = 5000  # With this many in validation, decoding the training split too is not worth its time.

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


def outcome(job: Job, state: State, settings: dict[str, Any], *, in_full: bool) -> Outcome:
    """Makes the final model, and judges it on each split. Every process must call this together.

    With `in_full`, the outcome covers the training split too, and the attribution to channels is compiled early.
    """
    model, inputs, scores = job.model(state), dict[str, Inputs](), dict[str, Scores]()
    for split in ["train"] * in_full + ["valid"]:
        inputs[split], scores[split] = job.feeds[split].inputs, job.scored(state, split).scores
    if in_full:
        attribution.prepare(model, inputs["valid"])
    if test := job.dataset.splits["test"]:
        warn_if_unfamiliar(model, test)
        inputs["test"] = model.inputs(test)
        scores["test"] = model.scores(inputs["test"])
    predictions = {split: model.decide(scores[split], one.windows) for split, one in inputs.items()}
    metrics = {name: settings[name] for name in ("dataset", "simulated", "method", "preset", "seed")}
    model = judged(model, predictions["valid"], predictions.get("test"))
    metrics |= {
        "reliable": model.doubt is None,
        "doubt": model.doubt,
        "point_labels": bool(settings["reviewed"]) or settings.get("supervision") == "points",
        "unlisted_share": model.decision.get("unlisted_share"),
        "level": model.decision.get("level"),
        "epochs": len(state.history),
        "best_epoch": state.best_epoch,
        "alert_wait_rows": (wait := streaming.wait(model)),
        "valid": None,
        "test": dict.fromkeys(NAMES) | floor(model.learner.windows([])) | dict.fromkeys(alerts.NAMES),
        "trade_off": None,
    }
    metrics |= {
        split: evaluate(*one) | floor(one.windows) | alerts.Truth([one.windows]).figures(one.marked, wait)
        for split, one in predictions.items()
        if split != "train"
    }
    for name, decision in model.learner.alternatives(model.decision).items():
        other, splits = dataclasses.replace(model, decision=decision), [split for split in inputs if split != "train"]
        metrics[name] = {split: evaluate(*other.decide(scores[split], inputs[split].windows)) for split in splits}
    if "train" in inputs:
        train, valid = (Scored(scores[split], inputs[split].windows) for split in ("train", "valid"))
        if advice := model.learner.advice(model.decision, train, valid):
            _LOG.warning("%s", advice)
        metrics["trade_off"] = _trade_off(model, scores, predictions, cross_validated=job.learner.cross_validates)
    return Outcome(model, inputs, scores, predictions, metrics, state.history, job.dataset.footage)


def judged(model: Model, valid: Prediction, test: Prediction | None = None) -> Model:
    """Returns the model with the reason to doubt it, if these predictions give one. It also warns of that reason."""
    warn_if_doubted(model := dataclasses.replace(model, doubt=verdict(valid, test)))
    return model


def _trade_off(
    model: Model, scores: Mapping[str, Scores], as_trained: Mapping[str, Prediction], *, cross_validated: bool
) -> dict | None:
    """Returns the operator's figures at each of _SENSITIVITIES, or None if the method has no sensitivity.

    They come from scores of networks that did not train on those windows, and never from the test split. The training
    split has such scores only if the method is `cross_validated`.
    """
    learner = model.learner
    if not learner.has_sensitivity:
        return None
    with_training = cross_validated and len(as_trained["valid"].windows) < _ENOUGH_WINDOWS
    splits = ["train", "valid"] if with_training else ["valid"]
    truth = alerts.Truth([as_trained[split].windows for split in splits])

    def _point(sensitivity: float) -> dict[str, Any]:
        decision, marked = model.at_sensitivity(sensitivity).marking, []
        for split in splits:
            known = as_trained[split]
            is_known = sensitivity == model.sensitivity
            marked += known.marked if is_known else learner.decide(scores[split], known.windows, decision)[0]
        return {"sensitivity": sensitivity} | truth.figures(marked, streaming.wait(model))

    return {"splits": splits, "points": [_point(sensitivity) for sensitivity in _SENSITIVITIES]}
