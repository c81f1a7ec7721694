"""Warns of input that is unlike what a model was trained on, and of results that should not be trusted."""

import contextlib
import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from wetas_jax.data.cells.text import listing
from wetas_jax.data.series import Series
from wetas_jax.evaluation.reliability import degenerate
from wetas_jax.methods.fast.norms import Norm
from wetas_jax.methods.fast.references import References
from wetas_jax.training.model import Model, Prediction

_LOG = logging.getLogger(__name__)
# A channel is unfamiliar if its median has moved, or its quartiles lie apart, by this many of training's deviations.
# An anomaly is not likely to be that large for that long.
_FAR = 10
_SAMPLE = 20_000  # The most points of a series that are looked at for that.
_LIVELY = 0.01  # A channel never rests if its slowest changes always have this share of their mean amplitude.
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


def warn_if_unfamiliar(model: Model, series: Sequence[Series]) -> bool:
    """Warns of channels that were constant in training and now vary, of dead ones, and of those far from training.

    It returns whether one is dead or far, since the model then cannot say that all is well.
    """
    warn_if_moved(model, [one.values for one in series])
    samples = [(one.name, len(one), one.values[:: -(-len(one) // _SAMPLE)]) for one in series if len(one)]
    return warn_if_far(model, samples) | warn_if_dead(model, {one.name: one.values for one in series})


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


def warn_if_far(model: Model, samples: Sequence[tuple[str, int, np.ndarray]]) -> bool:
    """Warns of the first series that lies far from all training data, and returns whether there is one.

    `samples` has each series' name, its length, and an evenly spaced sample of its points.
    """
    for name, values in ((name, values) for name, length, values in samples if length >= 2 * model.window):
        if far := far_channels(model, values):
            _LOG.warning(
                "%s lies far from all training data in %s, so its segments may mean little. "
                "Check the units and the sensors.",
                name,
                listing(far),
            )
            return True
    return False


def warn_if_dead(model: Model, ends: Mapping[str, np.ndarray]) -> bool:
    """Warns of the first series in whose last points a channel is dead, and returns whether there is one."""
    if isinstance(scaler := model.scaler, References):
        for name, values in ((name, one[-model.window :]) for name, one in ends.items() if len(one) >= model.window):
            if dead := dead_channels(model, scaler.stored_norm(name) or scaler.shared.norm, values):
                _LOG.warning("%s has no new value in %s at its end. Check the sensors.", name, listing(dead))
                return True
    return False


def far_channels(model: Model, values: np.ndarray) -> list[str]:
    """Returns the channels in which these points lie far from all training data."""
    ordered, far = np.sort(values, axis=0), np.ones(len(model.columns), bool)
    low, median, high = ordered[np.arange(1, 4) * len(values) // 4].astype(np.float64)
    for centres, spreads in (model.scaler.pooled, model.scaler.scales):  # The first alone clears most series.
        if far.any():
            apart = np.maximum(np.abs(median - centres), high - low) > _FAR * spreads.astype(np.float64)
            far &= apart.reshape(-1, len(far)).all(0)
    return [model.columns[index] for index in np.flatnonzero(far)]


def dead_channels(model: Model, norm: Norm, values: np.ndarray) -> list[str]:
    """Returns the channels that keep one value throughout these points, although in normal data they never rest."""
    count = len(model.columns)
    is_lively = norm.low[-1, :count] > _LIVELY * norm.bands[-1, :count]
    is_dead = is_lively & np.isfinite(model.scaler.pooled.spread) & (values == values[0]).all(0)
    return [model.columns[index] for index in np.flatnonzero(is_dead)]
