"""Warns of input that is unlike what a model was trained on, and of results that should not be trusted."""

import logging
from collections.abc import Sequence

import numpy as np

from wetas_jax.data.cells.text import listing
from wetas_jax.data.series import Series
from wetas_jax.evaluation.reliability import degenerate
from wetas_jax.training.model import Model, Prediction

_LOG = logging.getLogger(__name__)
_FAR = 10  # Training deviations, for a channel's median or its quartiles' distance: no anomaly is that large that long.
_SAMPLE = 20_000


def warn_if_doubted(model: Model) -> None:
    if model.doubt:
        _LOG.warning("Do not rely on this model: %s", model.doubt)


def checked(model: Model, prediction: Prediction) -> Prediction:
    """Returns a prediction on new data, after repeating training's doubt and adding any that the result raises."""
    warn_if_doubted(model)
    warn_of_result(degenerate(prediction.instances, prediction.logits, prediction.marked))
    return prediction


def warn_of_result(reason: str | None) -> None:
    if reason:
        _LOG.warning("Do not rely on this result: %s", reason)


def warn_if_unfamiliar(model: Model, series: Sequence[Series]) -> None:
    """One warning for channels that were constant and are no longer, and one for those far from all training data."""
    warn_if_moved(model, [one.values for one in series])
    warn_if_far(model, [(one.name, len(one), one.values[:: -(-len(one) // _SAMPLE)]) for one in series if len(one)])


def warn_if_moved(model: Model, arrays: Sequence[np.ndarray]) -> None:
    """The `arrays` are [rows, channels], and NaN in them is no move."""
    centre, spread = model.scaler.pooled
    silent = np.flatnonzero(np.isinf(spread))
    if moved := [i for i in silent if any(((one[:, i] < centre[i]) | (one[:, i] > centre[i])).any() for one in arrays)]:
        _LOG.warning(
            "Constant in training but not here, and ignored by the model: %s. Train on data in which it moves.",
            listing([model.columns[index] for index in moved]),
        )


def warn_if_far(model: Model, samples: Sequence[tuple[str, int, np.ndarray]]) -> None:
    """For each series it takes the name, the length, and an evenly spaced sample of the points."""
    scaler, columns = model.scaler, np.array(model.columns)
    centres, spreads = np.array([scaler.pooled, *scaler.by_name.values()], np.float64).swapaxes(0, 1)
    for name, values in ((name, values) for name, length, values in samples if length >= 2 * model.window):
        low, median, high = np.percentile(values.astype(np.float64), [25, 50, 75], axis=0)
        if (far := (np.maximum(np.abs(median - centres), high - low) > _FAR * spreads).all(0)).any():
            _LOG.warning(
                "%s lies far from all training data in %s, so its segments may mean little. "
                "Check the units and the sensors.",
                name,
                listing(columns[far].tolist()),
            )
            return
