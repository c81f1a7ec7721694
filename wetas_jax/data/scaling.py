"""The statistics that bring each channel to a common scale.

Statistics are [rows, channels]: the centre, the scale, and for the fast preset the five rows of
`ranges`. An infinite scale silences a channel.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from wetas_jax.data import ranges
from wetas_jax.data.instances import Instances
from wetas_jax.data.series import Series

_CHUNK = 1 << 16
_SAMPLE_VALUES = 4_000_000  # Robust statistics come from at most about this many values.
_SCALE_FLOOR = 0.1  # Of the usual scale within a series.
_CALM_SHARE = 0.5  # Of a new series' windows: those that stand in for normal ones.


@dataclasses.dataclass(frozen=True, eq=False)
class Scaler:
    kind: str  # "train", "series" or "part".
    pooled: np.ndarray  # Of all training data.
    floors: np.ndarray  # Shaped like `pooled`: what is usual within one series.
    by_name: dict[str, np.ndarray]  # Of each training series, for the kind "series".

    def statistics(self, series: Series, window: int) -> np.ndarray:
        if self.kind == "train":
            return self.pooled
        if self.kind == "part" and len(self.pooled) == 2:
            return _moments([series.values])
        if series.name in self.by_name:
            return self.by_name[series.name]
        if len(series) < 2 * window and self.by_name:  # Too short to speak for itself: take the nearest.
            centre, known = np.median(series.values, axis=0), self.by_name.values()
            return min(known, key=lambda other: np.log1p(np.abs(centre - other[0]) / other[1]).sum())
        instances = Instances([series], window)
        own = self._own(instances, ranges.baselines(instances), _calm(instances, self.floors[1]))
        # The calmest windows understate the ranges, so these are at least those of a usual training series.
        own[2:] = np.maximum(own[2:], np.median(list(self.by_name.values()) or [own], axis=0)[2:])
        return own

    def _own(self, instances: Instances, levels: np.ndarray, normal: np.ndarray) -> np.ndarray:
        summary, _ = _summarise(instances, levels, normal, self.floors[1])
        return np.concatenate([summary[:2], ranges.ranges(summary[2:], self.floors[2:])])[: len(self.pooled)].astype(
            np.float32
        )


def fit_scaler(train: Instances, kind: str, *, with_ranges: bool) -> Scaler:
    """Plain moments for the paper; otherwise robust statistics of the normal instances."""
    moments = _moments([series.values for series in train.series])
    if kind != "part" or with_ranges:
        moments[1, constant_channels(train.series)] = np.inf
    if kind in ("train", "part") and not with_ranges:
        return Scaler(kind, moments, moments, {})

    levels, normal = ranges.baselines(train), np.flatnonzero(~train.labels)
    names = np.array([series.name for series in train.series])[train.owner]
    groups = {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())} if kind != "train" else {}
    long = {name: group[~train.labels[group]] for name, group in groups.items() if len(group) > 1}
    long = {name: group for name, group in long.items() if len(group)}
    parts = [_moments([train.values(i) for i in _thin(train, group)], 0) for group in long.values()]
    within = np.sqrt(np.mean([part[1].astype(float) ** 2 for part in parts], axis=0)) if parts else moments[1]
    within = np.where(np.isinf(moments[1]) | (within == 0), moments[1], within)
    if kind == "auto":
        apart = len(long) > max(1, len(groups) / 2) and np.std([part[0] for part in parts], axis=0) > within
        kind = "series" if np.sum(apart) >= max(1, np.isfinite(within).sum() / 4) else "train"

    summary, typical = _summarise(train, levels, normal, within)
    pooled = np.concatenate([summary[:2], ranges.ranges(summary[2:], typical)]).astype(np.float32)
    if kind != "train" and long:
        typical = np.sqrt(
            np.mean([_summarise(train, levels, group, within)[1] ** 2 for group in long.values()], axis=0)
        )
    floors = np.concatenate([[moments[0], within], typical]).astype(np.float32)
    scaler = Scaler(kind, pooled[: None if with_ranges else 2], floors, {})
    if kind == "series":
        scaler.by_name.update({name: scaler._own(train, levels, group) for name, group in long.items()})
    return scaler


def constant_channels(series: Sequence[Series]) -> np.ndarray:
    return np.min([one.values.min(0) for one in series], axis=0) == np.max(
        [one.values.max(0) for one in series], axis=0
    )


def _moments(arrays: Sequence[np.ndarray], constant_scale: float = 1) -> np.ndarray:
    """Means and deviations, without a copy of the data."""
    chunks = [array[i : i + _CHUNK] for array in arrays for i in range(0, len(array), _CHUNK)]
    count = sum(map(len, chunks))
    mean = sum(chunk.sum(0, dtype=np.float64) for chunk in chunks) / count
    deviation = np.sqrt(sum(((chunk - mean) ** 2).sum(0) for chunk in chunks) / count)
    return np.stack([mean, np.where(deviation > 1e-9 * np.abs(mean), deviation, constant_scale)]).astype(np.float32)


def _thin(instances: Instances, indices: np.ndarray) -> np.ndarray:
    most = max(8, _SAMPLE_VALUES // (instances.window * instances.series[0].values.shape[1]))
    return indices[:: -(-len(indices) // most)]


def _calm(instances: Instances, scale: np.ndarray) -> np.ndarray:
    indices = _thin(instances, np.arange(len(instances)))
    windows = [instances.values(index) for index in indices]
    centre = np.median(np.concatenate(windows), axis=0)
    unrest = [np.log1p(np.abs(window - centre).max(0) / scale).sum() for window in windows]
    return indices[np.argsort(unrest, kind="stable")[: int(np.ceil(_CALM_SHARE * len(indices)))]]


def _summarise(
    instances: Instances, levels: np.ndarray, normal: np.ndarray, usual_scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centre, the scale and the five reaches of some instances; then the five typical deviations."""
    normal = _thin(instances, normal)
    windows = [instances.values(index) for index in normal]
    centre = np.median(np.concatenate(windows), axis=0)
    scale = np.hypot(_moments(windows, 0)[1], _SCALE_FLOOR * usual_scale)
    reach, typical = ranges.deviations(windows, levels[normal], centre, scale)
    return np.concatenate([[centre, scale], reach]), typical
