"""Follows a source of rows with a stream, prints the events, and keeps a state from which it can resume."""

import contextlib
import dataclasses
import hashlib
import json
import logging
import re
import signal
import threading
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells.durations import spell
from wetas_jax.data.prometheus.rows import table_dialect
from wetas_jax.data.source import Dialect, Remote
from wetas_jax.data.time import timeline
from wetas_jax.live import snapshots
from wetas_jax.live.alerts import Event
from wetas_jax.live.metrics import Exporter, Figures, Status
from wetas_jax.live.polling import PrometheusIntake
from wetas_jax.live.sources import Intake, Place, TextIntake
from wetas_jax.live.stream import Core, StreamState
from wetas_jax.live.text import Part
from wetas_jax.runs.querying import request_for
from wetas_jax.training.model import Model

_LOG = logging.getLogger(__name__)
_SAVE_SECONDS = 30  # Without events, the state is saved this often.
_SILENCE_WITHOUT_TIMES = 600  # The default of --silence in seconds, for a model that knows no interval between rows.


class Options(NamedTuple):
    path: Path | None  # The file to follow. None means standard input, unless `remote` names a server.
    series: str | None  # The name of the input's series, in place of the file's.
    state: Path | None
    silence: float | None  # The seconds without a row after which a series is reported.
    remote: Remote = Remote()
    listen: tuple[str, int] | None = None  # The host and the port at which metrics are served.


@dataclasses.dataclass
class WatcherState:
    """All that a watcher needs to resume. Its fields, and theirs, are the schema of the state file."""

    follows_prometheus: bool
    sensitivity: float | None
    place: Place = dataclasses.field(default_factory=Place)
    stream: StreamState = dataclasses.field(default_factory=StreamState)
    status: Status = dataclasses.field(default_factory=Status)
    unprinted: list[Event] = dataclasses.field(default_factory=list)  # The events that a kill may have lost.


class Watcher:
    def __init__(self, model: Model, dialect: Dialect, options: Options) -> None:
        reading = table_dialect(dialect) if options.remote.prometheus else dialect
        self._options, self._identity, self._is_stopping = options, _identity(model), False
        state = WatcherState(bool(options.remote.prometheus), model.sensitivity)
        self._state = self._restored(options.state, state) if options.state and options.state.exists() else state
        self._core = Core(model, reading, self._state.stream)
        self._intake, interval = _intake(model, dialect, options, self._state.place)
        self._name, self._status, self._saved_at = self._intake.name, self._state.status, -np.inf
        self._gap = timeline.longest_step(interval, model.window) if interval else np.inf
        self._silence = options.silence or (self._gap / 1.001 if interval else _SILENCE_WITHOUT_TIMES)
        # For each series whose silence has not been reported, when it last had a row. The clock is that of `Batch.now`.
        self._heard = {name: self._time_of_last_row(name) for name in self._core.tracks}
        self._judged_at = (self._state.place.done or 0) / 1000  # The last `Batch.now`.
        self.exporter = Exporter(*options.listen, self._figures()) if options.listen else None

    def run(self) -> None:
        """Follows the source until the input ends, `stop` is called, or SIGTERM or SIGINT arrives."""
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGTERM, signal.SIGINT):
                    stack.callback(signal.signal, number, signal.signal(number, lambda *_: self.stop()))
            if self.exporter:
                stack.callback(self.exporter.close)
            stack.callback(self._intake.close)
            self._follow()
        skipped = "".join(f"; skipped {count} {reason} row(s)" for reason, count in self._core.state.skipped.items())
        failed = f"; the query failed at {self._status.failed_steps} step(s)" * bool(self._status.failed_steps)
        rows = sum(track.count for track in self._core.tracks.values())
        _LOG.info("%d row(s) of %d series%s%s", rows, len(self._core.tracks), skipped, failed)

    def stop(self) -> None:
        self._is_stopping = True

    def _restored(self, path: Path, fresh: WatcherState) -> WatcherState:
        state = snapshots.read(path, WatcherState, self._identity)
        if state.follows_prometheus != fresh.follows_prometheus:
            source = "Prometheus" if state.follows_prometheus else "a log"
            raise InputError(
                f"{path} is the state of a watcher that followed {source}. "
                "Pass another --state, or remove the file to start afresh."
            )
        _LOG.info("resuming from %s", path)
        # The state holds scores, which do not depend on the sensitivity, so it can resume under any sensitivity.
        if state.sensitivity not in (None, fresh.sensitivity):
            _LOG.warning(
                "The sensitivity was %g and is now %g. It applies to new rows, and to segments that have not closed.",
                *(state.sensitivity, fresh.sensitivity),
            )
        return dataclasses.replace(state, sensitivity=fresh.sensitivity)

    def _follow(self) -> None:
        is_changed = bool(self._state.unprinted)
        self._publish(self._state.unprinted)
        while not (self._is_stopping or self._intake.has_ended):
            batch = self._intake.read()
            events = [event for part in batch.parts for event in self._take(part)]
            events += [] if batch.now is None else self._notice_silence(batch.now)
            events += self._core.close() if self._intake.has_ended else []
            self._status.count(events, is_history=batch.is_history)
            self._status.failed_steps += batch.failed
            is_changed |= bool(batch.parts)
            if events or (is_changed and time.monotonic() > self._saved_at + _SAVE_SECONDS):
                self._publish(events)
                is_changed = bool(events)
            if self.exporter:
                self.exporter.figures = self._figures()
        self._publish([])

    def _figures(self) -> Figures:
        return self._status.figures(self._core, is_source_up=self._intake.is_up)

    def _publish(self, events: list[Event]) -> None:
        """Saves the events with the state before it prints them, so that a kill can repeat one but not lose it."""
        if self._options.state:
            self._state.place, self._state.unprinted = self._intake.place(), events
            snapshots.write(self._options.state, self._state, self._identity)
        self._saved_at = time.monotonic()
        for event in events:
            print(json.dumps(event) + "\n", end="", flush=True)

    def _take(self, part: Part) -> list[Event]:
        if not isinstance(part, str):
            return self._read(part)
        self._skip(None, f"{part[:80]!r} does not fit the columns of {self._name}.")
        return []

    def _read(self, rows: pd.DataFrame) -> list[Event]:
        """Feeds the rows to the stream, and returns their events.

        If the rows cannot be read, it halves them until each bad row stands alone, and skips that row.
        """
        core, by_key = self._core, self._options.series is None
        try:
            chunks = core.reader.read(rows, by_key=by_key)
            problem = core.misfit(chunks, self._unnamed())
        except InputError as error:
            if not core.reader.is_fault_of_a_row(rows, by_key=by_key):
                raise InputError(str(error).replace("the rows", self._name, 1)) from error
            # The message's row number counts within these rows only, so it is dropped.
            problem = re.sub(r"^the rows, row \d+", self._name, str(error))
        if problem and len(rows) > 1:
            return self._read(rows[: len(rows) // 2]) + self._read(rows[len(rows) // 2 :])
        if problem:
            key = core.reader.key_column(list(map(str, rows.columns))) if by_key else None
            self._skip(str(rows[key].iloc[0]) if key in rows else None, problem)
            return []
        events = core.take(chunks, self._unnamed())
        for chunk in chunks:
            if (name := chunk.name or self._unnamed()) in self._status.silent:
                _LOG.warning("%r has rows again.", name)
                self._status.silent.remove(name)
            is_dated = chunk.calendar.dated and not np.isnan(chunk.clock[-1])
            self._status.last_rows[name] = float(chunk.clock[-1]) if is_dated else time.time()
            self._heard[name] = self._time_of_last_row(name)
        return events

    def _time_of_last_row(self, name: str) -> float:
        return self._status.last_rows[name] if self._intake.is_complete else time.monotonic()

    def _skip(self, series: str | None, why: str) -> None:
        """Counts a bad row. The row keeps its number, so that `start` and `end` still count the input's rows."""
        self._core.skip("bad", why.strip())
        self._core.pass_over(series or self._unnamed())

    def _unnamed(self) -> str:
        return self._options.series or (self._options.path.stem if self._options.path else "stdin")

    def _notice_silence(self, now: float) -> list[Event]:
        silent = [name for name, heard in self._heard.items() if now - heard > self._silence]
        for name in silent:
            _LOG.warning("%r has fallen silent: it has had no row for %s.", name, spell(self._silence))
            del self._heard[name]
        self._status.silent.update(silent)
        events = self._core.look([self._core.tracks[name] for name in silent], is_end=False)
        if self._intake.is_complete:
            # No row can still fill a long gap, so the alerts of a series that has gone need not stay open.
            gone = [name for name, last in self._status.last_rows.items() if self._judged_at <= last + self._gap < now]
            events += self._core.look([self._core.tracks[name] for name in gone], is_end=True)
        self._judged_at = now
        return events


def _intake(model: Model, dialect: Dialect, options: Options, place: Place) -> tuple[Intake, float | None]:
    """Returns the source of rows, and the seconds between the model's points if they are known."""
    interval = model.reading.interval
    if not options.remote.prometheus:
        return TextIntake(options.path, dialect, model.columns, place), interval
    request = request_for(model, options.remote, dialect)
    if options.series:
        request = request._replace(naming=dataclasses.replace(request.naming, series_labels=(), unnamed=options.series))
    return PrometheusIntake(request, options.remote, dialect.timezone, place), max(interval or 0, request.step / 1000)


def _identity(model: Model) -> str:
    arrays = [np.asarray(model.params[name]).tobytes() for name in sorted(model.params)]
    return hashlib.sha256(b"".join(arrays) + json.dumps(model.decision, sort_keys=True).encode()).hexdigest()
