"""Keeps each event until its receivers have taken it, in a file that a kill leaves whole."""

import json
import sqlite3
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from wetas_jax.base.errors import InputError
from wetas_jax.live.troubles import BEGINNINGS, Event

_SCHEMA = """
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS waiting (number INTEGER PRIMARY KEY AUTOINCREMENT, receiver, id, event, since);
CREATE TABLE IF NOT EXISTS firing (id PRIMARY KEY, event, since);
CREATE TABLE IF NOT EXISTS taken (count);
INSERT INTO taken SELECT 0 WHERE NOT EXISTS (SELECT * FROM taken);
"""
_AT_ONCE = 256


class Letter(NamedTuple):
    number: int
    event: Event
    since: float  # When its alert began to fire, in seconds since 1970.


class Outbox:
    """Several threads may use it. Without a `path` it lies in memory. It names a receiver by its kind, not its URL."""

    def __init__(self, path: Path | None, receivers: Sequence[str]) -> None:
        self._receivers, self._lock = receivers, threading.Lock()
        try:
            self._database = sqlite3.connect(path or ":memory:", check_same_thread=False)
            self._database.executescript(_SCHEMA)
        except sqlite3.Error as error:
            raise InputError(f"Cannot keep the undelivered events in {path}: {error}. Repair or remove it.") from error

    def add(self, events: Sequence[Event], total: int | None = None) -> None:
        """Queues events. One that begins an alert that is firing, or ends one that is not, is left out.

        `total` counts all the watcher's events up to the last of these, so that a restart queues none of them twice.
        """
        with self._lock, self._database as database:
            if total is not None:
                ((taken,),) = database.execute("SELECT count FROM taken")
                events = events[max(len(events) - (total - taken), 0) :]
                database.execute("UPDATE taken SET count = ?", [total])
            for event in events:
                name, text = json.dumps(event["id"]), json.dumps(event)
                (since,) = database.execute("SELECT max(since) FROM firing WHERE id = ?", [name]).fetchone()
                if (event["event"] in BEGINNINGS) == (since is not None):
                    continue
                if since is None:
                    database.execute("INSERT INTO firing VALUES (?, ?, ?)", [name, text, since := time.time()])
                else:
                    database.execute("DELETE FROM firing WHERE id = ?", [name])
                rows = [(receiver, name, text, since) for receiver in self._receivers]
                database.executemany("INSERT INTO waiting VALUES (NULL, ?, ?, ?, ?)", rows)

    def waiting(self, receiver: str, after: int) -> list[Letter]:
        query = "SELECT number, event, since FROM waiting WHERE receiver = ? AND number > ? ORDER BY number LIMIT ?"
        return self._letters(query, receiver, after, _AT_ONCE)

    def firing(self, told: str | None = None) -> list[Letter]:
        """Returns the alerts that are firing, or only those that the receiver `told` has been told of."""
        return self._letters(
            "SELECT 0, event, since FROM firing WHERE id NOT IN (SELECT id FROM waiting WHERE receiver = ?)", told
        )

    def remove(self, letter: Letter) -> None:
        with self._lock, self._database as database:
            database.execute("DELETE FROM waiting WHERE number = ?", [letter.number])

    def counts(self) -> dict[str, int]:
        """Returns the number of events that wait for each receiver."""
        with self._lock:
            found = dict(self._database.execute("SELECT receiver, count(*) FROM waiting GROUP BY receiver"))
        return {receiver: found.get(receiver, 0) for receiver in self._receivers}

    def _letters(self, query: str, *values: object) -> list[Letter]:
        with self._lock:
            rows = self._database.execute(query, values).fetchall()
        return [Letter(number, json.loads(event), since) for number, event, since in rows]
