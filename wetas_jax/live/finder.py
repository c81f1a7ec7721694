"""The core that streams and long files share: from the rows of a series, in time order, to its segments."""

from collections.abc import Sequence

import numpy as np

from wetas_jax.data.series import recording_of
from wetas_jax.data.source import Dialect
from wetas_jax.live.points import Points
from wetas_jax.live.rows import Calendar, Rows, joined
from wetas_jax.live.segments import Segments, Windows, inputs_of
from wetas_jax.live.windows import Cutter
from wetas_jax.methods.fast.excerpts import Measured
from wetas_jax.methods.fast.measuring import Measurer
from wetas_jax.methods.fast.references import References
from wetas_jax.training.feeding import Feed
from wetas_jax.training.model import Model


class Finder:
    """It remembers a bounded part of one series. Its windows go through `scored`, and then to its `segments`."""

    def __init__(
        self,
        model: Model,
        dialect: Dialect,
        name: str,
        calendar: Calendar,
        *,
        known_as: str | None = None,
        from_file: bool = False,
    ) -> None:
        """`known_as` names the training series whose norm applies. `from_file` is as for `Points`."""
        assert isinstance(model.scaler, References)
        self.segments, self.measurer = Segments(model), Measurer(model.scaler, known_as or recording_of(name))
        self._model, self._cutter = model, Cutter(model.window, dated=calendar.dated)
        self._points = Points(model, dialect, name, calendar, from_file=from_file)
        self._unmeasured: Rows | None = None  # The rows and times of the points that are in no measured window yet.
        self._measured = 0  # The number of points before those.

    def advance(self, rows: Rows | None, *, is_end: bool) -> list[Windows]:
        """Takes the next rows, and returns the windows that are complete and have a norm."""
        # The networks know an ignored channel only at its value in training. The rows get that value so that nothing
        # waits for the channel's first reading, and the points get it again because a counter's rate would replace it.
        if points := self._held(self._points.add(self._held(rows), is_end=is_end)):
            self._unmeasured = joined([self._unmeasured, points._replace(values=np.empty((points.size, 0)))])
        excerpts = self._cutter.add(points, self._points.longest_step, is_end=is_end)
        if windows := self._placed(self.measurer.add(excerpts, is_end=is_end)):
            assert self._unmeasured is not None
            self._unmeasured = self._unmeasured.take(np.s_[windows[-1].stop - self._measured :]).copy()
            self._measured = windows[-1].stop
        return windows

    def preview(self) -> list[Windows]:
        """The windows that are still filling. There are none during the warm-up."""
        excerpts = self._cutter.unfinished() if self.measurer.is_ready else []
        return self._placed([self.measurer.preview(one) for one in excerpts])

    def _held(self, rows: Rows | None) -> Rows | None:
        centre, spread = self._model.scaler.pooled
        if rows is None or not (ignored := np.isinf(spread)).any():
            return rows
        return rows._replace(values=np.where(ignored, centre, rows.values).astype(rows.values.dtype))

    def _placed(self, parts: Sequence[Measured]) -> list[Windows]:
        windows, first = [], 0
        for one in parts:
            assert self._unmeasured is not None
            rows = self._unmeasured.take(np.s_[first : first + one.excerpt.length])
            windows.append(Windows(one, self._measured + first, rows, np.empty(0)))
            first += rows.size
        return windows


def scored(model: Model, groups: Sequence[Sequence[Windows]], batch_size: int | None = None) -> list[list[Windows]]:
    """Gives the windows of several series their logits, all in one pass."""
    if not (every := [one for group in groups for one in group]):
        return [[] for _ in groups]
    logits = Feed(inputs_of(model, every), model.steps, batch_size=batch_size).scores(model.params).points
    parts = iter(np.split(logits, np.cumsum([one.size for one in every])))
    return [[one._replace(logits=next(parts)) for one in group] for group in groups]
