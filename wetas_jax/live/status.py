"""What a watcher knows about each series beside its events. It is saved with the state, and served as metrics."""

import dataclasses
import math
import time
from collections.abc import Iterable
from typing import NamedTuple

from wetas_jax.live.alerts import Event
from wetas_jax.live.stream import Core

EVENTS = ("open", "close", "cancel")
SKIPPED = ("bad", "late", "repeated")


class SeriesFigures(NamedTuple):
    open_alerts: int
    score: float  # The newest point's score, or NaN before the series has one.
    rows: int
    events: dict[str, int]
    last_row: float  # The time of the last row in seconds since 1970, or NaN if that is not known.
    last_open: float  # When the last alert opened, in seconds since 1970, or 0 if none has.
    is_silent: bool


class Figures(NamedTuple):
    """A snapshot of the watcher's metrics. No later row changes it, so another thread may read it."""

    series: dict[str, SeriesFigures]
    skipped: dict[str, int]
    failed_steps: int
    is_source_up: bool


@dataclasses.dataclass
class Status:
    """Its times are in seconds since 1970, and its dictionaries have an entry for each series."""

    last_rows: dict[str, float] = dataclasses.field(default_factory=dict)
    last_opens: dict[str, float] = dataclasses.field(default_factory=dict)
    events: dict[str, dict[str, int]] = dataclasses.field(default_factory=dict)
    silent: set[str] = dataclasses.field(default_factory=set)
    failed_steps: int = 0

    def count(self, events: Iterable[Event], *, is_history: bool) -> None:
        """Counts the events, and notes when each series last opened an alert. Alerts in the history set no time."""
        for event in events:
            self.events.setdefault(event["series"], dict.fromkeys(EVENTS, 0))[event["event"]] += 1
            if event["event"] == "open" and not is_history:
                self.last_opens[event["series"]] = time.time()

    def figures(self, core: Core, *, is_source_up: bool) -> Figures:
        series = {
            name: SeriesFigures(
                open_alerts=len(track.alerts.open),
                score=track.score,
                rows=track.count,
                events=dict.fromkeys(EVENTS, 0) | self.events.get(name, {}),
                last_row=self.last_rows.get(name, math.nan),
                last_open=self.last_opens.get(name, 0.0),
                is_silent=name in self.silent,
            )
            for name, track in core.tracks.items()
        }
        return Figures(series, dict.fromkeys(SKIPPED, 0) | core.state.skipped, self.failed_steps, is_source_up)
