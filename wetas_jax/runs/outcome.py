"""Measures a trained model on each split, and collects the content of metrics.json."""

import dataclasses
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from wetas_jax.evaluation import alerts
from wetas_jax.evaluation.metrics import NAMES, evaluate, floor
from wetas_jax.runs import attribution, judging, streaming
from wetas_jax.runs.familiarity import warn_if_unfamiliar
from wetas_jax.training.job import Job
from wetas_jax.training.learner import Inputs, Scored, Scores
from wetas_jax.training.model import Model, Prediction
from wetas_jax.training.settings import AS_TRAINED
from wetas_jax.training.state import State

_SENSITIVITIES = (0.05, 0.1, 0.3, AS_TRAINED, 0.7, 0.9, 0.95)
FEW_INCIDENTS = 10  # With fewer than this, a single miss moves the share that is caught by over a tenth.

_LOG = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """A finished run. Its dictionaries hold the validation split, and the others if they exist and are needed."""

    model: Model  # The model that was measured. It has the saved model's doubt.
    inputs: dict[str, Inputs]
    scores: dict[str, Scores]
    predictions: dict[str, Prediction]
    metrics: dict[str, Any]
    history: list[dict[str, Any]]
    footage: Path | None

    def saving(self, model: Model, job: Job, state: State) -> tuple[Model, "Outcome"]:
        """Judges the `model` that `job` trained on all the data, and returns it and this outcome with that verdict."""
        saved = judging.with_doubt(model, judging.held_out(job, state, model), self.metrics["test"])
        verdict = {"reliable": saved.doubt is None, "doubt": saved.doubt, "trained_on_test": True}
        return saved, self._replace(
            model=dataclasses.replace(self.model, doubt=saved.doubt), metrics=self.metrics | verdict
        )


def outcome(job: Job, state: State, model: Model, settings: dict[str, Any], *, in_full: bool) -> Outcome:
    """Measures the job's model on each split. Every process must call this together.

    With `in_full`, the outcome covers the training split too, and has the rival and the trade-off.
    """
    held_out, inputs, scores = judging.held_out_splits(job), dict[str, Inputs](), dict[str, Scores]()
    for split in ("train", "valid") if in_full else held_out:
        inputs[split], scores[split] = job.feeds[split].inputs, job.scored(state, split).scores
    if in_full:
        attribution.prepare(model, inputs["valid"])
    if test := job.dataset.splits["test"]:
        warn_if_unfamiliar(model, test)
        inputs["test"] = model.inputs(test)
        scores["test"] = model.scores(inputs["test"])
    predictions = {split: model.decide(scores[split], one.windows) for split, one in inputs.items()}
    valid, wait = judging.joined([predictions[split] for split in held_out]), streaming.wait(model)
    # Without a test split the validation figures are all that there is, so they count every held-out window.
    judged = {"valid": predictions["valid"], "test": predictions["test"]} if test else {"valid": valid}
    figures = {
        split: evaluate(*one) | floor(one.windows) | judging.truth_of(model, one).figures(one.marked, wait)
        for split, one in judged.items()
    }
    model = judging.with_doubt(model, valid, figures.get("test"))
    metrics = {name: settings[name] for name in ("dataset", "simulated", "method", "preset", "seed")}
    metrics |= {
        "reliable": model.doubt is None,
        "doubt": model.doubt,
        "trained_on_test": False,
        "point_labels": bool(settings["reviewed"]) or settings.get("supervision") == "points",
        "unlisted_share": model.decision.get("unlisted_share"),
        "entry_share": model.decision.get("entry_share"),
        "level": model.decision.get("level"),
        "epochs": len(state.history),
        "best_epoch": state.best_epoch,
        "alert_wait_rows": wait,
        "valid": figures["valid"],
        "test": figures.get("test")
        or dict.fromkeys(NAMES) | floor(model.learner.windows([])) | dict.fromkeys(alerts.NAMES),
        "rule": None,
        "trade_off": None,
        "kinds": (model.precedents.accuracy if model.precedents else None) or None,
    }
    for name, decision in model.learner.alternatives(model.decision).items():
        other, splits = dataclasses.replace(model, decision=decision), [split for split in inputs if split != "train"]
        metrics[name] = {split: evaluate(*other.decide(scores[split], inputs[split].windows)) for split in splits}
    if in_full:
        taught = (Scored(scores[split], inputs[split].windows) for split in ("train", "valid"))
        if advice := model.learner.advice(model.decision, *taught):
            _LOG.warning("%s", advice)
        headline = judged.get("test", valid)
        metrics["rule"] = judging.rival(job, model, headline, is_test=bool(test))
        parts = {split: Scored(scores[split], inputs[split].windows) for split in (["test"] if test else held_out)}
        metrics["trade_off"] = _trade_off(model, parts, headline)
    return Outcome(model, inputs, scores, predictions, metrics, state.history, job.dataset.footage)


def offers_unlisted(outcome: Outcome) -> bool:
    """Whether the run lists further incidents for review: its list is incomplete, or has few entries."""
    count = sum(len(one.windows.bags) for one in outcome.predictions.values())
    return outcome.metrics["unlisted_share"] is not None or count < FEW_INCIDENTS


def _trade_off(model: Model, parts: Mapping[str, Scored], as_trained: Prediction) -> dict | None:
    """Returns the operator's figures on these splits at each of _SENSITIVITIES, or None if the method has none."""
    if not model.learner.has_sensitivity:
        return None
    truth = judging.truth_of(model, as_trained)

    def _point(sensitivity: float) -> dict[str, Any]:
        decision, marked = model.at_sensitivity(sensitivity).marking, as_trained.marked
        if sensitivity != model.sensitivity:
            marked = [one for part in parts.values() for one in model.learner.decide(*part, decision)[0]]
        return {"sensitivity": sensitivity} | truth.figures(marked, streaming.wait(model))

    return {"splits": list(parts), "points": [_point(sensitivity) for sensitivity in _SENSITIVITIES]}
