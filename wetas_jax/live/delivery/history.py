"""Holds back the alerts of the history on which a watcher warms up, unless they are still going on."""

import dataclasses
from collections.abc import Mapping, Sequence

from wetas_jax.live.troubles import BEGINNINGS, Event


@dataclasses.dataclass
class Backlog:
    held: dict[str, Event] = dataclasses.field(default_factory=dict)  # The alerts that opened in the history.
    # For each of them, the row that it must reach to count as going on. It is set when the history ends.
    present: dict[str, int] = dataclasses.field(default_factory=dict)

    def hold(self, events: Sequence[Event]) -> None:
        for event in events:
            if event["event"] in BEGINNINGS:
                self.held[event["id"]] = event
            else:
                self.held.pop(event["id"], None)

    def released(self, events: Sequence[Event], reaches: Mapping[str, int], presents: Mapping[str, int]) -> list[Event]:
        """Returns the events to deliver after the history: the held ones that go on, and then the new `events`.

        `reaches` has the row at which each open alert ends so far, and `presents` the first recent row of each series.
        """
        ends = {**reaches, **{one["id"]: one["end"] for one in events if one["event"] == "close"}}
        self.present = {name: self.present.get(name, presents.get(one["series"], 0)) for name, one in self.held.items()}
        going_on = [
            name for name, one in self.held.items() if "trouble" in one or ends.get(name, -1) >= self.present[name]
        ]
        result = [self.held.pop(name) for name in going_on]
        return result + [one for one in events if not self.held.pop(one["id"], None)]
