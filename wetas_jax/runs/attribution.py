"""Names the channels that drove each segment."""

from collections.abc import Iterator

import numpy as np

from wetas_jax.data.series import runs
from wetas_jax.training.feeding import OnHost
from wetas_jax.training.learner import Inputs
from wetas_jax.training.model import Model, Prediction

# A segment names its strongest channels until they have this share of all that raises its score. Putting those back to
# their usual values then removes it about as often as putting all channels back does.
_COVERED = 0.9
_LEAST_SHARE = 0.05  # It names none that contributes less than this share of what the strongest one does.
_MOST = 12
# A model without `names_cause` names up to this many channels, which each have this share of the strongest one.
_MOST_STRONG = 5
_STRONG = 0.3
_VALUES_AT_ONCE = 1 << 17
_HOST_VALUES = 1 << 21


def prepare(model: Model, inputs: Inputs) -> None:
    """Starts compiling what `contributions` will need."""
    if not isinstance(inputs, OnHost):
        batch = inputs.batch(np.zeros(_batch_size(model), np.int64))
        model.steps.contributions.prepare(model.params, batch, batch.real, model.learner.reference(batch, batch.real))


def contributions(model: Model, inputs: Inputs, prediction: Prediction) -> list[np.ndarray]:
    """Returns how much each channel raises each segment's logits, as [segments, `Scaler.width`] for each series."""
    windows, bounds = inputs.windows, [runs(marked) for marked in prediction.marked]
    marks = windows.per_window(prediction.marked)
    # The marked points come in order, so the number of those before one says which segment it belongs to.
    stops, done = np.cumsum(np.diff(np.concatenate(bounds))), 0
    totals = np.zeros((len(stops), model.scaler.width))
    for indices, own in (_on_host if isinstance(inputs, OnHost) else _on_devices)(model, inputs, marks):
        shares = inputs.by_source(own, indices, marks[indices])
        segments = np.searchsorted(stops, done + np.arange(len(shares)), "right")
        firsts = np.flatnonzero(np.diff(segments, prepend=-1))
        totals[segments[firsts]] += np.add.reduceat(shares, firsts, dtype=np.float64)
        done += len(shares)
    return np.split(totals, np.cumsum([len(one) for one in bounds[:-1]], dtype=np.int64))


def named(model: Model, totals: np.ndarray) -> list[list[int]]:
    """Returns the channels that segments with these contributions [segments, `Scaler.width`] name, strongest first."""
    totals = model.learner.credited(totals, model.scaler, model.decision)
    order = np.argsort(-totals, axis=1, kind="stable")[:, :_MOST]
    strongest = np.take_along_axis(totals, order, 1)
    is_needed = strongest.cumsum(1) - strongest < _COVERED * totals.clip(0).sum(1, keepdims=True)
    is_needed = is_needed if model.names_cause else np.arange(order.shape[1]) < _MOST_STRONG
    least = _LEAST_SHARE if model.names_cause else _STRONG
    counts = (is_needed & (strongest > least * np.abs(strongest[:, :1]))).sum(1).clip(1)
    return [indices[:count] for indices, count in zip(order.tolist(), counts.tolist(), strict=True)]


def _batch_size(model: Model) -> int:
    return int(np.clip(_VALUES_AT_ONCE // (model.window * len(model.columns)), 1, 16))


def _on_host(model: Model, inputs: Inputs, marks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the indices of some windows at a time, with the shares [points, channels] of their marked points."""
    assert isinstance(inputs, OnHost)
    touched, size = np.flatnonzero(marks.any(1)), max(_HOST_VALUES // (model.window * len(model.columns)), 1)
    for indices in (touched[first : first + size] for first in range(0, len(touched), size)):
        yield indices, inputs.contributions(model.steps, model.params, indices, marks[indices])


def _on_devices(model: Model, inputs: Inputs, marks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields what `_on_host` does, from the devices. It prepares each batch while they work on the one before."""
    touched, size = np.flatnonzero(marks.any(1)), _batch_size(model)
    params, pending = model.steps.on_devices(model.params), []
    for indices in (touched[first : first + size] for first in range(0, len(touched), size)):
        batch, wanted = inputs.batch(np.resize(indices, size)), np.zeros((size, model.window), bool)
        wanted[: len(indices)] = marks[indices]
        shares = model.steps.contributions(params, batch, wanted, model.learner.reference(batch, wanted))
        pending.append((indices, shares, wanted))
        yield from ((own, np.asarray(shares)[points]) for own, shares, points in pending[:-1])
        del pending[:-1]
    yield from ((own, np.asarray(shares)[points]) for own, shares, points in pending)
