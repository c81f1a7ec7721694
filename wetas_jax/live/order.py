"""Keeps the rows of one series in time order. A stream cannot sort, so it drops the rows that come too late."""

import collections
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from wetas_jax.data.cells.clocks import steady_seconds
from wetas_jax.data.time.rows import Calendar, Rows, joined

# A row leaps if it is more than this many steps ahead of the row before. Its time may be wrong, so it is held back
# until the next row comes.
_LEAP = 10
_BEHIND = 3  # This many rows in a row within the time that a leap passed over show that the leap was wrong.
_CLOCK_CHANGE = 2700  # A step of at least this many seconds may be a change to or from summer time.
_DAY = 86400
Skip = Callable[[str, str], None]  # It is told the reason for which a row is dropped, and which row that is.


@dataclasses.dataclass
class Order:
    name: str
    calendar: Calendar
    last: Rows | None = None
    held: Rows | None = None  # A row that leapt ahead, and waits for the next row to confirm its time.
    step: float = math.inf  # The latest step between two rows that was no leap.
    offset: float = 0.0  # The seconds that are added to `Rows.clock` to give `Rows.axis`.
    # Whether rows with different values have shared a time. If so, an equal row is not dropped as a repeat.
    shares_times: bool = False
    # The times on the axis that the last leap passed over. Before any leap, they are those long before the first row.
    unseen: list[float] = dataclasses.field(default_factory=list)
    behind: list[float] = dataclasses.field(default_factory=list)  # The times of the late rows in a row that lie there.
    is_replaying: bool = False  # Whether the last row was late. The next one then shows no change of the clock.

    def add(self, rows: Rows | None, skip: Skip, *, is_end: bool = False) -> Rows | None:
        """Returns the rows that are accepted, with their `axis`."""
        accepted: list[Rows] = []
        parts = collections.deque([] if rows is None else [rows])
        while parts:
            part = parts.popleft()
            if self._is_steady(part):
                accepted += self._accept(part._replace(axis=part.clock * self.calendar.unit + self.offset))
            elif part.size > 1:
                parts.extendleft([part.take(np.s_[part.size // 2 :]), part.take(np.s_[: part.size // 2])])
            else:
                accepted += self._judge(part, skip)
        if is_end and self.held:
            accepted += self._accept(self.held)
        return joined(accepted) if accepted else None

    def _is_steady(self, rows: Rows) -> bool:
        """Whether the rows follow the last one in small steps, or there are no times."""
        if self.last is None or self.held:
            return False
        if np.isnan(self.last.clock[0]):
            return bool(np.isnan(rows.clock).all())
        steps = np.diff(rows.clock, prepend=self.last.clock) * self.calendar.unit
        limit = min(
            _LEAP * min(self.step, steps.min()),
            _CLOCK_CHANGE if steps.min() < _CLOCK_CHANGE <= steps.max() else np.inf,
        )
        return bool(
            0 < steps.min() <= steps.max() <= limit and (steps[0] < _CLOCK_CHANGE or self.step >= _CLOCK_CHANGE)
        )

    def _judge(self, row: Rows, skip: Skip) -> list[Rows]:
        """Accepts, holds back or drops a single row, and returns the rows that are accepted as a result."""
        if np.isnan(row.clock[0]) and self.last:  # As in a file, a row without a time takes that of the row before.
            before = self.held or self.last
            return self._release() + self._accept(row._replace(clock=before.clock, axis=before.axis))
        if np.isnan(row.clock[0]) and self.calendar.dated:
            skip("bad", f"row {row.first[0]} of {self.name!r} has no time, and no row before it has one.")
            return []
        row = row._replace(axis=row.clock * self.calendar.unit + self.offset)
        if self.last is None or np.isnan(self.last.clock[0]):
            self.unseen = [-math.inf, float(row.axis[0]) - _DAY]
            return self._accept(row)
        if self.held and self.last.axis[0] <= row.axis[0] < self.held.axis[0] - _LEAP * self.step / 2:
            skip("bad", f"{self._where(self.held)}; its time is far ahead of the rows on both sides.")
            self.held = None
        released = self._release() if self.held and row.axis[0] >= self.held.axis[0] else []
        self.offset += (change := self._clock_change(row))
        row = row._replace(axis=row.axis + change)
        step = row.axis[0] - (self.held or self.last).axis[0]
        if step < 0 and self._has_gone_back(float(row.axis[0])):
            # The axis goes on, so that the windows need not be undone.
            self.offset += (change := float(self.last.axis[0] - row.axis[0]) + self.step)
            self.unseen, released = [], self._accept(row._replace(axis=row.axis + change))
        elif step < 0:
            self.is_replaying = True
            skip("late", f"{self._where(row)}; it is older than the row before it.")
        elif step == 0 and not self.shares_times and np.array_equal(row.values, self.last.values, equal_nan=True):
            skip("repeated", f"{self._where(row)}; it equals the row before it.")
        elif step > _LEAP * self.step:
            self.held = row
        else:
            self.shares_times |= bool(step == 0)
            released += self._accept(row)
        return released

    def _has_gone_back(self, time: float) -> bool:
        """Whether a late row shows that the rows before it were misdated. Rows that are sent again never do."""
        is_unseen = bool(self.unseen) and self.unseen[0] < time < self.unseen[1]
        self.behind = [*(one for one in self.behind if one < time), time] if is_unseen else []
        if is_back := len(self.behind) >= _BEHIND:
            self.step = min(self.step, time - self.behind[-2])
        return is_back

    def _clock_change(self, row: Rows) -> float:
        """Returns the seconds to add to the offset if the clock has just jumped, at midnight or for summer time."""
        assert self.last is not None
        last, now = self.last.clock[0], row.clock[0]
        if not self.calendar.dated:
            return _DAY * bool(self.calendar.unit == 1 and 0 <= now < last - _DAY / 2 and last < _DAY)
        if abs(now - last) < _CLOCK_CHANGE or self.step == np.inf or (self.is_replaying and now < last):
            return 0
        clock = np.array([last - 2 * self.step, last - self.step, last, now])
        return float(np.round(steady_seconds(self.calendar.times(clock))[-1] - now))

    def _release(self) -> list[Rows]:
        return self._accept(self.held) if self.held else []

    def _accept(self, rows: Rows) -> list[Rows]:
        before = rows.axis[-2] if rows.size > 1 else self.last.axis[0] if self.last else np.nan
        # A second row cannot be called a leap, since there is no step yet.
        if rows.size == 1 and rows.axis[0] - before > (_LEAP * self.step if self.step < math.inf else _DAY):
            self.unseen = [float(before), float(rows.axis[0])]
        self.behind, self.is_replaying = [], False
        if rows.axis[-1] > before:
            self.step = min(float(rows.axis[-1] - before), 2 * self.step)
        self.last, self.held = rows.take(np.s_[-1:]).copy(), None
        return [rows]

    def _where(self, row: Rows) -> str:
        return f"row {row.first[0]} of {self.name!r}, at {self.calendar.spell(row.clock[0])}"
