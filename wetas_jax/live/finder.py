"""The core that streams and long files share: from the rows of a series, in time order, to its segments.

A window is *settled* once no later row can change which of its points are marked. The windows after the settled ones
are the *outlook*, and their segments are provisional.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from wetas_jax.data.series import recording_of, runs
from wetas_jax.data.time.points import Progress, Recipe, longest_step, to_points
from wetas_jax.data.time.rows import Calendar, Rows
from wetas_jax.explaining.traces import Trace
from wetas_jax.methods.fast.streaming import Marked, Stretch, Windowing, decoded, inputs_of, reach
from wetas_jax.methods.fast.usual import usual
from wetas_jax.runs import attribution
from wetas_jax.runs.segment_table import LAST_POINTS, Found
from wetas_jax.training.model import Model, Prediction

_Part = TypeVar("_Part", Stretch, Marked)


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
    trace: Trace | None = None  # It is None unless the contributions were asked for.

    @property
    def explanation(self) -> dict[str, Any]:
        return {"contributions": self.contributions, "trace": self.trace}

    def meets(self, other: Self) -> bool:
        return self.stop == other.start and not other.follows_gap

    def found(self, series: str) -> Found:
        """Returns the segment as a line of a table, whose times are still those of the clock."""
        assert self.contributions is not None
        place = self.first_row, self.stop_row, self.peak, self.start_clock, self.end_clock
        return Found(series, *place, self.contributions, self.ongoing, self.trace)

    def joined(self, other: Self) -> Self:
        known = [one.contributions for one in (self, other) if one.contributions is not None]
        ends: dict[str, Any] = {"stop": other.stop, "stop_row": other.stop_row, "end_clock": other.end_clock}
        return self._replace(**ends, peak=max(self.peak, other.peak), contributions=np.sum(known, 0) if known else None)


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


@dataclasses.dataclass
class Settling:
    """Finds the segments of one series in its latest windows, and says which of them no later row can change."""

    scored: list[Stretch] = dataclasses.field(default_factory=list)  # The complete windows that are kept.
    context: int = 0  # This many first ones are settled, and serve only as context.
    growing: Segment | None = None  # The settled part of a segment that may go on.
    frontier: int = 0  # The points before this one have their final scores.

    def update(
        self, model: Model, complete: Sequence[Stretch], previews: Sequence[Stretch], *, is_end: bool
    ) -> tuple[list[Segment], list[Marked], Outlook]:
        """Returns the segments that are final now, the windows that have just settled, and the outlook.

        `previews` are the windows that are still filling. The outlook is decoded as if the series ended with them.
        """
        if complete:
            self.frontier = complete[-1].stop
        scored = [*self.scored, *complete]
        marked, final, margin = decoded(model, [*scored, *previews]), sum(one.size for one in scored), reach(model)
        firsts = itertools.accumulate((one.size for one in marked), initial=0)
        gaps = [first for first, one in zip(firsts, marked, strict=False) if one.windows.is_first]
        last_gap = max(gaps, default=0)
        settled = final if is_end else max(final - margin, min(last_gap, final), self.context)
        done = _between(marked, self.context, settled)
        found = _segments(model, done, self.growing, attributed=True, is_last=is_end)
        may_go_on = (
            not is_end and settled != last_gap and found and (not done or found[-1].stop == done[-1].windows.stop)
        )
        self.growing = found.pop() if may_go_on else None
        dropped = settled if is_end else max(settled - margin, 0)
        if complete or dropped:
            self.scored = [one.copy() for one in _between(scored, dropped, final)]
        self.context = settled - dropped
        return found, done, Outlook(model, _between(marked, settled, math.inf), self.growing)


@dataclasses.dataclass
class Finder:
    """A bounded memory of one series. The windows from `advance` go through `scored`, and then to its `settling`."""

    progress: Progress
    windowing: Windowing
    settling: Settling

    @classmethod
    def begun(cls, model: Model, name: str, calendar: Calendar, known_as: str | None = None) -> Self:
        """`known_as` names the training series whose norm applies."""
        windowing = Windowing.begun(model, known_as or recording_of(name), dated=calendar.dated)
        return cls(Progress(name, calendar), windowing, Settling())

    def advance(self, model: Model, recipe: Recipe, rows: Rows | None, *, is_end: bool) -> list[Stretch]:
        """Takes the next rows, and returns the windows that are complete and have a norm."""
        # The rows get an ignored channel's value from training, so that nothing waits for its first reading.
        self.progress, points = to_points(recipe, self.progress, _held(model, rows), is_end=is_end)
        longest = longest_step(self.progress, model.window)
        return self.windowing.advance(model, points, longest, self.progress.calendar, is_end=is_end)

    def preview(self, model: Model) -> list[Stretch]:
        return self.windowing.preview(model, self.progress.calendar)


def _held(model: Model, rows: Rows | None) -> Rows | None:
    centre, spread = model.scaler.pooled
    if rows is None or not (ignored := np.isinf(spread)).any():
        return rows
    return rows._replace(values=np.where(ignored, centre, rows.values).astype(rows.values.dtype))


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
    for windows, logits, marks in touched:
        point, rows = windows.point, windows.rows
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
                follows_gap=windows.is_first and not start,
            )
            segment = found.pop().joined(segment) if found and found[-1].meets(segment) else segment
            if attributed:
                values = windows.values[start:stop, : len(model.columns)]
                begun = segment.trace and segment.trace.extended(values)
                segment = segment._replace(trace=begun or Trace.of(usual(windows.measured, start, values), values))
            found.append(segment)
    if is_last and found and parts:
        last = parts[-1].windows
        earliest = max(last.stop - LAST_POINTS, last.point if last.is_first else 0)
        found[-1] = found[-1]._replace(ongoing=found[-1].stop > earliest)
    return found


def _contributions(model: Model, parts: Sequence[Marked]) -> list[np.ndarray]:
    inputs = inputs_of(model, [one.windows for one in parts])
    logits, marks = [one.logits for one in parts], [one.marks for one in parts]
    return attribution.contributions(model, inputs, Prediction(inputs.windows, logits, marks, np.empty(0, bool)))
