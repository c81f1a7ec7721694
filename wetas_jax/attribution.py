"""Names the channels that drove each segment, by integrated gradients (Sundararajan et al., 2017)."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from wetas_jax.data.series import runs
from wetas_jax.training.feeding import Feed
from wetas_jax.training.learner import Batch
from wetas_jax.training.model import Model, Prediction
from wetas_jax.training.steps import Params, Steps

_PATH = np.array([0.02, 0.08, 0.2, 0.45, 0.8, 1.0], np.float32) ** 1.5  # Denser near the start, where logits rise.
_LEAST_SHARE, _MOST = 0.3, 5  # Named channels: at least this share of the strongest, and at most so many.
_VALUES_AT_ONCE = 1 << 17


def contributions(model: Model, feed: Feed, prediction: Prediction) -> list[np.ndarray]:
    """Per series, [segments, channels]: how much each channel raises a segment's logits.

    The reference is the same instance with its marked points at the median of its other points.
    """
    instances, window = feed.instances, model.window
    bounds = [runs(marked) for marked in prediction.marked]
    totals = [np.zeros((len(one), len(model.columns))) for one in bounds]
    size = int(np.clip(_VALUES_AT_ONCE // (window * len(model.columns)), 1, 16))
    touched = np.flatnonzero(instances.peaks(prediction.marked))
    for first in range(0, len(touched), size):
        indices = touched[first : first + size]
        batch = feed.flat_batch(np.resize(indices, size))
        marks, neutral = np.zeros_like(batch.real), np.zeros_like(batch.x[:, :1])
        for row, index in enumerate(indices):
            start = instances.start[index]
            marks[row, batch.real[row]] = prediction.marked[instances.owner[index]][max(start, 0) : start + window]
            if (rest := batch.real[row] & ~marks[row]).sum() > window / 10:
                neutral[row] = np.median(batch.x[row, rest], axis=0)
        shares = np.asarray(_integrator(model.steps)(model.params, batch, marks, neutral))
        for row, index in enumerate(indices):
            owner, points = instances.owner[index], np.flatnonzero(marks[row])
            segment = np.searchsorted(bounds[owner][:, 0], points + instances.start[index], "right") - 1
            np.add.at(totals[owner], segment, shares[row, points])
    return totals


def strongest(contribution: np.ndarray) -> np.ndarray:
    """The channels to name for one segment, strongest first."""
    order = np.argsort(-contribution, kind="stable")[:_MOST]
    return order[: max(1, int((contribution[order] > _LEAST_SHARE * abs(contribution[order[0]])).sum()))]


@functools.lru_cache(maxsize=8)
def _integrator(steps: Steps) -> Callable:
    def _integrate(params: Params, batch: Batch, marks: Array, neutral: Array) -> Array:
        change = jnp.where(marks[..., None], batch.x - neutral, 0)

        def _marked_logits(x: Array) -> Array:
            return jnp.where(marks, steps.learner.point_logits(steps.network(params), batch._replace(x=x)), 0).sum()

        def _add(total: Array, piece: tuple) -> tuple[Array, None]:
            end, length = piece
            return total + length * jax.grad(_marked_logits)(batch.x - (1 - end + length / 2) * change), None

        return change * jax.lax.scan(_add, jnp.zeros_like(change), (_PATH, np.diff(_PATH, prepend=np.float32(0))))[0]

    return jax.jit(_integrate)
