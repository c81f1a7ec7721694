"""All that streams and long files need of the fast preset: it scores and marks a series a few windows at a time.

`Windowing` turns points into `Stretch`, `scored` gives those their logits, and `decoded` marks their points.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from wetas_jax.data.series import Series
from wetas_jax.data.time.rows import Calendar, Rows, joined
from wetas_jax.methods.fast import short_events
from wetas_jax.methods.fast.evidence import clues
from wetas_jax.methods.fast.evidence.clues import Points
from wetas_jax.methods.fast.evidence.showing import local_clock
from wetas_jax.methods.fast.excerpts import Excerpt, Measured, blank
from wetas_jax.methods.fast.learner import FastLearner
from wetas_jax.methods.fast.marking import Context
from wetas_jax.methods.fast.measuring import Measurer
from wetas_jax.methods.fast.references import References
from wetas_jax.methods.fast.seasons import steady_interval
from wetas_jax.methods.fast.steps import Grid
from wetas_jax.training.feeding import Feed
from wetas_jax.training.learner import Inputs, Scores
from wetas_jax.training.model import Model


class Stretch(NamedTuple):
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

    @property
    def is_first(self) -> bool:
        """Whether the windows begin the series or follow a gap."""
        return self.measured.excerpt.is_first

    @property
    def values(self) -> np.ndarray:
        """The channels as they came. The clues may follow them."""
        excerpt = self.measured.excerpt
        return (excerpt.values if excerpt.raw is None else excerpt.raw)[excerpt.start : excerpt.start + excerpt.length]

    def take(self, first: int, stop: int) -> Self:
        window = self.measured.excerpt.window
        rows = self.rows.take(np.s_[first * window : stop * window])
        return type(self)(self.measured.take(first, stop), self.point + first * window, rows, self.logits[first:stop])

    def copy(self) -> Self:
        """Returns a copy, which does not keep alive the larger arrays that these windows may be views of."""
        return type(self)(self.measured.copy(), self.point, self.rows.copy(), self.logits.copy())


class Marked(NamedTuple):
    """Stretch with a logit and a mark for each of their points."""

    windows: Stretch
    logits: np.ndarray
    marks: np.ndarray

    @property
    def size(self) -> int:
        return self.windows.size

    def take(self, first: int, stop: int) -> Self:
        window = self.windows.measured.excerpt.window
        points = np.s_[first * window : stop * window]
        return type(self)(self.windows.take(first, stop), self.logits[points], self.marks[points])


class Lens(NamedTuple):
    """Turns the points of one series into the channels that the networks read."""

    references: References
    name: str
    calendar: Calendar

    def shown(self, points: Rows, window: int) -> np.ndarray:
        evidence, values = self.references.evidence, points.values
        values, signs = (values[:, :-2], values[:, -2:]) if evidence.needs_signs else (values, None)
        clock = local_clock(self.calendar.times(points.clock)) if evidence.has(clues.Calendar) else None
        return evidence.shown(
            Points(self.references.held(values), signs, clock), window, self.references.level_norm(self.name)
        )


@dataclasses.dataclass
class Cutter:
    """Cuts the points of one series into windows: from the first point, and anew after each gap."""

    window: int
    dated: bool
    kept: Rows | None = None  # The latest points since the last gap.
    origin: int = 0  # The number of the first point in `kept`.
    next: int = 0  # The place in `kept` at which the next window starts.
    interval: float | None = None

    def add(self, lens: Lens, points: Rows | None, longest_step: float, *, is_end: bool = False) -> list[Excerpt]:
        """Returns the windows that no later point can change."""
        excerpts = []
        if points:
            steps = np.diff(points.axis, prepend=self.kept.axis[-1] if self.kept else np.nan)
            gaps = np.flatnonzero(steps > longest_step).tolist()
            for number, (start, stop) in enumerate(itertools.pairwise([0, *gaps, points.size])):
                excerpts += self._finish(lens) if number else []
                if start < stop:
                    self.kept = joined([self.kept, points.take(np.s_[start:stop])])
                    excerpts += self._complete(lens)
        return excerpts + (self._finish(lens) if is_end else [])

    def unfinished(self, lens: Lens) -> list[Excerpt]:
        """Returns the windows that are not complete yet, as they would be if the series ended now."""
        return self._cut(lens, self.kept.size) if self.kept else []

    def _complete(self, lens: Lens) -> list[Excerpt]:
        assert self.kept is not None
        grid, (before, after) = Grid(self.window), lens.references.evidence.rows(self.window)
        excerpts = self._cut(lens, self.kept.size - grid.steps * grid.stride - grid.context - after + 1)
        for excerpt in excerpts:
            # A short last window is mirrored back into the one before, so that is kept with its context.
            following = self.next + excerpt.size * self.window
            dropped = max(following - self.window - 2 * grid.context - before, 0)
            dropped -= dropped % self.window if before else 0  # The evidence counts its steps from a window's start.
            self.kept, self.interval = self.kept.take(np.s_[dropped:]).copy(), excerpt.interval
            self.origin, self.next = self.origin + dropped, following - dropped
        return excerpts

    def _finish(self, lens: Lens) -> list[Excerpt]:
        excerpts = self.unfinished(lens)
        self.origin += self.kept.size if self.kept else 0
        self.kept, self.next, self.interval = None, 0, None
        return excerpts

    def _cut(self, lens: Lens, stop: int) -> list[Excerpt]:
        """Returns a list of one excerpt with the next windows that start before `stop`, or an empty list."""
        assert self.kept is not None
        kept, interval, starts = self.kept, self.interval, np.arange(self.next, stop, self.window)
        if not len(starts):
            return []
        if self.dated and interval is None:
            opening = kept.axis[: 2 * self.window]
            interval = steady_interval(Series("", np.empty((len(opening), 0)), times=pd.Index(opening)))
        shown, raw = lens.shown(kept, self.window), kept.values[:, : len(lens.references.pooled.centre)]
        excerpt = Excerpt(
            values=shown,
            raw=None if shown is kept.values or np.array_equal(shown[:, : raw.shape[1]], raw) else raw,
            start=self.next,
            window=self.window,
            is_first=self.next == 0,
            positions=np.round(kept.clock[starts] / interval).astype(np.int64) if interval else self.origin + starts,
            interval=interval,
        )
        return [excerpt.take(0, excerpt.size)]


@dataclasses.dataclass
class Windowing:
    """Turns the points of one series into windows that have a norm. It remembers a bounded part of the series."""

    cutter: Cutter
    measurer: Measurer
    unmeasured: Rows | None = None  # The rows and times of the points that are in no measured window yet.
    measured: int = 0  # The number of points before those.

    @classmethod
    def begun(cls, model: Model, name: str, *, dated: bool) -> Self:
        """`name` is that of the training series whose norm applies, if there is one."""
        return cls(Cutter(model.window, dated), Measurer.begun(_references(model), name))

    def advance(
        self, model: Model, points: Rows | None, longest_step: float, calendar: Calendar, *, is_end: bool
    ) -> list[Stretch]:
        """Takes the next points, and returns the windows that are complete. A longer step between points is a gap."""
        if points:
            self.unmeasured = joined([self.unmeasured, points._replace(values=np.empty((points.size, 0)))])
        excerpts = self.cutter.add(
            Lens(_references(model), self.measurer.name, calendar), points, longest_step, is_end=is_end
        )
        if windows := self._placed(self.measurer.add(_references(model), excerpts, is_end=is_end)):
            assert self.unmeasured is not None
            self.unmeasured = self.unmeasured.take(np.s_[windows[-1].stop - self.measured :]).copy()
            self.measured = windows[-1].stop
        return windows

    def preview(self, model: Model, calendar: Calendar) -> list[Stretch]:
        """Returns the windows that are still filling. There are none during the warm-up."""
        excerpts = (
            self.cutter.unfinished(Lens(_references(model), self.measurer.name, calendar)) if self.measurer.norm else []
        )
        return self._placed([self.measurer.preview(one) for one in excerpts])

    def take_remark(self) -> str | None:
        """Returns what a user should know about the choice of the series' norm. It says so only once."""
        remark, self.measurer.remark = self.measurer.remark, None
        return remark

    def _placed(self, parts: Sequence[Measured]) -> list[Stretch]:
        windows, first = [], 0
        for one in parts:
            assert self.unmeasured is not None
            rows = self.unmeasured.take(np.s_[first : first + one.excerpt.length])
            windows.append(Stretch(one, self.measured + first, rows, np.empty(0)))
            first += rows.size
        return windows


def scored(model: Model, groups: Sequence[Sequence[Stretch]], batch_size: int | None = None) -> list[list[Stretch]]:
    """Gives the windows of several series their logits, all in one pass."""
    if not (every := [one for group in groups for one in group]):
        return [[] for _ in groups]
    logits = Feed(inputs_of(model, every), model.steps, batch_size=batch_size).scores(model.params).points
    parts = iter(np.split(logits, np.cumsum([one.size for one in every])))
    return [[one._replace(logits=next(parts)) for one in group] for group in groups]


def decoded(model: Model, parts: Sequence[Stretch]) -> list[Marked]:
    """Marks the points of scored windows that follow one another, as if the series had no others."""
    if not parts:
        return []
    lengths = [one.rows.size for one in parts]
    firsts = [i for i, one in enumerate(parts) if not i or one.is_first]
    windows = blank(np.add.reduceat(lengths, firsts).tolist(), model.window)
    context = Context(short_events.Sources.of([one.measured for one in parts]))
    found = model.decide(Scores(np.concatenate([one.logits for one in parts]), None, None, context), windows)
    logits, marks = (np.split(np.concatenate(one), np.cumsum(lengths)[:-1]) for one in (found.logits, found.marked))
    return list(map(Marked, parts, logits, marks))


def reach(model: Model) -> int:
    """Returns how many windows on each side can change a window's marks.

    DTW reaches one window, and joining the segments or moving their ends may reach further.
    """
    decision, grid = model.decision, Grid(model.window)
    moved = max(abs(round(decision[name])) for name in ("trim_start", "trim_end")) + decision.get("bridge", 0)
    if decision.get("row_ends") and grid.stride > 1:  # A short segment may reach one step further.
        moved += short_events.LONGEST + 1
    return 1 + math.ceil(moved / grid.steps)


def inputs_of(model: Model, parts: Sequence[Stretch]) -> Inputs:
    """Returns the model's inputs for these windows. Each part counts as a series of its own."""
    learner, windows = model.learner, blank([one.rows.size for one in parts], model.window)
    assert isinstance(learner, FastLearner)
    return learner.measured_inputs(windows, [one.measured for one in parts], _references(model))


def _references(model: Model) -> References:
    assert isinstance(model.scaler, References)
    return model.scaler
