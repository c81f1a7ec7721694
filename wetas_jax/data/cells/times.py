"""Reads a column of times: dates in their usual spellings, epochs, clock times or plain numbers."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from wetas_jax.base.errors import InputError
from wetas_jax.data.cells import dates, zones
from wetas_jax.data.cells.numbers import Numbers
from wetas_jax.data.cells.text import as_text, fault, looks_like_date
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
LARGEST = 1e19  # The largest number that can be a time. It exceeds the nanoseconds since 1970.
CLOCK = r"\d{1,3}:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?"  # A time of day, such as 9:30 or 09:30:15.2 PM.


class TimeReader:
    """Reads a column of times chunk by chunk.

    A date such as 01/02/03 fits several orders of day, month and year. The reader keeps one reading of the column for
    each order that fits all rows so far, and `result` chooses among them.

    `subtitle` is what the file's header says about the column besides its name, such as its cell in a row of units. The
    name or the subtitle may give the zone of the times.
    """

    def __init__(self, file: str, dialect: Dialect, numbers: Numbers, subtitle: str = "") -> None:
        self._file, self._zone, self._numbers = file, zones.given(dialect.timezone), numbers
        self._readings: dict[str, list[pd.Index]] = {
            order: [] for order in ([dialect.date_order] if dialect.date_order else ["dmy", "mdy", "ymd"])
        }
        self._kind: str | None = None  # The first chunk sets this to "date", "clock", "number" or "typed".
        self._offsets: set[str] = set()  # The offsets from UTC that the cells have given.
        self._differing: set[str] = set()  # The orders that read some date differently from the first order.
        self._undecided: pd.Series | None = None  # A cell on which the orders differ, for the error to quote.
        self._name, self._usual = "", dialect.usual_date_order
        self.titled_zone = zones.named_in(subtitle)

    @property
    def holds_numbers(self) -> bool:
        """Whether the cells were plain numbers, which may be in any unit."""
        return self._kind == "number"

    @property
    def holds_clock_times(self) -> bool:
        """Whether the cells were times of day without a date."""
        return self._kind == "clock"

    def add(self, cells: pd.Series) -> None:
        self._name = str(cells.name)
        self.titled_zone = self.titled_zone or zones.named_in(self._name)
        if pd.api.types.is_datetime64_any_dtype(cells):
            self._kind, parsed = "typed", pd.Index(cells)
        elif pd.api.types.is_timedelta64_dtype(cells):
            self._kind, parsed = "typed", pd.Index(cells.dt.total_seconds())
        elif (kind := self._kind_of(cells)) == "date":
            return self._add_dates(cells)
        else:
            values, bad = clock_seconds(cells) if kind == "clock" else self._numbers.read(cells, {})
            if (bad := bad | (np.abs(values) > LARGEST)).any():
                raise self._not_a_time(cells, bad)
            parsed = pd.Index(values)
        for chunks in self._readings.values():
            chunks.append(parsed)

    def readings(self) -> dict[str, pd.Index]:
        """Returns the times under each order of day, month and year that fits every row.

        An order that gives the same times as the first one is left out.
        """
        return {
            order: self._finish(chunks)
            for place, (order, chunks) in enumerate(self._readings.items())
            if not place or order in self._differing
        }

    def result(self) -> pd.Index:
        """Returns the reading in which the rows follow each other most closely and evenly, or else training's."""
        readings = self.readings()
        order, *others = readings
        if others:
            if not (order := dates.likeliest(readings) or self.reading_of(self._usual) or ""):
                raise self.ambiguity()
            _LOG.info("%s: dates read as %s (see --date_order)", self._file, order)
        if len(fitting := [one for one in self._readings if self.reading_of(one) == order]) == 1:
            self._numbers.settled["usual_date_order"] = fitting[0]
        return readings[order]

    def reading_of(self, order: str | None) -> str | None:
        """Returns the key under which `readings` has the times in this order, or None if the order does not fit."""
        return (
            None if order not in self._readings else order if order in self._differing else next(iter(self._readings))
        )

    def ambiguity(self) -> InputError:
        """Returns the error that asks for --date_order."""
        assert self._undecided is not None
        orders = list(self._readings)
        parts = " or ".join({"dmy": "the day", "mdy": "the month", "ymd": "the year"}[order] for order in orders)
        flags = " or ".join(f"--date_order={order}" for order in orders)
        return fault(self._file, self._undecided, True, f"may have {parts} first. Pass {flags}.")

    def _kind_of(self, cells: pd.Series) -> str:
        if self._kind is None:
            text = as_text(cells.dropna()[:20])
            if text.str.fullmatch(CLOCK).any():
                self._kind = "clock"
            elif (
                any(map(looks_like_date, text))
                or text.str.match(dates.PACKED_DATE).all()
                or text.str.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d{6})?").all()
            ):
                self._kind = "date"
            else:
                self._kind = "number"
        return self._kind

    def _not_a_time(self, cells: pd.Series, bad: "pd.Series | np.ndarray") -> InputError:
        return fault(self._file, cells, bad, "is not a time like the others. Correct it, or pass --time_column=none.")

    def _add_iso_dates(self, cells: pd.Series) -> bool:
        """Adds the cells by a fast path, and returns whether that worked.

        It works if every cell is plain ISO 8601, and either all of them or none have an offset.
        """
        for zone in ("UTC",) if self._offsets else (None, "UTC"):
            try:
                pa.array(cells[:3]).cast(pa.timestamp("us", zone))  # Arrow is slow to fail on a long column.
                times = pd.DatetimeIndex(pa.array(cells).cast(pa.timestamp("us", zone)).to_pandas())
            except pa.ArrowException:
                continue
            if zone:
                self._note_offsets(cells.dropna())
            for chunks in self._readings.values():
                chunks.append(times if zone else times.tz_localize("UTC"))
            return True
        return False

    def _note_offsets(self, text: pd.Series) -> None:
        self._offsets |= {found[0] for end in text.str[-6:].unique() if (found := re.search(dates.OFFSET, end))}

    def _add_dates(self, cells: pd.Series) -> None:
        if isinstance(cells.dtype, pd.StringDtype) and self._add_iso_dates(cells):
            return
        text = dates.uniform(as_text(cells))
        aware = text.str.contains(r"[:T][\d.: APMapm]*" + dates.OFFSET)
        if aware.any():
            self._note_offsets(text[aware])
        if self._offsets and (naive := ~aware & (text != "")).any():
            raise fault(self._file, cells, naive, "names no time zone, though other rows do. Give all rows one.")
        short = text[text.str.contains(dates.SHORT_DATE.replace("(\\", "(?:\\"))]
        if len(self._readings) > 1 and short.str.contains(r"^\d+\.").any():
            self._readings.pop("mdy", None)  # Nobody writes the month first with dots.
        if len(self._readings) > 1 and short[:1].str.contains(r"^\d\D|^\d+\D+\d+\D+\d{4}").any():
            self._readings.pop("ymd", None)  # The first date does not begin with a two-digit year.
        parsed, failed = dict[str, pd.Index](), {}
        for order in self._readings:
            same = None if len(short) else next(iter(parsed.values()), None)
            spelled = dates.year_first(text, order) if len(short) else text
            parsed[order] = dates.to_datetime(spelled) if same is None else same
            failed[order] = parsed[order].isna() & (text != "").to_numpy(bool)
        if all(bad.any() for bad in failed.values()):
            raise self._not_a_time(cells, min(failed.values(), key=np.sum))
        self._readings = {o: [*chunks, parsed[o]] for o, chunks in self._readings.items() if not failed[o].any()}
        first, *others = self._readings
        for order in others:
            if (differs := (parsed[order] != parsed[first]) & parsed[first].notna()).any():
                if order not in self._differing and (self._undecided is None or order == "mdy"):
                    self._undecided = cells[differs][:1]
                self._differing.add(order)

    def _finish(self, chunks: list[pd.Index]) -> pd.Index:
        """Joins the chunks of one reading, converts Unix times to dates, and applies the time zone."""
        times = chunks[0].append(chunks[1:])
        if self._kind == "clock":  # A step back of over half a day means that midnight has passed.
            return times + 86400 * np.cumsum(np.diff(times, prepend=times[0]) < -43200)
        if not isinstance(times, pd.DatetimeIndex):
            times = dates.from_number(times, self._name)
        elif self._kind == "date" and not self._offsets:
            times = times.tz_localize(None)
        elif len(self._offsets) == 1 and isinstance(times, pd.DatetimeIndex):
            times = times.tz_convert(pd.Timestamp(f"2000-01-01T00:00{min(self._offsets)}").tzinfo)
        if isinstance(times, pd.DatetimeIndex) and not times.tz and self.titled_zone:
            times = zones.localised(times, self.titled_zone)
        if not isinstance(times, pd.DatetimeIndex) or self._zone is None:
            return times
        try:
            return times.tz_convert(self._zone) if times.tz else times.tz_localize(self._zone, ambiguous="infer")
        except Exception as error:  # The type depends on the version of pandas.
            raise InputError(
                f"{self._file}, column {self._name!r}: a time is skipped or repeated by a clock change in "
                f"{self._zone} ({str(error).split('. ')[0]}). Write the times with their offsets."
            ) from error


def clock_seconds(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Returns times of day as the seconds since midnight, and a mask of the cells that hold something else."""
    text = as_text(cells).str.lower()
    parts = text.str.replace(",", ".").str.extract(r"^(\d+):(\d\d)(?::([\d.]+))? ?([ap]m)?$")
    hours, minutes, seconds = (pd.to_numeric(parts[i], errors="coerce").astype(float) for i in range(3))
    hours = hours.mask(parts[3].notna(), hours % 12 + 12 * (parts[3] == "pm").fillna(False).astype(float))
    values = (3600 * hours + 60 * minutes + seconds.fillna(0)).to_numpy()
    return values, np.isnan(values) & (text != "").to_numpy(bool)


def joined(chunk: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    """Returns the column of times. If `names` are a date column and a clock column, their text is joined."""
    if len(names) == 1:
        return chunk[names[0]]
    title = names[1] if zones.named_in(names[1]) else names[0]
    return (as_text(chunk[names[0]]) + " " + as_text(chunk[names[1]])).rename(title)
