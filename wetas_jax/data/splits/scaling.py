"""The statistics that bring each channel to a common scale."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from wetas_jax.data.cells.names import SeriesNames
from wetas_jax.data.series import Series, recording_of
from wetas_jax.data.splits.windows import Windows

_CHUNK = 1 << 16
_USUAL_POINTS = 3000  # This many points estimate a channel's usual values well enough to rank the channels.
_SAMPLE_VALUES = 4_000_000  # Robust statistics come from at most about this many values.
# A series' spread is at least this share of the usual spread within a series. Otherwise a channel that was flat would
# be infinitely sensitive.
_SCALE_FLOOR = 0.1
_CALM_SHARE = 0.5  # A new series has no labels, so this share of its windows, the calmest, stand in for normal ones.
# `auto` scales each series by its own statistics if at least this share of the channels have baselines that differ
# between series.
_APART_SHARE = 0.25


class Scale(NamedTuple):
    """The centre and the spread of each channel. An infinite spread scales a channel to 0, which silences it."""

    centre: np.ndarray
    spread: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Scaler:
    """The statistics of the training data, from which each series gets its `Scale`.

    `fit_scaler` gives the kinds "train" and "part" plain means and deviations, and `usual` then equals `pooled`.
    `fit_robust_scaler` takes medians and deviations of the normal windows.
    """

    kind: str  # "train", "series" or "part".
    pooled: Scale  # The scale of all the training data together.
    usual: Scale  # Its spread is the usual spread within one series.
    by_name: dict[str, Scale]  # The scale of each training series, for the kind "series".

    @property
    def added(self) -> int:
        """The number of channels that the network reads besides those of the data."""
        return 0

    @property
    def width(self) -> int:
        """The number of a segment's contributions. Each channel has one of its own, and one through each added one."""
        return len(self.pooled.centre) * (1 + self.added)

    def blocks(self, totals: np.ndarray) -> np.ndarray:
        """Returns the contributions [segments, `width`] of the channels, as [segments, 1 + `added`, channels]."""
        shape = 1 + self.added, len(self.pooled.centre)
        return totals[:, : shape[0] * shape[1]].reshape(len(totals), *shape)

    def scale(self, series: Series, window: int) -> Scale:
        return moments([series.values]) if self.kind == "part" else self.robust_scale(series, window)

    def robust_scale(self, series: Series, window: int) -> Scale:
        """Returns the series' scale from training or, for an unknown series, the scale of its calm windows."""
        if self.kind == "train":
            return self.pooled
        if name := self.stand_in(series, window):
            return self.by_name[name]
        windows = Windows([series], window)
        return robust(windows, self.calm(windows), self.usual)

    def stand_in(self, series: Series, window: int) -> str | None:
        """Returns the name of the training series whose statistics apply to this series, or None.

        That is the training series of the same name. An unknown series that is shorter than two windows takes the
        nearest one.
        """
        if known := self.namesake(series.known_as or series.name):
            return known
        return self.nearest(series) if self.by_name and len(series) < 2 * window else None

    def namesake(self, name: str) -> str | None:
        """Returns the training series that a name means, if just one fits. A file may lie in its series' folder."""
        own = recording_of(name)
        found = self._names.meant(name) or self._names.meant(own) or self._names.meant(own.rpartition("/")[0])
        return found[0] if len(found) == 1 else None

    @functools.cached_property
    def _names(self) -> SeriesNames:
        return SeriesNames(self.by_name)

    @functools.cached_property
    def scales(self) -> Scale:
        """The scales in `by_name`, as arrays [series, channels]."""
        return Scale(*np.reshape(list(self.by_name.values()), (-1, 2, len(self.pooled.centre))).swapaxes(0, 1))

    def nearest(self, series: Series) -> str:
        """Returns the name of the training series whose centre is nearest to this series' median."""
        centre = np.median(series.values[:: -(-len(series) // _CHUNK)], axis=0)
        return [*self.by_name][np.log1p(np.abs(centre - self.scales.centre) / self.scales.spread).sum(1).argmin()]

    def calm(self, windows: Windows, share: float = _CALM_SHARE) -> np.ndarray:
        """Returns the calmest windows of an unlabelled series, which stand in for normal ones."""
        indices = thin(windows, np.arange(len(windows)))
        values = [windows.values(index) for index in indices]
        centre = np.median(np.concatenate(values), axis=0)
        unrest = [np.log1p(np.abs(one - centre).max(0) / self.usual.spread).sum() for one in values]
        return indices[np.argsort(unrest, kind="stable")[: int(np.ceil(share * len(indices)))]]

    def notes(self, columns: Sequence[str]) -> list[str]:
        """Returns what a user should know about how the network reads these channels."""
        return []

    def remark(self, series: Sequence[Series], window: int) -> str | None:
        """Returns a warning if the training series were scaled separately, and one of these is not among them."""
        unknown = [one.name for one in series if not self.namesake(one.name)]
        if not unknown or len(self.by_name) < 2:
            return None
        return (
            f"Training saw no series named {unknown[0]!r}, so it is scaled by its own calm windows or like the nearest "
            f"training series. If it is a series from training, pass its name, such as --series={min(self.by_name)!r}."
        )

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Returns the scaler as a JSON header and arrays, which `restored` reads."""
        arrays = {"statistics": np.array([self.pooled, *self.by_name.values()]), "floors": np.array(self.usual)}
        return {"scaling": self.kind, "series": list(self.by_name)}, arrays

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        """Rebuilds a stored scaler. Only a scale's first two rows are read, since a subclass may store more."""
        pooled, *own = (Scale(*rows[:2]) for rows in arrays["statistics"])
        by_name = dict(zip(header["series"], own, strict=True))
        return cls(header["scaling"], pooled, Scale(*arrays["floors"][:2]), by_name)


@dataclasses.dataclass(frozen=True, eq=False)
class SpanScaler(Scaler):
    """Maps each channel's least value to `lowest`, and its greatest to 1. The kind is "train" or "part"."""

    lowest: float

    @classmethod
    def fit(cls, train: Windows, kind: str, lowest: float) -> Self:
        pooled = _span_scale([series.values for series in train.series], lowest)
        if kind == "train":
            pooled.spread[constant_channels(train.series)] = np.inf
        return cls(kind, pooled, fit_scaler(train, kind).pooled, {}, lowest)

    def scale(self, series: Series, window: int) -> Scale:
        return _span_scale([series.values], self.lowest) if self.kind == "part" else self.pooled

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header, arrays = super().stored()
        return header | {"lowest": self.lowest}, arrays

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        return cls(**vars(Scaler.restored(header, arrays)), lowest=header["lowest"])


def _span_scale(arrays: Sequence[np.ndarray], lowest: float) -> Scale:
    least, greatest = np.min([one.min(0) for one in arrays], axis=0), np.max([one.max(0) for one in arrays], axis=0)
    spread = (greatest.astype(np.float64) - least) / (1 - lowest)
    return Scale((least - lowest * spread).astype(np.float32), np.where(spread > 0, spread, 1).astype(np.float32))


def fit_scaler(train: Windows, kind: str) -> Scaler:
    """Fits means and deviations for the paper's kinds, "train" and "part", and robust statistics for the others."""
    if kind not in ("train", "part"):
        return fit_robust_scaler(train, kind)
    plain = moments([series.values for series in train.series])
    if kind == "train":
        plain.spread[constant_channels(train.series)] = np.inf
    return Scaler(kind, plain, plain, {})


def fit_robust_scaler(train: Windows, kind: str) -> Scaler:
    """Fits robust statistics to the normal windows. The kind "auto" becomes "series" or "train"."""
    overall = fit_scaler(train, "train").pooled
    groups = normal_groups(train) if kind != "train" else {}
    parts = [moments([train.values(i) for i in thin(train, group)], 0) for group in groups.values()]
    within = np.sqrt(np.mean([part.spread.astype(float) ** 2 for part in parts], axis=0)) if parts else overall.spread
    within = np.where(np.isinf(overall.spread) | (within == 0), overall.spread, within)
    if kind == "auto":
        enough = len(groups) > max(1, len({series.recording for series in train.series}) / 2)
        apart = enough and np.std([part.centre for part in parts], axis=0) > within
        kind = "series" if np.sum(apart) >= max(1, _APART_SHARE * np.isfinite(within).sum()) else "train"
    usual = Scale(overall.centre, within.astype(np.float32))
    by_name = {name: robust(train, group, usual) for name, group in groups.items() if kind == "series"}
    return Scaler(kind, robust(train, np.flatnonzero(train.normal), usual), usual, by_name)


def normal_groups(train: Windows) -> dict[str, np.ndarray]:
    """Returns the normal windows of each recording that has any, unless it is only one window long."""
    groups: dict[str, list[int]] = {}
    for index, owner in enumerate(train.owner.tolist()):
        groups.setdefault(train.series[owner].recording, []).append(index)
    normal = {name: np.array(group)[train.normal[group]] for name, group in groups.items() if len(group) > 1}
    return {name: group for name, group in normal.items() if len(group)}


def robust(windows: Windows, indices: np.ndarray, usual: Scale) -> Scale:
    """Returns the median and the deviation of these windows. The deviation has a floor that `usual` sets."""
    values = [windows.values(index) for index in thin(windows, indices)]
    spread = np.hypot(moments(values, 0).spread, _SCALE_FLOOR * usual.spread)
    return Scale(np.median(np.concatenate(values), axis=0), spread.astype(np.float32))


def straying(values: np.ndarray, within: slice | np.ndarray) -> list[int]:
    """Returns the channels in order of how far the points `within` stray from their usual values, furthest first."""
    sample = values[:: -(-len(values) // _USUAL_POINTS)].astype(np.float64)
    distance = np.abs(values[within][:: -(-len(values[within]) // _CHUNK)] - np.median(sample, axis=0))
    return np.argsort(-np.sqrt((distance**2).mean(0)) / (sample.std(0) + 1e-12), kind="stable").tolist()


def constant_channels(series: Sequence[Series]) -> np.ndarray:
    """Returns whether each channel has a single value throughout all the series."""
    lowest = np.min([one.values.min(0) for one in series], axis=0)
    return lowest == np.max([one.values.max(0) for one in series], axis=0)


def moments(arrays: Sequence[np.ndarray], constant_spread: float = 1) -> Scale:
    """Returns each channel's mean and standard deviation, without copying the data.

    A constant channel gets the spread `constant_spread`.
    """
    chunks = [array[i : i + _CHUNK] for array in arrays for i in range(0, len(array), _CHUNK)]
    count = sum(map(len, chunks))
    mean = sum(chunk.sum(0, dtype=np.float64) for chunk in chunks) / count
    deviation = np.sqrt(sum(((chunk - mean) ** 2).sum(0) for chunk in chunks) / count)
    spread = np.where(deviation > 1e-9 * np.abs(mean), deviation, constant_spread)
    return Scale(np.asarray(mean, np.float32), spread.astype(np.float32))


def thin(windows: Windows, indices: np.ndarray) -> np.ndarray:
    """Returns an evenly spaced sample of these indices, small enough to bound the cost of statistics."""
    most = max(8, _SAMPLE_VALUES // (windows.window * windows.series[0].values.shape[1]))
    return indices[:: -(-len(indices) // most)]
