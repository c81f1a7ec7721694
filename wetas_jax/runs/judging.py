"""Judges a model on data that it did not train on, alone and beside the best single threshold."""

import dataclasses
from typing import Any

import numpy as np

from wetas_jax.data.splits.folds import deal
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation import alerts, reliability, rule
from wetas_jax.evaluation.metrics import Metrics
from wetas_jax.runs import streaming
from wetas_jax.training.job import Job
from wetas_jax.training.model import Model, Prediction
from wetas_jax.training.state import State


def held_out_splits(job: Job) -> list[str]:
    """Returns those of "train" and "valid" whose scores come from networks that did not train on them."""
    return ["train"] * job.learner.cross_validates + ["valid"]


def held_out(job: Job, state: State, model: Model) -> Prediction:
    """Returns the model's prediction for the `held_out_splits` together."""
    return joined([model.decide(*job.scored(state, split)) for split in held_out_splits(job)])


def joined(parts: list[Prediction]) -> Prediction:
    if len(parts) == 1:
        return parts[0]
    first, second = parts
    flagged = np.concatenate([first.flagged, second.flagged])
    return Prediction(
        first.windows.joined(second.windows), first.logits + second.logits, first.marked + second.marked, flagged
    )


def truth_of(model: Model, prediction: Prediction) -> alerts.Truth:
    return alerts.Truth([prediction.windows], model.decision.get("entry_share", alerts.USUAL_SHARE))


def with_doubt(model: Model, valid: Prediction, test: Metrics | None = None) -> Model:
    """Returns the model with the first reason not to trust it, if there is one.

    `valid` is its own `held_out` prediction. `test` has the figures on later data, of a model that was trained like it.
    """
    if poor := reliability.shortfall(truth_of(model, valid).figures(valid.marked, 0)):
        doubt = f"on held-out parts of its training data, {poor}. {reliability.CAUSES}"
    elif test and (poor := reliability.shortfall(test)):
        doubt = f"in the test split, {poor}. {reliability.CHANGED}"
    else:
        return dataclasses.replace(model, doubt=reliability.by_luck(valid.windows, valid.flagged))
    return dataclasses.replace(model, doubt=doubt)


def rival(job: Job, model: Model, judged: Prediction, *, is_test: bool) -> dict[str, Any]:
    """Returns the best single threshold in words, and its figures on the windows of the model's `judged` prediction.

    The threshold is fitted to the model's own labels, and never to the points that it is judged on.
    """
    train, windows = job.windows["train"], judged.windows
    taught = train.joined(job.windows["valid"]) if is_test or job.learner.cross_validates else train
    by_points = getattr(job.config, "supervision", None) == "points"
    if is_test or not job.learner.cross_validates:
        (best,) = rule.fit(taught, by_points=by_points)
        marked = [best.logits(one.values) > 0 for one in windows.series]
    else:
        best, marked = cross_validated(windows, by_points=by_points)
    description = best.described(model.columns, model.reading.offsets.get(model.columns[best.channel], 0))
    return {"description": description} | truth_of(model, judged).figures(marked, streaming.wait(model))


def cross_validated(windows: Windows, *, by_points: bool) -> tuple[rule.Rule, list[np.ndarray]]:
    """Returns the best single threshold, and the marks that each fold gets from one that is fitted to the others."""
    folds = deal(windows, by_series=False)
    rules = [*rule.fit(windows, by_points=by_points, folds=folds), *rule.fit(windows, by_points=by_points)]
    by_fold = [windows.per_window([own.logits(one.values) > 0 for one in windows.series]) for own in rules]
    return rules[-1], windows.per_series(np.choose(folds[:, None], by_fold))
