"""The rows of one series on their way to becoming points."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from wetas_jax.data.cells.clocks import seconds
from wetas_jax.data.columns.table import Table


class Rows(NamedTuple):
    """Arrays with one entry for each row. After resampling, an entry is a point that stands for several rows."""

    values: np.ndarray  # [count, channels], NaN where missing.
    clock: np.ndarray  # The time as the input has it: seconds since 1970 for dates. NaN where there is none.
    axis: np.ndarray  # The time in seconds, without the jumps of a clock that changes to and from summer time.
    first: np.ndarray  # The number of the row in its file, or in the stream of its series, from 0.
    stop: np.ndarray  # One past the number of the entry's last row.

    @property
    def size(self) -> int:
        return len(self.values)

    def take(self, which: slice | np.ndarray) -> Self:
        return type(self)(*(array[which] for array in self))

    def copy(self) -> Self:
        """Returns a copy, which does not keep alive the larger arrays that these rows may be views of."""
        return type(self)(*(array.copy() for array in self))


def joined(parts: Sequence[Rows | None]) -> Rows:
    present = [part for part in parts if part is not None]
    return present[0] if len(present) == 1 else Rows(*map(np.concatenate, zip(*present, strict=True)))


class Calendar(NamedTuple):
    """What the numbers in `Rows.clock` mean."""

    dated: bool = False
    zone: str | None = None
    unit: float = 1.0  # The seconds in one unit.

    def times(self, clock: np.ndarray) -> pd.Index:
        if not self.dated:
            return pd.Index(clock)
        times = pd.DatetimeIndex(np.round(clock * 1e6).astype("datetime64[us]"))
        return times.tz_localize("UTC").tz_convert(self.zone) if self.zone else times

    def spell(self, clock: float) -> str | float:
        """Returns one time as a JSON value, in the form that `predict` writes."""
        return self.times(np.array([clock]))[0].isoformat(sep=" ") if self.dated else round(float(clock), 6)


def clock_of(table: Table) -> tuple[np.ndarray, Calendar]:
    """Returns a table's times in the form of `Rows.clock`, and the calendar that says what they mean."""
    if (times := table.times) is None:
        return np.full(len(table.values), np.nan), Calendar()
    zone = getattr(times, "tz", None)
    calendar = Calendar(isinstance(times, pd.DatetimeIndex), zone and _zone_name(zone), table.timing.unit)
    return np.where(times.isna(), np.nan, seconds(times)), calendar


def exact_values(table: Table) -> np.ndarray:
    """Returns a table's values as float64, with all the digits of its counters."""
    values = table.values.astype(np.float64)
    for name, exact in table.exact.items():
        column = values[:, table.columns.index(name)]
        np.copyto(column, exact, where=~np.isnan(column))
    return values


def _zone_name(zone: object) -> str:
    """Returns a name by which the zone can be stored and found again, or "UTC" if it has no such name."""
    try:
        pd.Timestamp(0, tz=str(zone))
    except (ValueError, KeyError):
        return "UTC"
    return str(zone)
