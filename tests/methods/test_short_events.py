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
    rng, offsets = np.random.default_rng(0), np.arange(-4, 12)
    distances, lengths = rng.normal(-0.6, 0.5, (300, len(offsets), 2)), rng.integers(1, 9, (300, 1))
    extents = short_events._extents(distances, offsets, lengths, 4)
    for rows, (length,), extent in zip(distances, lengths, extents, strict=True):
        at = dict(zip(offsets, rows, strict=True))
        if (peak := max(at[offset].max() for offset in range(length))) <= 0:
            assert extent.tolist() == [0, length]
            continue
        core = [offset for offset in range(length) if at[offset].max() >= peak / 2]
        start, stop = core[0], core[-1] + 1
        while start > -4 and at[start - 1][at[core[0]].argmax()] > -0.5:
            start -= 1
        while stop < length + 4 and at[stop][at[core[-1]].argmax()] > -0.5:
            stop += 1
        assert extent.tolist() == [start, stop]
