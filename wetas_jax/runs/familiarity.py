"""Warns of input that is unlike what a model was trained on, and of results that should not be trusted."""

import contextlib
import logging
from collections.abc import Iterator, Sequence

import numpy as np

from wetas_jax.data.cells.text import listing
from wetas_jax.data.series import Series
from wetas_jax.evaluation.reliability import degenerate
from wetas_jax.training.model import Model, Prediction

_LOG = logging.getLogger(__name__)
# A channel is unfamiliar if its median has moved, or its quartiles lie apart, by this many of training's deviations.
# An anomaly is not likely to be that large for that long.
_FAR = 10
_SAMPLE = 20_000  # The most points of a series that are looked at for that.
_DOUBT = "Do not rely on this model: %s"


def warn_if_doubted(model: Model) -> None:
    if model.doubt:
        _LOG.warning(_DOUBT, model.doubt)


@contextlib.contextmanager
def doubt_withheld() -> Iterator[None]:
    """Silences `warn_if_doubted`, for a caller that states the doubt itself afterwards."""

    def _is_shown(record: logging.LogRecord) -> bool:
        return record.msg != _DOUBT

    _LOG.addFilter(_is_shown)
    try:
        yield
    finally:
        _LOG.removeFilter(_is_shown)


def checked(model: Model, prediction: Prediction) -> Prediction:
    """Returns the prediction unchanged, after warning of a doubt about the model or about this result."""
    warn_if_doubted(model)
    warn_of_result(degenerate(prediction.windows, prediction.logits, prediction.marked))
    return prediction


def warn_of_result(reason: str | None) -> None:
    if reason:
        _LOG.warning("Do not rely on this result: %s", reason)


def warn_if_unfamiliar(model: Model, series: Sequence[Series]) -> None:
    """Warns of channels that were constant in training and now vary, and of those far from all training data."""
    warn_if_moved(model, [one.values for one in series])
    warn_if_far(model, [(one.name, len(one), one.values[:: -(-len(one) // _SAMPLE)]) for one in series if len(one)])


def warn_if_moved(model: Model, arrays: Sequence[np.ndarray]) -> None:
    """Warns of channels that were constant in training and vary in the `arrays` [rows, channels]. NaN is ignored."""
    centre, spread = model.scaler.pooled
    silent = np.flatnonzero(np.isinf(spread))
    if moved := [i for i in silent if any(((one[:, i] < centre[i]) | (one[:, i] > centre[i])).any() for one in arrays)]:
        _LOG.warning(
            "These channels vary here, but were constant in training and so are ignored by the model: %s. "
            "To use them, train on data in which they vary.",
            listing([model.columns[index] for index in moved]),
        )


def warn_if_far(model: Model, samples: Sequence[tuple[str, int, np.ndarray]]) -> None:
    """Warns of the first series that lies far from all training data.

    `samples` has each series' name, its length, and an evenly spaced sample of its points.
    """
    scaler, columns = model.scaler, np.array(model.columns)
    for name, values in ((name, values) for name, length, values in samples if length >= 2 * model.window):
        low, median, high = np.percentile(values.astype(np.float64), [25, 50, 75], axis=0)
        far = np.ones(len(columns), bool)
        for centres, spreads in (scaler.pooled, scaler.scales):  # The first alone clears most series.
            if far.any():
                apart = np.maximum(np.abs(median - centres), high - low) > _FAR * spreads.astype(np.float64)
                far &= apart.reshape(-1, len(columns)).all(0)
        if far.any():
            _LOG.warning(
                "%s lies far from all training data in %s, so its segments may mean little. "
                "Check the units and the sensors.",
                name,
                listing(columns[far].tolist()),
            )
            return
