"""A *clue* is one more channel for the networks, which is computed from the others, their times or their absence.

A clue at a point depends only on that point and on at most a window before it, so it needs no state in a stream.
"""

from typing import NamedTuple

import numpy as np

from wetas_jax.data.series import ABSENT, MISSING

_FAR = 50  # Values are clipped at this many deviations, so that an error code cannot swamp a relation.
_DAY = 86400


class Points(NamedTuple):
    """Consecutive points of one series."""

    values: np.ndarray  # [time, channels]
    signs: np.ndarray | None  # [time, 2], as in `Series.signs`.
    clock: np.ndarray | None  # [time]: the local time in seconds since 1970, if the series has dates.

    def take(self, some: slice) -> "Points":
        signs, clock = (None if one is None else one[some] for one in (self.signs, self.clock))
        return Points(self.values[some], signs, clock)


class Unchanged(NamedTuple):
    """For how long the most stubborn channel has not changed, as a multiple of what is normal for it."""

    longest: np.ndarray  # [channels]: the longest normal run of equal values. It is infinite where any run is normal.

    def of(self, points: Points, window: int) -> np.ndarray:
        return np.log1p(self._stubborn(points.values, window).max(1))

    def blame(self, values: np.ndarray, at: np.ndarray, window: int) -> np.ndarray:
        """Returns each channel's share [points, channels] in the clue at some points."""
        weights = np.zeros((len(at), len(self.longest)))
        first = max(at.min() - window, 0)
        weights[:, np.isfinite(self.longest)] = self._stubborn(values[first : at.max() + 1], window)[at - first] ** 4
        return weights

    def _stubborn(self, values: np.ndarray, window: int) -> np.ndarray:
        watched = np.isfinite(self.longest)
        return held(values[:, watched], window) / self.longest[watched]


class Missing(NamedTuple):
    """How many channels had no value."""

    longest: np.ndarray  # A missing value repeats the one before, so `Unchanged` says whose it is.

    def of(self, points: Points, window: int) -> np.ndarray:
        return np.zeros(len(points.values)) if points.signs is None else points.signs[:, MISSING]

    def blame(self, values: np.ndarray, at: np.ndarray, window: int) -> np.ndarray:
        return Unchanged(self.longest).blame(values, at, window)


class Absent(NamedTuple):
    """Whether no row was written."""

    channels: np.ndarray  # [channels]: 1 for each channel that varies, since all of those are absent alike.

    def of(self, points: Points, window: int) -> np.ndarray:
        return np.zeros(len(points.values)) if points.signs is None else points.signs[:, ABSENT]

    def blame(self, values: np.ndarray, at: np.ndarray, window: int) -> np.ndarray:
        return np.tile(self.channels, (len(at), 1))


class Relation(NamedTuple):
    """How far the channels lie from what the others predict. Each is a linear function of the others."""

    centre: np.ndarray
    scale: np.ndarray
    # [channels, channels]: column c gives channel c less its prediction, in deviations of that residual.
    weights: np.ndarray

    def of(self, points: Points, window: int) -> np.ndarray:
        return np.log1p(np.sqrt((self.residuals(points.values) ** 2).sum(1)))

    def blame(self, values: np.ndarray, at: np.ndarray, window: int) -> np.ndarray:
        return self.residuals(values[at]) ** 4

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.centre) / self.scale).clip(-_FAR, _FAR) @ self.weights


class Calendar(NamedTuple):
    """One channel less its usual value at this time of the day, of the week and of the month."""

    channel: np.ndarray  # [channels]: 1 for its channel, and 0 for the others.
    usual: np.ndarray  # [days, slots]: what each kind of day in `calendar_days` adds in each part of a day.

    def of(self, points: Points, window: int) -> np.ndarray:
        values = points.values[:, self.channel.argmax()]
        return values if points.clock is None else values - self.expected(points.clock)

    def blame(self, values: np.ndarray, at: np.ndarray, window: int) -> np.ndarray:
        return np.tile(self.channel, (len(at), 1))

    def expected(self, clock: np.ndarray) -> np.ndarray:
        return self.usual[calendar_days(clock), slots(clock, self.usual.shape[1])[None]].sum(0)


Clue = Unchanged | Missing | Absent | Relation | Calendar
KINDS = {kind.__name__: kind for kind in (Unchanged, Missing, Absent, Relation, Calendar)}
DAY_KINDS = 1 + 7 + 31 + 3 + 35  # The number of rows in `Calendar.usual`.


def held(values: np.ndarray, most: int) -> np.ndarray:
    """Returns for how many points, up to `most`, each value [time, channels] has repeated the one before."""
    places = np.arange(len(values), dtype=np.int32)[:, None]
    changes = np.concatenate([np.ones_like(values[:1], bool), values[1:] != values[:-1]])
    return np.minimum(places - np.maximum.accumulate(places * changes), most)


def calendar_days(clock: np.ndarray) -> np.ndarray:
    """Returns the rows of `Calendar.usual` [5, time] that apply at these times.

    They stand for every day, the weekday, the day of the month, the last two days of a month, and a weekday such as the
    second Tuesday.
    """
    days = (clock // _DAY).astype(np.int64)
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    first, following = (one.astype("datetime64[D]").astype(np.int64) for one in (months, months + 1))
    weekday, day, left = days % 7, days - first, np.minimum(following - days - 1, 2)
    return np.stack([0 * days, 1 + weekday, 8 + day, 39 + left, 42 + day // 7 * 7 + weekday])


def slots(clock: np.ndarray, count: int) -> np.ndarray:
    """Returns in which of `count` equal parts of a day each time lies. A slightly early row counts as on time."""
    return ((clock % _DAY * count / _DAY + 0.02) // 1).astype(np.int64).clip(max=count - 1)
