"""A series, and a dataset of them."""

import dataclasses
import enum
import re
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

SPLITS = ("train", "valid", "test")
SPLIT_FOLDERS = {**{split: split for split in SPLITS}, "val": "valid", "validation": "valid"}


class Standing(enum.IntEnum):
    """What is known of a point, beyond its label."""

    PLAIN = 0
    ANOMALY = 1  # Reviewed.
    NORMAL = 2  # Reviewed.
    UNKNOWN = 3  # Its label says so.
    HELD_OUT = 4  # It counts in another split.
    PRESUMED = 5  # Unlisted, and a model takes it for an anomaly.
    DOUBTED = 6  # Unlisted, and a model is unsure of it.


REVIEWED = Standing.ANOMALY, Standing.NORMAL


class Timing(NamedTuple):
    """What a file says about its times, beyond their values."""

    unit: float = 1.0  # The seconds in one unit of times that are plain numbers.
    began: pd.Timestamp | None = None  # The date at which such times are 0.
    titled_zone: str | None = None  # The zone as a title names it. The times lack it if that name has several meanings.
    implied: bool = False  # Whether the times were inferred from a unit or a stated rate, and not from a column's name.
    grid: float | None = None  # The seconds between the points to which the reports of sensors were moved.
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
    row_stops: np.ndarray | None = None  # [time]: after downsampling, one past a point's last row.
    first_row: int = 0
    standing: np.ndarray | None = None  # [time], int8: each point's `Standing`. None: all are plain.
    lent: bool = False  # Whether it is a copy of a test series, which training has for the verdicts in it.
    known_as: str | None = None  # The training series whose statistics apply, where the user has named one.
    timing: Timing = Timing()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def recording(self) -> str:
        return recording_of(self.name)

    def cut(self, start: int, stop: int) -> Self:
        """Points [start, stop), sharing this series' memory."""
        names = "values", "point_labels", "times", "rows", "row_stops", "standing"
        per_point = {name: getattr(self, name) for name in names}
        changes = {name: array[start:stop] for name, array in per_point.items() if array is not None}
        if self.incidents is not None:
            clipped = self.incidents.clip(start, stop) - start
            changes["incidents"] = clipped[clipped[:, 0] < clipped[:, 1]]
        return dataclasses.replace(self, first_row=self.first_row + start, **changes)

    def stands(self, *kinds: Standing) -> np.ndarray:
        """[time]: whether each point has one of these standings."""
        if self.standing is None:
            return np.full(len(self), Standing.PLAIN in kinds)
        return np.isin(np.arange(len(Standing)), kinds)[self.standing]

    def with_standing(self, points: np.ndarray, kind: Standing) -> Self:
        standing = np.where(points, np.int8(kind), np.int8(Standing.PLAIN) if self.standing is None else self.standing)
        return dataclasses.replace(self, standing=standing) if points.any() else self

    def row_spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Each point's first row in the input, and one past its last."""
        rows = np.arange(len(self)) + self.first_row if self.rows is None else self.rows
        return rows, rows + 1 if self.row_stops is None else self.row_stops

    def spread(self, points: np.ndarray, rows: np.ndarray) -> None:
        """Writes each point's value to its rows of the input. Where points share a row, the highest stands."""
        firsts, stops = self.row_spans()
        counts = stops - firsts
        places = np.arange(counts.sum()) + (firsts - np.cumsum(counts) + counts).repeat(counts)
        np.maximum.at(rows, places, points.astype(rows.dtype).repeat(counts))

    def input_rows(self, start: int, stop: int) -> tuple[int, int]:
        """The smallest range of the input's rows that holds points [start, stop)."""
        if self.rows is None:
            return self.first_row + start, self.first_row + stop
        last = self.rows[start:stop].max() + 1 if self.row_stops is None else self.row_stops[start:stop].max()
        return int(self.rows[start:stop].min()), int(last)


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    name: str
    columns: tuple[str, ...]
    window: int
    splits: dict[str, list[Series]]  # By the names in SPLITS.
    # How the files were read, as far as `predict` must read new ones the same way.
    reading: dict[str, Any] = dataclasses.field(default_factory=dict)
    simulated: bool = False
    footage: Path | None = None  # Where its videos or recordings are, if the series describe some.

    @property
    def slug(self) -> str:
        """Its name, fit for a folder."""
        return re.sub(r"\W+", "_", self.name)


def recording_of(name: str) -> str:
    """A series' name without the folder of a split: train/x and test/x are parts of one recording."""
    *folders, last = name.split("/")
    return "/".join([*(folder for folder in folders if folder.lower() not in SPLIT_FOLDERS), last])


def runs(marked: np.ndarray) -> np.ndarray:
    """[count, 2]: the stretches [start, stop) where a boolean array is true."""
    return np.flatnonzero(np.diff(marked.astype(bool, copy=False), prepend=False, append=False)).reshape(-1, 2)


def covered(bounds: np.ndarray, length: int) -> np.ndarray:
    """[length]: true within any of the stretches [start, stop), which may overlap and may pass the ends."""
    starts, stops = np.reshape(bounds, (-1, 2)).astype(np.int64).clip(0, length).T
    return (np.bincount(starts, minlength=length + 1) - np.bincount(stops, minlength=length + 1)).cumsum()[:-1] > 0


def numbered_columns(count: int) -> tuple[str, ...]:
    """Names for channels that have none."""
    return tuple(f"channel{number}" for number in range(1, count + 1))
