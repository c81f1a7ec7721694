"""Says which series have been gone for so long that a stream may forget them."""

import dataclasses
import math
import time

import numpy as np

from wetas_jax.live.reading import Chunk

GONE_SECONDS = 3 * 86400  # A series is gone after this long without a row, which outlasts a weekend.
GONE_WINDOWS = 8  # It must also have missed this many windows.


@dataclasses.dataclass
class Ages:
    """A clock that follows the newest rows of all series. Rows without times follow the machine's clock."""

    now: float = -math.inf
    last: dict[str, list[float]] = dataclasses.field(default_factory=dict)  # Each one's last time, and `now` then.
    checked: float = -math.inf

    def heard(self, name: str, chunk: Chunk, interval: float | None) -> None:
        newest = float(np.fmax.reduce(chunk.clock)) * chunk.calendar.unit
        newest = time.time() if math.isnan(newest) or not interval else newest
        if math.isinf(self.now) or not interval:
            self.now = newest
        else:  # A few misdated or undated rows must not make all series look gone.
            self.now = max(self.now, min(newest, self.now + 2 * len(chunk.clock) * interval))
        self.last[name] = [newest, self.now]

    def gone(self, seconds: float) -> list[str]:
        """Returns and forgets the series that have had no row for this long. One that only lags behind is not gone."""
        if self.now < self.checked + seconds / 100:
            return []
        self.checked = self.now
        limit = self.now - seconds
        names = [name for name, (own, then) in self.last.items() if then < limit and not limit <= own <= self.now]
        for name in names:
            del self.last[name]
        return names
