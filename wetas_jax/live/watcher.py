"""Follows a source of rows with a stream, prints the events, and keeps a state from which it can resume."""

import contextlib
import dataclasses
import hashlib
import json
import logging
import os
import re
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np
import pandas as pd

from wetas_jax.base.errors import InputError
from wetas_jax.base.logs import without_secrets
from wetas_jax.data.prometheus.rows import table_dialect
from wetas_jax.data.source import Dialect, Remote
from wetas_jax.live import snapshots
from wetas_jax.live.delivery.courier import Courier
from wetas_jax.live.delivery.history import Backlog
from wetas_jax.live.delivery.receivers import Webhook, with_text
from wetas_jax.live.metrics import Exporter, Figures, Status
from wetas_jax.live.polling import PrometheusIntake
from wetas_jax.live.sources import Intake, Place, TextIntake
from wetas_jax.live.stream import Core
from wetas_jax.live.succession import hand_over
from wetas_jax.live.text import Part
from wetas_jax.live.tracks import StreamState
from wetas_jax.live.troubles import Event, trouble
from wetas_jax.live.vigil import Vigil
from wetas_jax.runs.querying import request_for
from wetas_jax.training.model import Model

_LOG = logging.getLogger(__name__)
_SAVE_SECONDS = 30  # Without events, the state is saved this often.
_SAVE_SPACING = 4  # Events wait until this many times the last save's duration has passed, so saving never dominates.
_GRACE = 2  # A watcher that is stopped waits this many seconds for a receiver.
_PATIENCE = 60  # At the end of its input it waits this long, counted from the last delivery.


class Options(NamedTuple):
    path: Path | None  # The file to follow. None means standard input, unless `remote` names a server.
    series: str | None  # The name of the input's series, in place of the file's.
    state: Path | None
    silence: float | None  # The seconds without a row after which a series is reported.
    remote: Remote = Remote()
    listen: tuple[str, int] | None = None  # The host and the port at which metrics are served.
    receivers: Sequence[Webhook] = ()
    hold: int = 0  # Segments that are at most this many points apart are one alert.
    history: int = 0  # The size of the file when the command began.


@dataclasses.dataclass
class WatcherState:
    """All that a watcher needs to resume. Its fields, and theirs, are the schema of the state file."""

    follows_prometheus: bool
    sensitivity: float | None
    place: Place = dataclasses.field(default_factory=Place)
    stream: StreamState = dataclasses.field(default_factory=StreamState)
    status: Status = dataclasses.field(default_factory=Status)
    unprinted: list[Event] = dataclasses.field(default_factory=list)  # The events that a kill may have lost.
    unsent: list[Event] = dataclasses.field(default_factory=list)  # Those of them that go to the outbox.
    sent: int = 0  # The number of all events for the outbox so far, including those.
    backlog: Backlog = dataclasses.field(default_factory=Backlog)


class Watcher:
    def __init__(self, model: Model, dialect: Dialect, options: Options) -> None:
        reading = table_dialect(dialect) if options.remote.prometheus else dialect
        self._options, self._identity, self._is_stopping = options, _identity(model), False
        with contextlib.ExitStack() as stack:
            if options.state:
                stack.enter_context(_claimed(options.state))
            self._is_fresh = not (options.state and options.state.exists())
            self._state, self._inherited = self._restored(model)
            self._core = Core(model, reading, self._state.stream, options.hold)
            self._intake, interval = _intake(model, dialect, options, self._state.place)
            stack.callback(self._intake.close)
            self._name, self._status = self._intake.name, self._state.status
            self._saved_at, self._save_seconds = -np.inf, 0.0
            self._to_print, self._to_send = list[Event](), list[Event]()
            self._vigil = Vigil(self._core, self._intake, self._status, interval, options.silence)
            outbox = options.state and options.state.with_name(f"{options.state.name}.outbox")
            self._courier = Courier(outbox, options.receivers) if options.receivers else None
            self.exporter = Exporter(*options.listen, self._figures()) if options.listen else None
            if self.exporter:
                stack.callback(self.exporter.close)
            self._resources = stack.pop_all()

    def run(self) -> None:
        """Follows the source until the input ends, `stop` is called, or SIGTERM or SIGINT arrives."""
        with self._resources as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGTERM, signal.SIGINT):
                    stack.callback(signal.signal, number, signal.signal(number, lambda *_: self.stop()))
            try:
                self._follow()
            except (InputError, OSError) as error:
                if self._courier:  # The state is not saved, so this event is kept only there.
                    reason = without_secrets(f"has stopped the watcher. {error}")
                    event = trouble(f"{self._name}#stopped", self._name, "stopped", reason)
                    self._courier.outbox.add(self._worded([event]))
                    self._courier.finish(lambda: _GRACE)
                raise
            left = self._courier.finish(lambda: _GRACE if self._is_stopping else _PATIENCE) if self._courier else 0
        skipped = "".join(f"; skipped {count} {reason} row(s)" for reason, count in self._core.state.skipped.items())
        failed = f"; the query failed at {self._status.failed_steps} step(s)" * bool(self._status.failed_steps)
        rows = sum(track.count for track in self._core.tracks.values())
        _LOG.info("%d row(s) of %d series%s%s", rows, len(self._core.tracks), skipped, failed)
        if left and not (self._options.state and self._is_stopping):
            remedy = "The same command sends them." if self._options.state else "Pass --state to keep such events."
            raise InputError(f"{left} event(s) could not be delivered. {remedy}")

    def stop(self) -> None:
        self._is_stopping = True

    def _restored(self, model: Model) -> tuple[WatcherState, list[Event]]:
        """Returns the state to begin with, and the events that end the alerts of an earlier model."""
        path, follows_prometheus = self._options.state, bool(self._options.remote.prometheus)
        if not path or self._is_fresh:
            return WatcherState(follows_prometheus, model.sensitivity, Place(history=self._options.history)), []
        state, identity = snapshots.read(path, WatcherState)
        if state.follows_prometheus != follows_prometheus:
            source = "Prometheus" if state.follows_prometheus else "a log"
            raise InputError(
                f"{path} is the state of a watcher that followed {source}. "
                "Pass another --state, or remove the file to start afresh."
            )
        _LOG.info("resuming from %s%s", path, ", where a new model takes over" * (identity != self._identity))
        # The state holds scores, which do not depend on the sensitivity, so it can resume under any sensitivity.
        if state.sensitivity not in (None, model.sensitivity):
            _LOG.warning(
                "The sensitivity was %g and is now %g. It applies to new rows, and to segments that have not closed.",
                *(state.sensitivity, model.sensitivity),
            )
        ended = hand_over(state.stream, model) if identity != self._identity else []
        return dataclasses.replace(state, sensitivity=model.sensitivity), ended

    def _follow(self) -> None:
        state, courier, is_changed, was_stopped = self._state, self._courier, False, True
        if courier:
            courier.end_all(lambda _: self._is_fresh)
            courier.start()
        self._announce(state.unprinted, state.unsent)
        self._queue(self._inherited, is_history=False)
        self._publish()
        while not (self._is_stopping or self._intake.has_ended):
            batch = self._intake.read()
            events = [event for part in batch.parts for event in self._take(part)]
            if courier and was_stopped and batch.parts:
                was_stopped = False
                courier.end_all(lambda event: event.get("trouble") == "stopped")
            if batch.is_history and courier:  # Only a look at its last rows shows what is still going on.
                events += self._core.look([one for one in self._core.tracks.values() if one.pending], is_end=False)
            events += self._vigil.of_source() + ([] if batch.now is None else self._vigil.of_series(batch.now))
            events += self._core.close() if self._intake.has_ended else []
            self._status.count(events, is_history=batch.is_history and self._intake.is_complete)
            self._status.failed_steps += batch.failed
            is_changed |= bool(batch.parts)
            self._queue(events, is_history=batch.is_history)
            has_events, waited = bool(self._to_print or self._to_send), time.monotonic() - self._saved_at
            patience = _SAVE_SPACING * self._save_seconds if has_events else _SAVE_SECONDS
            if (has_events or is_changed) and waited >= patience:
                self._publish()
                is_changed = has_events
            if self.exporter:
                self.exporter.figures = self._figures()
        self._publish()

    def _figures(self) -> Figures:
        waiting = self._courier.outbox.counts() if self._courier else {}
        undelivered = {receiver: count + len(self._to_send) for receiver, count in waiting.items()}
        return self._status.figures(self._core, undelivered, is_source_up=self._intake.is_up)

    def _queue(self, events: list[Event], *, is_history: bool) -> None:
        backlog, events = self._state.backlog, self._worded(events)
        self._to_print += events
        if self._courier and is_history:
            backlog.hold(events)
        elif self._courier:
            reaches = self._core.reaches({one["series"] for one in backlog.held.values()})
            self._to_send += backlog.released(events, *reaches)

    def _publish(self) -> None:
        """Saves the events with the state before it announces them, so that a kill can repeat one but not lose it."""
        state, start = self._state, time.monotonic()
        state.place, state.unprinted, state.unsent = self._intake.place(), self._to_print, self._to_send
        state.sent += len(state.unsent)
        self._to_print, self._to_send = [], []
        if self._options.state:
            snapshots.write(self._options.state, state, self._identity)
            self._save_seconds = time.monotonic() - start
        self._saved_at = time.monotonic()
        self._announce(state.unprinted, state.unsent)

    def _announce(self, printed: list[Event], sent: list[Event]) -> None:
        if self._courier:
            self._courier.outbox.add(sent, self._state.sent)
        for event in printed:
            print(json.dumps(event) + "\n", end="", flush=True)

    def _worded(self, events: list[Event]) -> list[Event]:
        has_webhook = any(one.kind == Webhook.kind for one in self._options.receivers)
        return list(map(with_text, events)) if has_webhook else events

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
            # A line of JSON may lack a field, but a header speaks for all the rows after it.
            has_header = (form := self._intake.place().format) and form.separator
            lacks_a_column = has_header and core.reader.lacks_a_channel(rows)
            if lacks_a_column or not core.reader.is_fault_of_a_row(rows, by_key=by_key):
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
        if self._unnamed() not in core.tracks:  # It counts the rows that could not be told to belong to any series.
            core.state.skipping.pop(self._unnamed(), None)
        return events + [event for chunk in chunks for event in self._vigil.hear(chunk.name or self._unnamed(), chunk)]

    def _skip(self, series: str | None, why: str) -> None:
        """Counts a bad row. The row keeps its number, so that `start` and `end` still count the input's rows."""
        self._core.skip("bad", why.strip())
        self._core.pass_over(series or self._unnamed())
        name = series if series and series in self._core.tracks else self._unnamed()
        skipping = self._core.state.skipping
        skipping[name] = skipping.get(name, 0) + 1

    def _unnamed(self) -> str:
        return self._options.series or (self._options.path.stem if self._options.path else "stdin")


@contextlib.contextmanager
def _claimed(state: Path) -> Iterator[None]:
    """Locks a state for this process. The system releases the lock when the process dies, however it dies."""
    try:
        lock = filelock.FileLock(f"{os.path.realpath(state)}.lock", thread_local=False).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"Another watcher is using {state}. Stop it, or pass another --state.") from None
    with lock:
        yield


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
