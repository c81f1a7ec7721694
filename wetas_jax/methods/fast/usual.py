"""Reads a segment's usual values off the norm that the networks measured it against."""

import numpy as np

from wetas_jax.explaining.traces import Usual
from wetas_jax.methods.fast.excerpts import Measured

_RESIDUAL = 2  # The index of the seasonal residual among a norm's measures.


def usual(measured: Measured, point: int, values: np.ndarray) -> Usual:
    """`values` are a segment's, in the data's own units. It begins at this `point` of the measured windows."""
    excerpt, norm, baselines = measured
    (place, row), count = divmod(point, excerpt.window), values.shape[1]
    values = values[: excerpt.window - row]  # A stream may not have the next window yet.
    removed = (values - excerpt.values[excerpt.start + point :][: len(values), :count]).mean(0)
    centre, timely = norm.centre[:count] + removed, None
    if norm.season.period > 1:
        course = norm.season.at(baselines.positions[place, None, None] + row + np.arange(len(values)))[0, :count]
        course = course.mean(1) + baselines.levels[place, 1, :count] + removed
        timely = np.stack([values.mean(0), *(course + end[_RESIDUAL, :count] for end in (norm.low, norm.high))])
    return Usual(centre + norm.low[0, :count], centre + norm.high[0, :count], centre, norm.scale[:count], timely)
