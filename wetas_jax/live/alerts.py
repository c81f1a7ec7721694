"""Turns one series' changing segments into alerts. Each `open` is followed by a `close` or a `cancel`."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from wetas_jax.data.time.points import Progress
from wetas_jax.live.finder import Outlook, Segment
from wetas_jax.live.troubles import Event
from wetas_jax.runs.segment_table import described
from wetas_jax.runs.streaming import PATIENCE
from wetas_jax.training.model import Model

# A segment is faint if its highest logit is at most this far above the level. One more row can undo such a segment.
_FAINT = 1.0


class Alert(NamedTuple):
    number: int
    segment: Segment  # The segment as it was last seen, with the channels that it was opened with.


Change = tuple[str, Alert]  # The alert opens, closes or is cancelled.


@dataclasses.dataclass
class Alerts:
    open: list[Alert] = dataclasses.field(default_factory=list)
    count: int = 0  # The number of alerts that have ever opened.
    last_expected: list[Segment] = dataclasses.field(default_factory=list)  # The last update's provisional segments.

    def update(self, final: list[Segment], outlook: Outlook, frontier: float) -> list[Change]:
        """Returns the changes for the segments that are `final` now, and for the provisional ones in the `outlook`.

        `frontier` is the first point whose score may still change. An alert that lies before it and has lost its
        segment is cancelled.
        """
        changes, unclaimed, kept = list[Change](), self.open, []
        expected = outlook.segments(attributed=False)
        attributed = functools.cache(lambda: outlook.segments(attributed=True))  # Only a new alert needs its channels.
        for place, segment in enumerate([*final, *expected]):
            if alert := next((one for one in unclaimed if _overlap(one.segment, segment)), None):
                unclaimed = [one for one in unclaimed if one is not alert]
            elif place >= len(final) and not self._is_due(segment, outlook, frontier):
                continue
            else:
                if place >= len(final):
                    segment = attributed()[place - len(final)]
                self.count += 1
                changes.append(("open", alert := Alert(self.count, segment)))
            if place < len(final):
                changes.append(("close", alert._replace(segment=segment)))
            else:
                kept.append(alert._replace(segment=segment._replace(**alert.segment.explanation)))
        # An unclaimed alert has lost its segment, or that segment has merged with an earlier one.
        changes += [("cancel", one) for one in unclaimed if one.segment.stop <= frontier]
        self.open = sorted(
            [*kept, *(one for one in unclaimed if one.segment.stop > frontier)], key=lambda one: one.number
        )
        self.last_expected = expected
        return changes

    def _is_due(self, segment: Segment, outlook: Outlook, frontier: float) -> bool:
        """Whether a provisional segment opens now. A faint one whose scores may change must be found twice in a row."""
        if outlook.end - segment.start < PATIENCE * outlook.model.window:
            return False
        if segment.peak > outlook.model.marking["level"] + _FAINT or segment.start < frontier:
            return True
        return any(_overlap(one, segment) for one in self.last_expected)


def event_of(model: Model, series: Progress, kind: str, alert: Alert) -> Event:
    told = {name: cells[0] for name, cells in described(model, [alert.segment.found(series.name)]).items()}
    return (
        placed(series, kind, alert, told.pop("score")) | told | {"ongoing": alert.segment.ongoing and kind != "cancel"}
    )


def placed(series: Progress, kind: str, alert: Alert, score: float) -> Event:
    """Returns the fields of an event that need no model."""
    segment = alert.segment
    event: Event = {"event": kind, "id": f"{series.name}#{alert.number}", "series": series.name}
    event |= {"start": segment.first_row, "end": segment.stop_row, "score": score}
    if np.isnan(segment.start_clock):
        return event
    return event | {
        "start_time": series.calendar.spell(segment.start_clock),
        "end_time": series.calendar.spell(segment.end_clock),
    }


def _overlap(first: Segment, second: Segment) -> bool:
    return first.start < second.stop and second.start < first.stop
