"""Keeps the rows of one series in time order. A stream cannot sort, so it drops the rows that come too late."""

import collections
import logging

import numpy as np

from wetas_jax.data.cells.clocks import steady_seconds
from wetas_jax.live.rows import Calendar, Rows, joined

_LOG = logging.getLogger(__name__)
# A row leaps if it is more than this many steps ahead of the row before. Its time may be wrong, so it is held back
# until the next row comes.
_LEAP = 10
_CLOCK_CHANGE = 2700  # A step of at least this many seconds may be a change to or from summer time.
_DAY = 86400


class Tally:
    """Counts the dropped rows for each reason, and logs the 1st, the 10th, the 100th and so on."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}

    def add(self, reason: str, where: str) -> None:
        count = self.counts[reason] = self.counts.get(reason, 0) + 1
        if str(count).rstrip("0") == "1":
            _LOG.warning("Skipped a %s row (%d so far): %s", reason, count, where)


class Order:
    def __init__(self, name: str, calendar: Calendar, tally: Tally) -> None:
        self._name, self._calendar, self._tally = name, calendar, tally
        self._last: Rows | None = None
        self._held: Rows | None = None  # A row that leapt ahead, and waits for the next row to confirm its time.
        self._step = np.inf  # The latest step between two rows that was no leap.
        self._offset = 0.0  # The seconds that are added to `Rows.clock` to give `Rows.axis`.
        # Whether rows with different values have shared a time. If so, an equal row is not dropped as a repeat.
        self._shares_times = False

    def add(self, rows: Rows | None, *, is_end: bool = False) -> Rows | None:
        """Returns the rows that are accepted, with their `axis`."""
        accepted: list[Rows] = []
        parts = collections.deque([] if rows is None else [rows])
        while parts:
            part = parts.popleft()
            if self._is_steady(part):
                accepted += self._accept(part._replace(axis=part.clock * self._calendar.unit + self._offset))
            elif part.size > 1:
                parts.extendleft([part.take(np.s_[part.size // 2 :]), part.take(np.s_[: part.size // 2])])
            else:
                accepted += self._judge(part)
        if is_end and self._held:
            accepted += self._accept(self._held)
        return joined(accepted) if accepted else None

    def _is_steady(self, rows: Rows) -> bool:
        """Whether the rows follow the last one in small steps, or there are no times."""
        if self._last is None or self._held:
            return False
        if np.isnan(self._last.clock[0]):
            return bool(np.isnan(rows.clock).all())
        steps = np.diff(rows.clock, prepend=self._last.clock) * self._calendar.unit
        limit = min(
            _LEAP * min(self._step, steps.min()),
            _CLOCK_CHANGE if steps.min() < _CLOCK_CHANGE <= steps.max() else np.inf,
        )
        return bool(
            0 < steps.min() <= steps.max() <= limit and (steps[0] < _CLOCK_CHANGE or self._step >= _CLOCK_CHANGE)
        )

    def _judge(self, row: Rows) -> list[Rows]:
        """Accepts, holds back or drops a single row, and returns the rows that are accepted as a result."""
        if np.isnan(row.clock[0]) and self._last:  # As in a file, a row without a time takes that of the row before.
            before = self._held or self._last
            return self._release() + self._accept(row._replace(clock=before.clock, axis=before.axis))
        if np.isnan(row.clock[0]) and self._calendar.dated:
            self._tally.add("bad", f"row {row.first[0]} of {self._name!r} has no time, and no row before it has one.")
            return []
        row = row._replace(axis=row.clock * self._calendar.unit + self._offset)
        if self._last is None or np.isnan(self._last.clock[0]):
            return self._accept(row)
        if self._held and self._last.axis[0] <= row.axis[0] < self._held.axis[0] - _LEAP * self._step / 2:
            self._drop("bad", self._held, "its time is far ahead of the rows on both sides")
            self._held = None
        released = self._release() if self._held and row.axis[0] >= self._held.axis[0] else []
        self._offset += (change := self._clock_change(row))
        row = row._replace(axis=row.axis + change)
        step = row.axis[0] - (self._held or self._last).axis[0]
        if step < 0:
            self._drop("late", row, "it is older than the row before it")
        elif step == 0 and not self._shares_times and np.array_equal(row.values, self._last.values, equal_nan=True):
            self._drop("repeated", row, "it equals the row before it")
        elif step > _LEAP * self._step:
            self._held = row
        else:
            self._shares_times |= bool(step == 0)
            released += self._accept(row)
        return released

    def _clock_change(self, row: Rows) -> float:
        """Returns the seconds to add to the offset if the clock has just jumped, at midnight or for summer time."""
        assert self._last is not None
        last, now = self._last.clock[0], row.clock[0]
        if not self._calendar.dated:
            return _DAY * bool(self._calendar.unit == 1 and 0 <= now < last - _DAY / 2 and last < _DAY)
        if abs(now - last) < _CLOCK_CHANGE or self._step == np.inf:
            return 0
        clock = np.array([last - 2 * self._step, last - self._step, last, now])
        return float(np.round(steady_seconds(self._calendar.times(clock))[-1] - now))

    def _release(self) -> list[Rows]:
        return self._accept(self._held) if self._held else []

    def _accept(self, rows: Rows) -> list[Rows]:
        before = rows.axis[-2] if rows.size > 1 else self._last.axis[0] if self._last else np.nan
        if rows.axis[-1] > before:
            self._step = min(float(rows.axis[-1] - before), 2 * self._step)
        self._last, self._held = rows.take(np.s_[-1:]).copy(), None
        return [rows]

    def _drop(self, reason: str, row: Rows, why: str) -> None:
        self._tally.add(
            reason, f"row {row.first[0]} of {self._name!r}, at {self._calendar.spell(row.clock[0])}; {why}."
        )
