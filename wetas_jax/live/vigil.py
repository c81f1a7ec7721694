"""Notices that a watcher sees nothing: a series is silent, its rows are skipped, or the source is down."""

import math
import time

from wetas_jax.data.cells.durations import spell
from wetas_jax.data.time import timeline
from wetas_jax.live.metrics import Status
from wetas_jax.live.reading import Chunk
from wetas_jax.live.sources import Intake
from wetas_jax.live.stream import Core
from wetas_jax.live.troubles import Event
from wetas_jax.runs.streaming import LOOKS

_SILENCE_WITHOUT_TIMES = 600  # The default of --silence in seconds, for a model that knows no interval between rows.
_SKIPPED = 10  # A series is in trouble once this many rows in a row have been skipped.
_DOWN_SECONDS = 120  # A source is in trouble once it has failed for this long, or for --silence.


class Vigil:
    """Its clock is that of `Batch.now`."""

    def __init__(
        self, core: Core, intake: Intake, status: Status, interval: float | None, silence: float | None
    ) -> None:
        self._core, self._intake, self._status, self._troubles = core, intake, status, core.state.troubles
        self._gap = timeline.longest_step(interval, core.model.window) if interval else math.inf
        self._silence = silence or (self._gap / 1.001 if interval else _SILENCE_WITHOUT_TIMES)
        # While an outage goes on, its series is looked at each time that this many seconds have passed.
        knows_outages = interval and core.model.reading.outages
        self._pace = interval * max(core.model.window // LOOKS, 1) if interval and knows_outages else math.inf
        self._heard = {name: self._time_of_last_row(name) for name in core.tracks}
        self._pauses: dict[str, float] = {}  # How long each series' logger last saved its rows up before it wrote them.
        self._judged_at, self._up_at = (intake.place().done or 0) / 1000, time.monotonic()

    def hear(self, name: str, chunk: Chunk) -> list[Event]:
        """Notes that a series had rows. Rows that are skipped do not count."""
        is_skipped = name in self._heard and self._core.state.skipping.get(name, 0) >= _SKIPPED
        if is_skipped or name not in self._core.tracks:
            return []
        is_dated = chunk.calendar.dated and not math.isnan(chunk.clock[-1])
        self._status.last_rows[name] = float(chunk.clock[-1]) if is_dated else time.time()
        self._heard[name], before = self._time_of_last_row(name), self._heard.get(name, math.inf)
        self._pauses[name] = max(0, min(self._heard[name] - before, float(chunk.clock[-1] - chunk.clock[0])))
        return self._note(name, "silent", None)

    def of_source(self) -> list[Event]:
        self._up_at = time.monotonic() if self._intake.is_up else self._up_at
        if self._intake.is_up or time.monotonic() > self._up_at + min(self._silence, _DOWN_SECONDS):
            reason = None if self._intake.is_up else "gives no usable answer."
            return self._note(self._intake.name, "source_down", reason)
        return []

    def of_series(self, now: float) -> list[Event]:
        """Judges all series at a time at which no row is waiting."""
        core, events = self._core, list[Event]()
        for name in self._heard.keys() - core.tracks.keys():
            del self._heard[name]
            self._pauses.pop(name, None)
            self._status.forget(name)
        troubled = [name for name, own in self._troubles.current.items() if "skipping" in own]
        for name in [*core.state.skipping, *troubled]:
            count = core.state.skipping.get(name, 0)
            events += self._note(name, "skipping", f"has had its last {count} rows skipped." * (count >= _SKIPPED))
        reason = f"has fallen silent: it has had no row for {spell(self._silence)}."
        for name, heard in self._heard.items():
            track, pause = core.tracks[name], heard + self._pauses.get(name, 0)
            if now - heard > self._silence and (begun := self._note(name, "silent", reason)):
                events += core.look([track], is_end=False) + begun
                # Once the machine's clock has shown the silence, the rows' own dates say how long it has lasted.
                if not self._intake.is_complete:
                    pause = min(pause, now - time.time() + self._status.last_rows[name])
                events += core.expect(track, now - pause) if self._pace < math.inf else []
            elif (now - pause) // self._pace > max((self._judged_at - pause) // self._pace, 0):
                events += core.expect(track, now - pause)
        if self._intake.is_complete and self._pace == math.inf:
            # No row can still fill a long gap, so the alerts of a series that has gone need not stay open.
            gone = [name for name, last in self._heard.items() if self._judged_at <= last + self._gap < now]
            events += core.look([core.tracks[name] for name in gone], is_end=True)
        self._judged_at = now
        return events

    def _note(self, name: str, kind: str, reason: str | None) -> list[Event]:
        row = self._core.tracks[name].count if name in self._core.tracks else 0
        return self._troubles.note(name, kind, reason, row)

    def _time_of_last_row(self, name: str) -> float:
        last = self._status.last_rows.setdefault(name, time.time())
        return last if self._intake.is_complete else time.monotonic()
