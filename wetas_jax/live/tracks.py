"""What a stream remembers between two chunks of rows."""

import dataclasses
import math

import numpy as np

from wetas_jax.data.time.rows import Rows
from wetas_jax.live import paging
from wetas_jax.live.alerts import Alert, Alerts
from wetas_jax.live.finder import Finder
from wetas_jax.live.order import Order
from wetas_jax.live.retiring import Ages
from wetas_jax.live.troubles import Troubles


@dataclasses.dataclass
class Track:
    """All that a stream remembers of one series, from its raw rows to its open alerts."""

    order: Order
    finder: Finder
    alerts: Alerts
    count: int  # The number of rows so far.
    looked_at: int = 0  # What `count` was at the last look.
    pending: list[Rows] = dataclasses.field(default_factory=list)  # The rows since then.
    score: float = math.nan  # The score of the newest point that has one, from 0 to 1.
    pages: list[paging.Page] = dataclasses.field(default_factory=list)
    far: int = 0  # The number of the latest windows that lie far from all training data.
    empty: np.ndarray | None = None  # For each channel, the number of the latest rows without a value.

    def announced(self) -> list[Alert]:
        """Returns the alerts whose "open" has had no other event yet, each as far as it reaches now."""
        members, result = {number: page for page in self.pages for number in page.members}, []
        for page in self.pages:
            parts = [
                *filter(None, [page.closed]),
                *(one.segment for one in self.alerts.open if one.number in page.members),
            ]
            first, last = page.first.segment, max(parts or [page.first.segment], key=lambda one: one.stop)
            result.append(page.first._replace(segment=first.joined(last)))
        return result + [one for one in self.alerts.open if one.number not in members]

    def append(self, values: np.ndarray, clock: np.ndarray) -> None:
        numbers = np.arange(self.count, self.count + len(values))
        self.pending.append(Rows(values, clock=clock, axis=clock, first=numbers, stop=numbers + 1))
        self.count += len(numbers)


@dataclasses.dataclass
class StreamState:
    """All that a stream remembers."""

    tracks: dict[str, Track] = dataclasses.field(default_factory=dict)
    skipped: dict[str, int] = dataclasses.field(default_factory=dict)  # The number of dropped rows, by the reason.
    # The number of rows of the latest series without a track, which have had only bad rows or are gone.
    passed_over: dict[str, int] = dataclasses.field(default_factory=dict)
    spelling: dict[str, str] = dataclasses.field(default_factory=dict)  # What the `Reader` has learned.
    skipping: dict[str, int] = dataclasses.field(default_factory=dict)  # How many of a series' last rows were skipped.
    troubles: Troubles = dataclasses.field(default_factory=Troubles)
    ages: Ages = dataclasses.field(default_factory=Ages)
    retired: int = 0  # The highest number of an alert of any forgotten series. A new one counts on, so no `id` repeats.
