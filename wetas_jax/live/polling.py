"""A watcher's source of rows that asks Prometheus for each step once that step is complete."""

import logging
import queue
import threading
from collections.abc import Generator, Iterator

from wetas_jax.base.errors import InputError
from wetas_jax.data.prometheus import spans
from wetas_jax.data.prometheus.fetching import answers_to
from wetas_jax.data.prometheus.naming import TIME
from wetas_jax.data.prometheus.queries import Piece
from wetas_jax.data.prometheus.rows import Tabulator
from wetas_jax.data.prometheus.server import EvaluationError, UnavailableError
from wetas_jax.data.prometheus.spans import Span
from wetas_jax.data.source import Remote
from wetas_jax.live.sources import Batch, Place
from wetas_jax.runs.querying import Request

_LOG = logging.getLogger(__name__)
_GLANCE = 0.2  # One thread waits this many seconds for the other, and then checks whether it should stop.
_FIRST_PAUSE = 1.0  # After a failure, the pause in seconds starts with this and doubles.
_LONGEST_PAUSE = 30.0  # No pause is longer, so that an outage is noticed even between steps that are far apart.
_NEVER = 2**62


class PrometheusIntake:
    """Polls Prometheus in a thread, so that a server that hangs cannot keep the watcher from saving and stopping."""

    name, is_complete = "Prometheus", True

    def __init__(self, request: Request, remote: Remote, zone: str | None, place: Place) -> None:
        self.is_up, self.has_ended = True, False
        self._done = place.done  # The last step that the watcher has been given.
        self._seen = place.seen or place.done
        self._stopping, self._handed = threading.Event(), queue.Queue[Batch | BaseException | None](maxsize=1)
        self._polls = _Polls(request, remote, zone, self._stopping, self._seen)
        self._thread = threading.Thread(target=self._work, daemon=True)

    def read(self) -> Batch:
        if self._thread.ident is None:
            self._thread.start()
        try:
            batch = self._handed.get(timeout=_GLANCE)
        except queue.Empty:
            batch = Batch()
        if isinstance(batch, BaseException):
            raise batch
        self.is_up, self.has_ended = self._polls.is_up, batch is None
        if batch and batch.now is not None:
            self._done = round(1000 * batch.now)
            self._seen = _newest(batch) or self._seen
        return batch or Batch()

    def place(self) -> Place:
        return Place(done=self._done, seen=self._seen)

    def close(self) -> None:
        self._stopping.set()
        if self._thread.ident is not None:
            self._thread.join(5 * _GLANCE)

    def _work(self) -> None:
        try:
            for batch in self._polls.batches(self._done):
                self._hand(batch)
                if self._stopping.is_set():
                    return
            self._hand(None)
        except BaseException as error:  # The watcher's own thread raises it.
            self._hand(error)

    def _hand(self, item: Batch | BaseException | None) -> None:
        while not self._stopping.is_set():
            try:
                return self._handed.put(item, timeout=_GLANCE)
            except queue.Full:
                continue


class _Polls:
    def __init__(
        self, request: Request, remote: Remote, zone: str | None, stopping: threading.Event, seen: int | None
    ) -> None:
        self._seen = seen  # The last step that had a row, or else the first that was asked for.
        self._request, self._remote, self._zone, self._stopping = request, remote, zone, stopping
        self._queries, self._tabulator = request.queries, Tabulator(request.naming)
        self._delay, self._end = spans.delay_of(remote), None if remote.end else _NEVER
        self.is_up = True

    def batches(self, done: int | None) -> Iterator[Batch]:
        """Yields the steps after `done`, or else the history and the steps after that, until --end or a stop."""
        try:
            if is_fresh := done is None:
                done = yield from self._history()
            assert done is not None
            yield from self._following(done, has_answered=is_fresh)
        finally:
            self._queries.server.close()

    def _history(self) -> Generator[Batch, None, int]:
        """Yields the batches of the history, and returns the time of its last step.

        Any failure here stops the watcher, since the command itself may be wrong.
        """
        request, now = self._request, self._now()
        span = spans.span_of(self._remote, now, self._zone, step=request.step, past=request.history)
        self._seen = span.first - span.step
        _LOG.info("reading %s %s, and then each step as it comes", self._queries.server.url, span)
        with answers_to(self._queries, span) as answers:
            if results := {*answers.presence, *answers.empty}:
                self._tabulator.require(results, request.usual)
                yield from (self._batch(piece)._replace(is_history=True) for piece in answers)
            else:
                _LOG.warning("Prometheus returned nothing %s. Check --query. The watcher waits for results.", span)
        return span.last

    def _following(self, done: int, *, has_answered: bool) -> Iterator[Batch]:
        step, pause = self._request.step, _FIRST_PAUSE
        failing = 0  # Up to this time, the query fails at some step, and so each step is asked for alone.
        while not self._stopping.is_set():
            try:
                newest = self._now() - self._delay
                assert self._end is not None and self._seen is not None
                # The server's clock has gone back, so the empty steps that it had seemed to pass are still to come.
                done = self._seen if newest + step < done else done
                if newest + step < done:
                    raise UnavailableError(f"The clock of {self._queries.server.url} is behind the rows that it gave.")
                if (due := Span.within(done + 1, min(newest, self._end), step)).first > self._end:
                    return
                if not due.size:
                    self.is_up |= done > failing
                    self._stopping.wait(min((due.first - newest) / 1000, _LONGEST_PAUSE))
                    continue
                piece = self._queries.first_piece(due := due.head(1) if due.first <= failing else due)
            except EvaluationError as error:
                failing = max(failing, due.last)
                if due.size == 1:  # Asking again would fail again, and hold up all later steps.
                    self._fail(f"{error} The watcher passes over the steps at which that happens.")
                    yield Batch(now=(done := due.last) / 1000, failed=1)
            except InputError as error:
                if not (has_answered or isinstance(error, UnavailableError)):
                    raise
                self._fail(f"{error} The watcher keeps asking, and will catch up.")
                self._stopping.wait(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                if not self.is_up:
                    _LOG.warning(
                        "Prometheus answers again, and the watcher goes on from %s.", spans.spell_time(due.first)
                    )
                self.is_up, has_answered, done, pause = True, True, piece.span.last, _FIRST_PAUSE
                yield self._batch(piece)

    def _now(self) -> int:
        now = self._queries.server.now()
        if self._end is None:
            self._end = spans.moment("end", self._remote.end or "", now, self._zone)
        return now

    def _fail(self, message: str) -> None:
        if self.is_up:
            _LOG.warning("%s", message)
        self.is_up = False

    def _batch(self, piece: Piece) -> Batch:
        rows = self._tabulator.rows(piece)
        batch = Batch([rows] if len(rows) else [], piece.span.last / 1000)
        self._seen = _newest(batch) or self._seen
        return batch


def _newest(batch: Batch) -> int | None:
    """Returns the time of a batch's last row in milliseconds, if it has one."""
    return max(
        (round(1000 * one[TIME].iloc[-1].timestamp()) for one in batch.parts if not isinstance(one, str)), default=None
    )
