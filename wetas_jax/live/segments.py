"""Finds the segments of one series in its latest windows, and says which of them no later row can change.

A window is *settled* once no later row can change which of its points are marked. The windows after the settled ones
are the *outlook*, and their segments are provisional.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from wetas_jax.data.series import runs
from wetas_jax.live.rows import Rows
from wetas_jax.methods.fast import short_events
from wetas_jax.methods.fast.excerpts import Measured, blank
from wetas_jax.methods.fast.learner import FastLearner
from wetas_jax.methods.fast.marking import Context
from wetas_jax.methods.fast.references import References
from wetas_jax.methods.fast.steps import Grid
from wetas_jax.runs import attribution
from wetas_jax.runs.segment_table import LAST_POINTS
from wetas_jax.training.learner import Inputs, Scores
from wetas_jax.training.model import Model, Prediction


class Windows(NamedTuple):
    """Consecutive windows of one series, without a gap."""

    measured: Measured
    point: int  # The index, within the series, of the first window's first point.
    rows: Rows  # The row numbers and the times of the windows' points, without their values.
    logits: np.ndarray  # [windows, members, steps]. It is empty until the windows have been scored.

    @property
    def size(self) -> int:
        return self.measured.excerpt.size

    @property
    def stop(self) -> int:
        """The index, within the series, of the point after the last window."""
        return self.point + self.rows.size

    def take(self, first: int, stop: int) -> Self:
        window = self.measured.excerpt.window
        rows = self.rows.take(np.s_[first * window : stop * window])
        return type(self)(self.measured.take(first, stop), self.point + first * window, rows, self.logits[first:stop])

    def copy(self) -> Self:
        """Returns a copy, which does not keep alive the larger arrays that these windows may be views of."""
        return type(self)(self.measured.copy(), self.point, self.rows.copy(), self.logits.copy())


class Segment(NamedTuple):
    start: int  # `start` and `stop` count the series' points, which differ from its rows after resampling.
    stop: int
    first_row: int
    stop_row: int
    start_clock: float
    end_clock: float
    peak: float
    contributions: np.ndarray | None  # [channels]: what each channel adds. It is None unless it was asked for.
    follows_gap: bool  # Whether it begins at the first point after a gap, and so continues nothing.
    ongoing: bool = False  # Whether it reaches the end of the data so far.

    def meets(self, other: Self) -> bool:
        return self.stop == other.start and not other.follows_gap

    def joined(self, other: Self) -> Self:
        known = [one.contributions for one in (self, other) if one.contributions is not None]
        ends: dict[str, Any] = {"stop": other.stop, "stop_row": other.stop_row, "end_clock": other.end_clock}
        return self._replace(**ends, peak=max(self.peak, other.peak), contributions=np.sum(known, 0) if known else None)


class Marked(NamedTuple):
    """Windows with a logit and a mark for each of their points."""

    windows: Windows
    logits: np.ndarray
    marks: np.ndarray

    @property
    def size(self) -> int:
        return self.windows.size

    def take(self, first: int, stop: int) -> Self:
        window = self.windows.measured.excerpt.window
        points = np.s_[first * window : stop * window]
        return type(self)(self.windows.take(first, stop), self.logits[points], self.marks[points])


_Part = TypeVar("_Part", Windows, Marked)


class Segments:
    def __init__(self, model: Model) -> None:
        self._model = model
        # The complete windows that are kept. The first `_context` of them are settled, and serve only as context.
        self._scored: list[Windows] = []
        self._context = 0
        self._growing: Segment | None = None  # The settled part of a segment that may go on.
        self.frontier = 0  # The points before this one have their final scores.

    def update(
        self, complete: Sequence[Windows], previews: Sequence[Windows], *, is_end: bool
    ) -> tuple[list[Segment], list[Marked], "Outlook"]:
        """Returns the segments that are final now, the windows that have just settled, and the outlook.

        `previews` are the windows that are still filling. The outlook is decoded as if the series ended with them.
        """
        if complete:
            self.frontier = complete[-1].stop
        scored = [*self._scored, *complete]
        marked, final, reach = self._decoded([*scored, *previews]), sum(one.size for one in scored), self._reach()
        firsts = itertools.accumulate((one.size for one in marked), initial=0)
        gaps = [first for first, one in zip(firsts, marked, strict=False) if one.windows.measured.excerpt.is_first]
        last_gap = max(gaps, default=0)
        settled = final if is_end else max(final - reach, min(last_gap, final), self._context)
        done = _between(marked, self._context, settled)
        found = _segments(self._model, done, self._growing, attributed=True, is_last=is_end)
        may_go_on = (
            not is_end and settled != last_gap and found and (not done or found[-1].stop == done[-1].windows.stop)
        )
        self._growing = found.pop() if may_go_on else None
        dropped = settled if is_end else max(settled - reach, 0)
        if complete or dropped:
            self._scored = [one.copy() for one in _between(scored, dropped, final)]
        self._context = settled - dropped
        return found, done, Outlook(self._model, _between(marked, settled, math.inf), self._growing)

    def _reach(self) -> int:
        """Returns how many windows on each side can change a window's marks.

        DTW reaches one window, and moving the segments' ends may reach further.
        """
        decision, grid = self._model.decision, Grid(self._model.window)
        moved = max(abs(round(decision[name])) for name in ("trim_start", "trim_end"))
        if decision.get("row_ends") and grid.stride > 1:  # A short segment may reach one step further.
            moved += short_events.LONGEST + 1
        return 1 + math.ceil(moved / grid.steps)

    def _decoded(self, parts: Sequence[Windows]) -> list[Marked]:
        if not parts:
            return []
        lengths = [one.rows.size for one in parts]
        firsts = [i for i, one in enumerate(parts) if not i or one.measured.excerpt.is_first]
        instances = blank(np.add.reduceat(lengths, firsts).tolist(), self._model.window)
        context = Context(short_events.Sources.of([one.measured for one in parts]))
        scores = Scores(np.concatenate([one.logits for one in parts]), None, None, context)
        found = self._model.decide(scores, instances)
        logits, marks = (np.split(np.concatenate(one), np.cumsum(lengths)[:-1]) for one in (found.logits, found.marked))
        return list(map(Marked, parts, logits, marks))


class Outlook(NamedTuple):
    """The part of a series that later rows may still change."""

    model: Model
    windows: Sequence[Marked]
    growing: Segment | None

    @property
    def end(self) -> int:
        """The number of points that have a score."""
        return self.windows[-1].windows.stop if self.windows else 0

    def segments(self, *, attributed: bool) -> list[Segment]:
        return _segments(self.model, self.windows, self.growing, attributed=attributed, is_last=True)


def inputs_of(model: Model, parts: Sequence[Windows]) -> Inputs:
    """Returns the model's inputs for these windows. Each part counts as a series of its own."""
    learner, instances = model.learner, blank([one.rows.size for one in parts], model.window)
    assert isinstance(learner, FastLearner) and isinstance(model.scaler, References)
    return learner.measured_inputs(instances, [one.measured for one in parts], model.scaler.shared)


def _between(parts: Sequence[_Part], first: int, stop: float) -> list[_Part]:
    """Returns the windows from `first` to `stop`, where windows are numbered through all the parts."""
    taken = []
    for part, start in zip(parts, itertools.accumulate((one.size for one in parts), initial=0), strict=False):
        low, high = max(first - start, 0), int(min(stop - start, part.size))
        if low < high:
            taken.append(part if high - low == part.size else part.take(low, high))
    return taken


def _segments(
    model: Model, parts: Sequence[Marked], before: Segment | None, *, attributed: bool, is_last: bool
) -> list[Segment]:
    """Returns the runs of marked points in consecutive windows. The first run may continue the segment `before` them.

    `is_last` says that the data so far ends with these windows.
    """
    found, touched = [before] if before else [], [one for one in parts if one.marks.any()]
    drivers = itertools.chain(*_contributions(model, touched)) if attributed and touched else itertools.repeat(None)
    for (measured, point, rows, _), logits, marks in touched:
        for start, stop in runs(marks).tolist():
            segment = Segment(
                start=point + start,
                stop=point + stop,
                first_row=int(rows.first[start]),
                stop_row=int(rows.stop[stop - 1]),
                start_clock=float(rows.clock[start]),
                end_clock=float(rows.clock[stop - 1]),
                peak=float(logits[start:stop].max()),
                contributions=next(drivers),
                follows_gap=measured.excerpt.is_first and not start,
            )
            found.append(found.pop().joined(segment) if found and found[-1].meets(segment) else segment)
    if is_last and found and parts:
        last = parts[-1].windows
        earliest = max(last.stop - LAST_POINTS, last.point if last.measured.excerpt.is_first else 0)
        found[-1] = found[-1]._replace(ongoing=found[-1].stop > earliest)
    return found


def _contributions(model: Model, parts: Sequence[Marked]) -> list[np.ndarray]:
    inputs = inputs_of(model, [one.windows for one in parts])
    logits, marks = [one.logits for one in parts], [one.marks for one in parts]
    return attribution.contributions(model, inputs, Prediction(inputs.instances, logits, marks, np.empty(0, bool)))
