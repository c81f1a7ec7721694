"""Simulated logs of small plants, each with its own units, channel and kind of fault."""

import functools
import os

import numpy as np
import pandas as pd

from wetas_jax import Segmenter
from wetas_jax.data.series import covered

WINDOW = 60
SEEDS = range(int(os.environ.get("WETAS_TEST_PLANTS", "1")))  # The laws are tested on this many plants.


class Plant:
    """The `fault` is "raised", "stuck", "empty", "absent", "trip" or "unrelated"."""

    def __init__(self, seed, fault="raised"):
        self.seed, self.fault, self.rng = seed, fault, np.random.default_rng([seed, len(fault)])
        self.names, self.unit = ["temp", "power", "flow"], 10 ** self.rng.uniform(-2, 3)
        self.channel, self.length = self.names[self.rng.integers(3)], self.rng.integers(12, 25)
        self.noise, self.size = 0.05 * self.unit, self.rng.uniform(4, 6) * self.unit
        self.words = self.rng.permutation(["auto", "manual", "standby"])

    def log(self, number, faults=3, rows=600):
        """Returns a log, and the spans of its faults."""
        rng, time = np.random.default_rng([self.seed, number]), np.arange(rows)
        starts = ((np.arange(faults) + rng.uniform(0.35, 0.5, faults)) * rows / max(faults, 1)).astype(int)
        spans = np.column_stack([starts, starts + self.length])
        values = np.sin(time[:, None] / [9, 7, 5.3]) + rng.normal(20, 0.05, (rows, 3))
        frame, is_fault = pd.DataFrame(self.unit * values, columns=self.names), covered(spans, rows)
        frame.insert(0, "time", pd.date_range(f"2025-03-{3 + 7 * number:02}", periods=rows, freq="min"))
        if self.fault == "raised":
            frame[self.channel] += self.size * is_fault
        elif self.fault in ("stuck", "empty"):
            frame[self.channel] = frame[self.channel].mask(is_fault)
            frame = frame.ffill() if self.fault == "stuck" else frame
        elif self.fault == "absent":
            frame = frame[~is_fault]
        elif self.fault == "trip":  # A planned stop differs from a trip only by its word.
            is_planned = covered(spans + 65, rows)
            frame[self.channel] -= self.size * (is_fault | is_planned)
            frame["mode"] = np.where(is_planned, self.words[0], self.words[1 + time // 250 % 2])
        else:
            load, other = (np.interp(time, time[::3], rng.uniform(-1, 1, len(time[::3]))) for _ in range(2))
            for name, course in zip(self.names[:2], (load, np.where(is_fault, other, load)), strict=True):
                frame[name] = self.unit * (course + rng.normal(20, 0.02, rows))
        return frame, spans

    def history(self):
        return self.log(0, faults=15, rows=2400)

    @property
    def model(self):
        return _model(self.seed, self.fault)


@functools.cache
def _model(seed, fault):
    return fitted(*Plant(seed, fault).history())


def fitted(frame, spans, window="1h"):
    """Trains on an exact list. The `spans` count the steps of time, whether or not each has a row."""
    times = frame.time.iloc[0] + frame.time.diff().min() * (spans - [0, 1])
    return Segmenter(window=window).fit(frame, pd.DataFrame(times, columns=["start", "end"]))


def require_faults(model, frame, spans, allowed=np.s_[:0]):
    """Asserts that half of each fault is marked and little else, in a stream too, and returns the point F1."""
    found, stream, step = model.segments(frame), model.stream(), frame.time.diff().min()
    events = [one for first in range(0, len(frame), 47) for one in stream.update(frame[first : first + 47])]
    closed = [[one["start"], one["end"]] for one in events + stream.close() if one["event"] == "close"]
    assert closed == found[["start", "end"]].to_numpy().tolist()
    ends = [(pd.to_datetime(found[name]) - frame.time.iloc[0]) // step for name in ("start_time", "end_time")]
    bounds, length = np.column_stack(ends) + np.array([0, 1]), frame.index[-1] + 1
    marked, truth, excused = covered(bounds, length), covered(spans, length), covered(spans + np.array([-3, 3]), length)
    excused[allowed] = True
    assert min(marked[start:stop].mean() for start, stop in spans) >= 0.5, (bounds, spans)
    assert marked[~excused].mean() <= 0.02 and len(bounds) <= len(spans) + 2, (bounds, spans)
    return 2 * (marked & truth).sum() / (marked.sum() + truth.sum())
