"""Carries the outbox to each receiver in a thread of its own, so that none holds up the reading or another."""

import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from wetas_jax.live.delivery.outbox import Outbox
from wetas_jax.live.delivery.receivers import RejectedError, UndeliveredError, Webhook, with_text
from wetas_jax.live.troubles import Event, ended

_LOG = logging.getLogger(__name__)
_GLANCE = 0.1
_FIRST_PAUSE = 0.25  # After a failure, the pause in seconds starts with this and doubles.
_LONGEST_PAUSE = 8.0


class Courier:
    def __init__(self, path: Path | None, receivers: Sequence[Webhook]) -> None:
        self.outbox, self._is_closed = Outbox(path, [one.kind for one in receivers]), threading.Event()
        self._threads = [threading.Thread(target=self._carry, args=[one], daemon=True) for one in receivers]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def end_all(self, wanted: Callable[[Event], bool]) -> None:
        """Ends the firing alerts that the watcher's state does not know."""
        events = [ended(one.event) for one in self.outbox.firing() if wanted(one.event)]
        self.outbox.add([with_text(one) if "text" in one else one for one in events])

    def finish(self, patience: Callable[[], float]) -> int:
        """Waits for the outbox to empty, until nothing has left it for `patience` seconds. It returns what is left."""
        left, moved = sum(self.outbox.counts().values()), time.monotonic()
        while left and time.monotonic() < moved + patience():
            time.sleep(_GLANCE)
            if left != (left := sum(self.outbox.counts().values())):
                moved = time.monotonic()
        self._is_closed.set()
        return left

    def _carry(self, receiver: Webhook) -> None:
        pause, repeat_at = 0.0, 0.0
        while not self._is_closed.is_set():
            try:
                rejection = self._send_waiting(receiver)
                if receiver.repeats_after and time.monotonic() >= repeat_at:
                    if firing := self.outbox.firing(receiver.kind):
                        receiver.send(firing)
                    repeat_at = time.monotonic() + receiver.repeats_after
                if rejection:
                    raise rejection
            except (UndeliveredError, sqlite3.Error) as error:
                if not pause:
                    _LOG.warning("%s Its events are kept, and sent again until it takes them.", error)
                pause = min(max(2 * pause, _FIRST_PAUSE), _LONGEST_PAUSE)
            else:
                if pause:
                    _LOG.info("%s takes events again.", receiver.name)
                pause = 0
            self._is_closed.wait(pause or _GLANCE)

    def _send_waiting(self, receiver: Webhook) -> RejectedError | None:
        """Sends the events in order. One that is rejected holds up only the later events of its own alert."""
        rejected, after = dict[str, RejectedError](), 0
        while letters := self.outbox.waiting(receiver.kind, after):
            for letter in (one for one in letters if one.event["id"] not in rejected and not self._is_closed.is_set()):
                try:
                    receiver.send([letter])
                    self.outbox.remove(letter)
                except RejectedError as error:
                    rejected[letter.event["id"]] = error
            after = letters[-1].number
        return next(iter(rejected.values()), None)
