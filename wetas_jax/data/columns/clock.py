"""Finds the columns that hold a table's times, and the unit of times that are plain numbers."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from wetas_jax.data.cells.durations import unit_seconds
from wetas_jax.data.cells.text import as_text, looks_like_date, words
from wetas_jax.data.cells.times import CLOCK, TimeReader
from wetas_jax.data.formats.frames import Frames, given_column
from wetas_jax.data.series import Timing
from wetas_jax.data.source import Dialect

# The names that can only mean a column of times.
_NAMES = re.compile(
    r"(date|time|date ?time|time ?stamp|epoch|ts|zeit|zeitstempel|datum|uhrzeit|fecha|unix ?time|elapsed|seconds)"
    r"( (utc|local|s|sec|ms|us|ns|[\[(].*[\])]))?"
)
# The words for "time". A name may combine them with a unit and with the qualifiers below.
_TIME_WORDS = set(
    "t ts time timestamp stamp datetime date epoch unix unixtime clock elapsed millis micros zeit zeitstempel messzeit "
    "temps tiempo tempo tijd tid czas время 时间 時間 시간".split()
)
_QUALIFIERS = set("in since start rel relative abs absolute utc local source server device sample test serial".split())
# A name that matches this gives the time at which a row was stored or exported, not measured.
_BOOKKEEPING = re.compile(r"server|receiv|insert|ingest|export|upload|updated|modified")
_RISING = 0.3  # A column of times rises in at least this share of its first rows, unless its name says "time".
_EPOCH = 8e8  # Unix times are larger than this, which is a date in 1995.


def clock_columns(file: str, frames: Frames, dialect: Dialect, free: list[str]) -> list[str]:
    """Returns the column that holds the times, or a date column and a clock column, or none."""
    if dialect.time_column is None:
        return time_columns(frames.sample[free]) or [name for name in _ends(free) if _implies_time(frames, name)][:1]
    return list(filter(None, [given_column(file, frames, dialect.time_column, "--time_column")]))


def time_columns(sample: pd.DataFrame) -> list[str]:
    """Finds the columns of times by their dates, or by a name that can mean nothing else."""

    def _share(name: str, test: Callable[[str], object]) -> float:
        text = [cell for cell in as_text(sample[name][:20]) if cell]
        return sum(bool(test(cell)) for cell in text) / max(len(text), 1)

    named = [name for name in sample if _is_plainly_time(str(name))]
    candidates = [str(name) for name in (*named, *sample) if not pd.api.types.is_numeric_dtype(sample[name])]
    dated = [name for name in _ends(list(dict.fromkeys(candidates))) if _share(name, looks_like_date) > 0.5]
    clocks = [name for name in dated if _share(name, lambda cell: re.fullmatch(CLOCK, cell)) > 0.5]
    dates = [name for name in dated if name not in clocks]
    if dates and clocks and not _share(dates[0], lambda cell: ":" in cell):
        return [dates[0], clocks[0]]
    if len(dates) > 1:  # The time of the measurement is preferred to the time at which it was stored or exported.
        dates.sort(key=lambda name: (sample[name].nunique() == 1, bool(_BOOKKEEPING.search(name.lower()))))
    return (dates or clocks or [str(name) for name in named if _share(str(name), lambda c: re.search(r"\d", c))])[:1]


def time_reader(file: str, frames: Frames, dialect: Dialect, clock: Sequence[str]) -> TimeReader:
    subtitles = [frames.heading.units.get(name, "") for name in clock]
    return TimeReader(file, dialect, frames.numbers, " ".join([*subtitles, frames.heading.zone]))


def timing(frames: Frames, dialect: Dialect, clock: Sequence[str], reader: TimeReader, times: pd.Index) -> Timing:
    """Returns the unit, zone and origin of `times`, which came from the columns `clock` or from the heading's step."""
    numbers = bool(clock) and not isinstance(times, pd.DatetimeIndex) and reader.holds_numbers
    named = bool(clock) and (not numbers or bool(dialect.time_column) or _is_plainly_time(clock[0]))
    return Timing(
        unit=(numbers and _unit(frames, clock[0])) or 1.0,
        began=frames.heading.began,
        titled_zone=reader.titled_zone,
        implied=not named and (bool(clock) or frames.heading.sound_rate == np.inf),
        grid=frames.heading.grid,
        of_day=reader.holds_clock_times,
    )


def names_time(name: str) -> bool:
    """Whether a name consists of a word for time, with only qualifiers and units beside it. "cycle time" does not."""
    said = set(words(name))
    return bool(said & _TIME_WORDS) and all(word in _TIME_WORDS | _QUALIFIERS or unit_seconds(word) for word in said)


def repeats_time(frames: Frames, name: str) -> bool:
    """Whether a column is a second column of times. One named T is not, since it is more often a temperature."""
    return name != "T" and names_time(name) and rises(frames, name, _RISING)


def rises(frames: Frames, name: str, least_share: float = 0.0) -> bool:
    """Whether a column of numbers moves in only one direction in the first rows.

    It may fall, since the newest row may be first. It must move at least twice, and in `least_share` of its steps.
    """
    steps = np.diff(sample_numbers(frames, name))
    ups, downs = int((steps > 0).sum()), int((steps < 0).sum())
    return not (ups and downs) and ups + downs >= max(2, least_share * len(steps))


def holds_epochs(frames: Frames, name: str) -> bool:
    """Whether a column begins with numbers that are large and close enough to be Unix times."""
    values = sample_numbers(frames, name)
    return len(values) > 0 and _EPOCH < values.min() <= values.max() < 1.5 * values.min()


def sample_numbers(frames: Frames, name: str) -> np.ndarray:
    """Returns the numbers in the first rows of a column, whatever its decimal mark, and none if it holds text."""
    cells = frames.sample[name]
    if not pd.api.types.is_numeric_dtype(cells):
        text = as_text(cells)
        cells = pd.to_numeric(text[text != ""].str.replace(",", "."), errors="coerce")
        cells = cells if cells.notna().mean() > 0.9 else cells[:0]
    values = np.empty(0) if pd.api.types.is_complex_dtype(cells) else cells.to_numpy(np.float64, na_value=np.nan)
    return values[np.isfinite(values)]


def _ends(names: list[str]) -> list[str]:
    """Returns the first 40 and the last 10 names, so that a very wide table is searched only at its two ends."""
    return names[:40] + names[40:][-10:]


def _is_plainly_time(name: str) -> bool:
    return bool(_NAMES.fullmatch(name.lower().replace("_", " ").strip(" @")))


def _implies_time(frames: Frames, name: str) -> bool:
    """Whether a column holds times, judging by steadily rising values and a unit of time or a name such as t."""
    if names_time(name):
        values = sample_numbers(frames, name)
        # T is also a temperature, which may fall for a while.
        rising = rises(frames, name, _RISING * (len(name) == 1)) and (len(name) > 1 or values[0] < values[-1])
        return rising or holds_epochs(frames, name)
    return bool(_unit(frames, name)) and rises(frames, name, _RISING)


def _unit(frames: Frames, name: str) -> float | None:
    """Returns the seconds in a column's unit, from the row of units or from a name such as "X [ms]" or "time_min"."""
    if stated := unit_seconds(frames.heading.units.get(name, "")):
        return stated
    if bracketed := re.search(r"[\[(]([^\[(]*)[\])]$", name):
        return unit_seconds(bracketed[1])
    *stem, last = words(name) or [""]
    if name == "X_Value":  # LabVIEW's name for the seconds.
        return 1.0
    if (
        names_time(name)
        or stem in (["x"], ["in"])
        or (not stem and last not in ("h", "d", "day", "hour", "min", "minute"))
    ):
        return unit_seconds(last)
    return None
