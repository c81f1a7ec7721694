"""Turns one series' changing segments into events. Each `open` is followed by a `close` or a `cancel`."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wetas_jax.live.rows import Calendar
from wetas_jax.live.segments import Outlook, Segment
from wetas_jax.runs import attribution
from wetas_jax.runs.streaming import PATIENCE
from wetas_jax.training.model import Model

Event = dict[str, Any]
# A segment is faint if its highest logit is at most this far above the level. One more row can undo such a segment.
_FAINT = 1.0


class Alert(NamedTuple):
    number: int
    segment: Segment  # The segment as it was last seen, with the channels that it was opened with.


class Alerts:
    # The provisional segments of the last update. The default also serves a saved state that lacks this field.
    _last_expected: Sequence[Segment] = ()

    def __init__(self, model: Model, name: str, calendar: Calendar) -> None:
        self._model, self._name, self._calendar = model, name, calendar
        self._open: list[Alert] = []
        self._count = 0

    @property
    def open_count(self) -> int:
        return len(self._open)

    def update(self, final: list[Segment], outlook: Outlook, frontier: int) -> list[Event]:
        """Returns the events for the segments that are `final` now, and for the provisional ones in the `outlook`.

        `frontier` is the first point whose score may still change. An alert that lies before it and has lost its
        segment is cancelled.
        """
        events, unclaimed, kept = [], self._open, []
        expected = outlook.segments(attributed=False)
        attributed = functools.cache(lambda: outlook.segments(attributed=True))  # Only a new alert needs its channels.
        for place, segment in enumerate([*final, *expected]):
            if alert := next((one for one in unclaimed if _overlap(one.segment, segment)), None):
                unclaimed = [one for one in unclaimed if one is not alert]
            elif place >= len(final) and not self._is_due(segment, outlook.end, frontier):
                continue
            else:
                if segment.contributions is None:
                    segment = attributed()[place - len(final)]
                self._count += 1
                events.append(self._event("open", alert := Alert(self._count, segment)))
            if place < len(final):
                events.append(self._event("close", alert._replace(segment=segment)))
            else:
                kept.append(alert._replace(segment=segment._replace(contributions=alert.segment.contributions)))
        # An unclaimed alert has lost its segment, or that segment has merged with an earlier one.
        events += [self._event("cancel", one) for one in unclaimed if one.segment.stop <= frontier]
        self._open = sorted(
            [*kept, *(one for one in unclaimed if one.segment.stop > frontier)], key=lambda one: one.number
        )
        self._last_expected = expected
        return events

    def _is_due(self, segment: Segment, end: int, frontier: int) -> bool:
        """Whether a provisional segment opens now. A faint one whose scores may change must be found twice in a row."""
        if end - segment.start < PATIENCE * self._model.window:
            return False
        if segment.peak > self._model.marking["level"] + _FAINT or segment.start < frontier:
            return True
        return any(_overlap(one, segment) for one in self._last_expected)

    def _event(self, kind: str, alert: Alert) -> Event:
        model, segment = self._model, alert.segment
        assert segment.contributions is not None
        rated = {
            name: float(one[0]) for name, one in model.learner.rate(np.array([segment.peak]), model.decision).items()
        }
        event: Event = {"event": kind, "id": f"{self._name}#{alert.number}", "series": self._name}
        event |= {"start": segment.first_row, "end": segment.stop_row, "score": rated.pop("score")}
        if not np.isnan(segment.start_clock):
            event |= {
                "start_time": self._calendar.spell(segment.start_clock),
                "end_time": self._calendar.spell(segment.end_clock),
            }
        channels = attribution.named(model, segment.contributions[None])[0]
        return event | {"channels": channels} | rated | {"ongoing": segment.ongoing and kind != "cancel"}


def _overlap(first: Segment, second: Segment) -> bool:
    return first.start < second.stop and second.start < first.stop
