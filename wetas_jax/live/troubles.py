"""The events by which a stream says that it cannot judge a series, and that it can again."""

import dataclasses
import logging
from collections.abc import Iterator
from typing import Any

_LOG = logging.getLogger(__name__)
Event = dict[str, Any]
BEGINNINGS = ("open", "trouble")  # Each of these is followed by one other event with the same `id`.
# Each kind of trouble, with the words for its end.
_ENDINGS = {
    "silent": "has rows again",
    "skipping": "has usable rows again",
    "unusable": "can be used again",
    "dead_channel": "has values in all its channels again",
    "unfamiliar": "resembles the training data again",
    "source_down": "answers again",
}


@dataclasses.dataclass
class Troubles:
    """The troubles that have begun and not ended."""

    current: dict[str, dict[str, Event]] = dataclasses.field(default_factory=dict)  # By series, and then by kind.
    count: int = 0

    def note(self, series: str, kind: str, reason: str | None, row: int = 0) -> list[Event]:
        """Says whether a series is in this trouble at a row, and why. It returns an event if that is new."""
        own = self.current.get(series, {})
        if bool(reason) == (kind in own):
            return []
        if reason:
            self.count += 1
            _LOG.warning("%r %s", series, reason)
            event = trouble(f"{series}#{kind}-{self.count}", series, kind, reason, row)
            self.current.setdefault(series, {})[kind] = event
            return [event]
        _LOG.info("%r %s.", series, _ENDINGS[kind])
        begun = own.pop(kind)
        if not own:
            del self.current[series]
        return [ended(begun) | {"end": max(row, begun["start"])}]

    def end(self, series: str) -> list[Event]:
        return [ended(begun) for begun in self.current.pop(series, {}).values()]

    def __iter__(self) -> Iterator[Event]:
        return (event for own in self.current.values() for event in own.values())


def trouble(name: str, series: str, kind: str, reason: str, row: int = 0) -> Event:
    return {
        "event": "trouble",
        "id": name,
        "series": series,
        "start": row,
        "end": row,
        "trouble": kind,
        "reason": reason,
    }


def ended(begun: Event) -> Event:
    """Returns the event that takes back an "open", or ends a "trouble"."""
    return begun | ({"event": "recovered"} if begun["event"] == "trouble" else {"event": "cancel", "ongoing": False})
