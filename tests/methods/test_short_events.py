"""Events that are shorter than a step get their ends from the rows. All data is simulated."""

import dataclasses
import functools

import numpy as np
import pytest
import simulated

from wetas_jax import Segmenter
from wetas_jax.data.series import covered
from wetas_jax.methods.fast import short_events

WINDOW = 905  # A step has 10 rows, and the last one reaches into the next window.


def log(seed, windows):
    """Noise with spikes of 1 to 6 rows, up or down. The first two lie across and just before a window's edge."""
    rng = np.random.default_rng(seed)
    starts = np.arange(4, windows, 3) * WINDOW + rng.integers(WINDOW - 6, size=len(range(4, windows, 3)))
    spikes = np.stack([starts, starts + rng.integers(1, 7, len(starts))], axis=1)
    spikes = np.concatenate([[[WINDOW - 2, WINDOW + 3], [3 * WINDOW - 3, 3 * WINDOW]], spikes])
    values = rng.uniform(-1, 1, (windows * WINDOW, 2)) + rng.normal(size=(windows * WINDOW, 2))
    for start, stop in spikes:
        values[start:stop, rng.integers(2)] += rng.choice([-40, 40])
    return values.astype(np.float32), spikes


@functools.cache
def trained():
    values, spikes = log(0, 120)
    labels = covered(spikes, len(values)).reshape(-1, WINDOW).any(1)
    return Segmenter(**simulated.TINY["fast"]).fit(values.reshape(-1, WINDOW, 2), labels)


def test_spikes_are_found_to_the_row_where_steps_would_triple_them():
    values, spikes = log(1, 40)
    found = trained().segments(values)[["start", "end"]].to_numpy()
    assert found.shape == spikes.shape and np.abs(found - spikes).max() <= 1 and (found == spikes).mean() > 0.9

    earlier, model = Segmenter(), trained()._model
    earlier._model = dataclasses.replace(model, decision={k: v for k, v in model.decision.items() if k != "row_ends"})
    in_steps = earlier.segments(values)[["start", "end"]].to_numpy()
    assert not (in_steps % WINDOW % 10).any() and np.diff(in_steps).sum() > 3 * np.diff(spikes).sum()


@pytest.mark.parametrize("size", [97, 2500])
def test_a_stream_finds_the_same_rows(size):
    values, stream = log(2, 12)[0][:-333], trained().stream()
    values[-2:, 0] += 40
    events = [event for first in range(0, len(values), size) for event in stream.update(values[first : first + size])]
    closed = [[one["start"], one["end"]] for one in events + stream.close() if one["event"] == "close"]
    assert closed == trained().segments(values)[["start", "end"]].to_numpy().tolist() and closed[-1][1] == len(values)


def test_an_extent_is_what_a_walk_from_the_outlying_rows_gives():
    stride, distances = 4, np.random.default_rng(0).normal(-0.4, 0.5, (300, 12))
    for row, (start, stop) in zip(distances, short_events._extents(distances, stride), strict=True):
        if not (outside := [place for place in range(stride, 2 * stride) if row[place] > 0]):
            assert start >= stop
            continue
        first, last = outside[0], outside[-1]
        while first > 0 and row[first - 1] > -0.5:
            first -= 1
        while last < 3 * stride - 1 and row[last + 1] > -0.5:
            last += 1
        assert (start, stop) == (first - stride, last + 1 - stride)
