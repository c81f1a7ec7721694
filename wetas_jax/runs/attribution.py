"""Names the channels that drove each segment."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wetas_jax.data.series import runs
from wetas_jax.training.learner import Batch, Inputs
from wetas_jax.training.model import Model, Prediction

_LEAST_SHARE, _MOST = 0.3, 5  # Named channels: at least this share of the strongest, and at most so many.
_VALUES_AT_ONCE = 1 << 17


class _Question(NamedTuple):
    indices: np.ndarray
    batch: Batch
    marks: np.ndarray
    neutral: Any


def prepare(model: Model, inputs: Inputs) -> None:
    """Starts compiling what `contributions` will need."""
    batch = inputs.batch(np.zeros(_batch_size(model), np.int64))
    model.steps.contributions.prepare(model.params, batch, batch.real, model.learner.reference(batch, batch.real))


def contributions(model: Model, inputs: Inputs, prediction: Prediction) -> list[np.ndarray]:
    """Per series, [segments, channels]: how much each channel raises a segment's logits."""
    instances, params = inputs.instances, model.steps.on_devices(model.params)
    bounds = [runs(marked) for marked in prediction.marked]
    totals = [np.zeros((len(one), len(model.columns))) for one in bounds]
    questions = _questions(model, inputs, prediction)
    following = next(questions, None)
    while (question := following) is not None:
        pending = model.steps.contributions(params, question.batch, question.marks, question.neutral)
        following, shares = next(questions, None), np.asarray(pending)  # The first while the device works.
        for row, index in enumerate(question.indices):
            owner, points = instances.owner[index], np.flatnonzero(question.marks[row])
            segment = np.searchsorted(bounds[owner][:, 0], points + instances.start[index], "right") - 1
            np.add.at(totals[owner], segment, shares[row, points])
    return totals


def strongest(contribution: np.ndarray) -> np.ndarray:
    """The channels to name for one segment, strongest first."""
    order = np.argsort(-contribution, kind="stable")[:_MOST]
    return order[: max(1, int((contribution[order] > _LEAST_SHARE * abs(contribution[order[0]])).sum()))]


def _batch_size(model: Model) -> int:
    return int(np.clip(_VALUES_AT_ONCE // (model.window * len(model.columns)), 1, 16))


def _questions(model: Model, inputs: Inputs, prediction: Prediction) -> Iterator[_Question]:
    """The marked instances."""
    instances, window = inputs.instances, model.window
    size = _batch_size(model)
    touched = np.flatnonzero(instances.peaks(prediction.marked))
    for first in range(0, len(touched), size):
        indices = touched[first : first + size]
        batch = inputs.batch(np.resize(indices, size))
        marks = np.zeros_like(batch.real)
        for row, index in enumerate(indices):
            start = instances.start[index]
            marks[row, batch.real[row]] = prediction.marked[instances.owner[index]][max(start, 0) : start + window]
        yield _Question(indices, batch, marks, model.learner.reference(batch, marks))
