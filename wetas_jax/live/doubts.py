"""Notices that a series of a stream has a dead channel, or lies far from all training data."""

from collections.abc import Sequence

import numpy as np

from wetas_jax.data.cells.text import listing
from wetas_jax.live.tracks import Track
from wetas_jax.live.troubles import Event, Troubles
from wetas_jax.methods.fast.streaming import Stretch
from wetas_jax.runs import familiarity
from wetas_jax.training.model import Model

_FAR = 2  # A series is unfamiliar once this many windows in a row lie far from all training data.
_EMPTY = 4  # Any channel is dead once it has had no value for this many windows.


def count_empty(track: Track, values: np.ndarray) -> None:
    """Notes for how many rows each channel has had no value, after these next rows."""
    is_known, before = ~np.isnan(values[::-1]), 0 if track.empty is None else track.empty
    track.empty = np.where(is_known.any(0), is_known.argmax(0), before + len(values))


def doubts(model: Model, track: Track, complete: Sequence[Stretch], troubles: Troubles) -> list[Event]:
    """Judges each complete window in turn, and returns the events of the troubles that begin or end."""
    name, events, is_used = track.order.name, list[Event](), np.isfinite(model.scaler.pooled.spread)
    for part in complete:
        points = part.values[:, : len(model.columns)]
        for first in range(0, len(points) - model.window + 1, model.window):
            values, row = points[first : first + model.window], int(part.rows.first[first])
            far = familiarity.far_channels(model, values)
            track.far = track.far + 1 if far else 0
            unfamiliar = f"lies far from all training data in {listing(far)}. Check the units and the sensors."
            events += troubles.note(name, "unfamiliar", unfamiliar * (track.far >= _FAR), row)
            dead = familiarity.dead_channels(model, part.measured.norm, values)
            if track.empty is not None:  # A channel that is often flat is dead only if it has long been empty.
                is_empty = track.empty > max(_EMPTY * model.window, track.count - row - 1)
                dead += [model.columns[one] for one in np.flatnonzero(is_empty & is_used)]
            lacking = f"has had no new value in {listing(dict.fromkeys(dead))} for a window or more."
            events += troubles.note(name, "dead_channel", lacking * bool(dead), row)
    return events
