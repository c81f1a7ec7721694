"""Defines a series and a dataset, and helpers for stretches of points."""

import dataclasses
import enum
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from wetas_jax.data.reading import Reading

SPLITS = ("train", "valid", "test")
SPLIT_FOLDERS = {**{split: split for split in SPLITS}, "val": "valid", "validation": "valid"}

# The columns of `Series.signs`: how many of a point's values were missing, and whether its row was absent.
MISSING = 0
ABSENT = 1


class Standing(enum.IntEnum):
    """What is known about a point's label: whether it was reviewed, is missing, or was guessed by a model."""

    PLAIN = 0  # Nothing is known beyond the label.
    ANOMALY = 1  # The user reviewed the point and found it anomalous.
    NORMAL = 2  # The user reviewed the point and found it normal.
    UNKNOWN = 3  # The point's label is one of the values of --unknown.
    HELD_OUT = 4  # The point is only context here, since it counts in another split.
    ROUGH = 5  # The user reviewed a span and found an anomaly, but was unsure of its ends.
    DOUBTED = 6  # An incomplete list leaves the point out, although it looks just like a listed incident.


REVIEWED = Standing.ANOMALY, Standing.NORMAL, Standing.ROUGH


class Entry(NamedTuple):
    """What the user wrote about an incident. Its bounds count rows of the input, which no cut or resampling moves."""

    first: int
    stop: int
    kind: str
    note: str
    is_verdict: bool = False


class Timing(NamedTuple):
    """What a file says about its times, beyond their values."""

    unit: float = 1.0  # The seconds in one unit of times that are plain numbers.
    began: pd.Timestamp | None = None  # The date at which such times are 0.
    # The time zone that a column's title names. It is not applied to the times if the name has several meanings.
    titled_zone: str | None = None
    implied: bool = False  # Whether the times were inferred from a unit or a stated rate, and not from a column's name.
    grid: float | None = None  # The step, in seconds, of the common grid to which the sensors' readings were moved.
    of_day: bool = False  # Whether the times are those of a clock without a date, which starts again at midnight.


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """A recording, or a stretch of one."""

    name: str
    values: np.ndarray  # [time, channels], float32, finite.
    point_labels: np.ndarray | None = None  # [time], bool.
    # [count, 2]: stretches [start, stop) that each hold an anomaly somewhere. They overrule point labels in training.
    incidents: np.ndarray | None = None
    times: pd.Index | None = None
    # [time]: each point's row in the input. None: consecutive rows from `first_row`.
    rows: np.ndarray | None = None
    row_stops: np.ndarray | None = None  # [time]: after downsampling, one past each point's last row in the input.
    first_row: int = 0
    standing: np.ndarray | None = None  # [time], int8: each point's `Standing`. None: all are plain.
    # Whether this is a copy of a test series, added to the training split so that its reviewed spans are trained on.
    lent: bool = False
    known_as: str | None = None  # The training series whose statistics apply, where the user has named one.
    timing: Timing = Timing()
    signs: np.ndarray | None = None  # [time, 2], float32. None: every point had a row and all its values.
    parts: Mapping[str, int] | None = None  # If it was joined from several files, the first row of each, by name.
    entries: tuple[Entry, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def recording(self) -> str:
        """The name of the recording that this series is a part of. See `recording_of`."""
        return recording_of(self.name)

    def cut(self, start: int, stop: int) -> Self:
        """Returns the points [start, stop) as a series that shares this one's memory."""
        names = "values", "point_labels", "times", "rows", "row_stops", "standing", "signs"
        per_point = {name: getattr(self, name) for name in names}
        changes = {name: array[start:stop] for name, array in per_point.items() if array is not None}
        if self.incidents is not None:
            clipped = self.incidents.clip(start, stop) - start
            changes["incidents"] = clipped[clipped[:, 0] < clipped[:, 1]]
        return dataclasses.replace(self, first_row=self.first_row + start, **changes)

    def stands(self, *kinds: Standing) -> np.ndarray:
        """Returns whether each point has one of these standings, as [time]."""
        if self.standing is None:
            return np.full(len(self), Standing.PLAIN in kinds)
        return np.isin(np.arange(len(Standing)), kinds)[self.standing]

    def with_standing(self, points: np.ndarray, kind: Standing) -> Self:
        """Returns the series with the standing `kind` at the points where the mask `points` is true."""
        standing = np.where(points, np.int8(kind), np.int8(Standing.PLAIN) if self.standing is None else self.standing)
        return dataclasses.replace(self, standing=standing) if points.any() else self

    def row_spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns each point's first row in the input, and one past its last row."""
        rows = np.arange(len(self)) + self.first_row if self.rows is None else self.rows
        return rows, rows + 1 if self.row_stops is None else self.row_stops

    def spread(self, points: np.ndarray, rows: np.ndarray) -> None:
        """Writes each point's value into `rows` at its rows of the input. A shared row gets the highest value."""
        firsts, stops = self.row_spans()
        counts = stops - firsts
        places = np.arange(counts.sum()) + (firsts - np.cumsum(counts) + counts).repeat(counts)
        np.maximum.at(rows, places, points.astype(rows.dtype).repeat(counts))

    def input_rows(self, start: int, stop: int) -> tuple[int, int]:
        """Returns the smallest range of the input's rows that holds the points [start, stop)."""
        if self.rows is None:
            return self.first_row + start, self.first_row + stop
        last = self.rows[start:stop].max() + 1 if self.row_stops is None else self.row_stops[start:stop].max()
        return int(self.rows[start:stop].min()), int(last)


class Undivided(NamedTuple):
    """The user's series as they were before training divided them, so that the saved model can learn from all."""

    series: list[Series]
    how: str | None  # The value of --split.
    shares: tuple[float, ...]
    is_window_open: bool  # Whether the window was guessed from a list of incidents, so that training may choose anew.


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """The series of each split, with the names of their channels and the window's length in points."""

    name: str
    columns: tuple[str, ...]
    window: int
    splits: dict[str, list[Series]]  # The keys are those of SPLITS.
    reading: Reading = dataclasses.field(default_factory=Reading)
    simulated: bool = False
    footage: Path | None = None  # The path of the videos or recordings, if the series are features of some.
    undivided: Undivided | None = None  # It is None for data that came with its splits.

    @property
    def slug(self) -> str:
        """The dataset's name in a form that can name a folder."""
        return re.sub(r"\W+", "_", self.name)


def recording_of(name: str) -> str:
    """Returns a series' name without the folder of its split, since train/x and test/x are parts of one recording."""
    *folders, last = name.split("/")
    return "/".join([*(folder for folder in folders if folder.lower() not in SPLIT_FOLDERS), last])


def runs(marked: np.ndarray) -> np.ndarray:
    """Returns the stretches [start, stop) in which a boolean array is true, as [count, 2]."""
    return np.flatnonzero(np.diff(marked.astype(bool, copy=False), prepend=False, append=False)).reshape(-1, 2)


def covered(bounds: np.ndarray, length: int) -> np.ndarray:
    """Returns a mask [length] that is true within the stretches [start, stop), which may overlap or pass the ends."""
    starts, stops = np.reshape(bounds, (-1, 2)).astype(np.int64).clip(0, length).T
    return (np.bincount(starts, minlength=length + 1) - np.bincount(stops, minlength=length + 1)).cumsum()[:-1] > 0


def numbered_columns(count: int) -> tuple[str, ...]:
    """Returns the names channel1, channel2 and so on, for channels that have no names of their own."""
    return tuple(f"channel{number}" for number in range(1, count + 1))
