"""All that a stream remembers of one series, from its raw rows to its open alerts."""

import logging
import math

import numpy as np
from scipy.special import expit

from wetas_jax.data.source import Dialect
from wetas_jax.live.alerts import Alerts, Event
from wetas_jax.live.finder import Finder
from wetas_jax.live.order import Order, Tally
from wetas_jax.live.reading import Chunk
from wetas_jax.live.rows import Calendar, Rows, joined
from wetas_jax.live.segments import Windows
from wetas_jax.training.model import Model

_LOG = logging.getLogger(__name__)


class Track:
    def __init__(self, model: Model, dialect: Dialect, name: str, calendar: Calendar, tally: Tally) -> None:
        # `count` is the number of rows so far, and `looked_at` is what it was at the last call of `advance`.
        self.calendar, self.count, self.looked_at = calendar, 0, 0
        self.score = math.nan  # The score of the newest point that has one, from 0 to 1.
        self.finder, self.alerts = Finder(model, dialect, name, calendar), Alerts(model, name, calendar)
        self._order = Order(name, calendar, tally)
        self._pending: list[Rows] = []  # The rows since the last call of `advance`.

    def append(self, chunk: Chunk) -> None:
        numbers = np.arange(self.count, self.count + len(chunk.values))
        self._pending.append(Rows(chunk.values, clock=chunk.clock, axis=chunk.clock, first=numbers, stop=numbers + 1))
        self.count += len(numbers)

    def advance(self, *, is_end: bool) -> list[Windows]:
        """Works through the new rows, and returns the windows that are complete and have a norm."""
        rows, self._pending = joined(self._pending) if self._pending else None, []
        self.looked_at, measurer = self.count, self.finder.measurer
        windows = self.finder.advance(self._order.add(rows, is_end=is_end), is_end=is_end)
        if measurer.remark:
            _LOG.warning("%s", measurer.remark)
            measurer.remark = None
        return windows

    def events(self, complete: list[Windows], previews: list[Windows], *, is_end: bool) -> list[Event]:
        """Returns the events for the windows from `advance` and from the finder's `preview`, once they are scored."""
        segments = self.finder.segments
        final, settled, outlook = segments.update(complete, previews, is_end=is_end)
        if latest := [*settled, *outlook.windows]:
            self.score = float(expit(latest[-1].logits[-1]))
        return self.alerts.update(final, outlook, segments.frontier)
