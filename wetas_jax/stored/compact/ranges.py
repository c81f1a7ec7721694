"""The normal range of each channel, which deviations are measured against."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from wetas_jax.data.series import Series
from wetas_jax.data.splits import scaling
from wetas_jax.data.splits.scaling import Scale, Scaler
from wetas_jax.data.splits.windows import LARGEST, Windows
from wetas_jax.stored.fast import baselines
from wetas_jax.training.learner import Batch, Inputs

_REACH = 0.998  # The quantile at which the normal range ends. Noise exceeds it about once in a window.
# Each range is widened by this share of the typical deviation, so that a flat series is not infinitely sensitive.
_FLOOR = 0.3
_LEAST_RANGE = 1e-4  # Values are divided by their range, so it must not be 0.


class Ranges(NamedTuple):
    """A size for each of the five deviations, per channel and in scaled units."""

    above: Any
    below: Any
    above_baseline: Any
    below_baseline: Any
    step: Any


class Reference(NamedTuple):
    """A window's running baseline and normal ranges, as a batch carries them. Every array is [batch, channels]."""

    baseline: Any
    ranges: Ranges


@dataclasses.dataclass(frozen=True, eq=False)
class RangeScaler(Scaler):
    pooled_ranges: Ranges
    typical: Ranges  # The root mean squares that are usual within one series.
    ranges_by_name: dict[str, Ranges]

    def scale(self, series: Series, window: int) -> Scale:
        return self.robust_scale(series, window)

    def ranges(self, series: Series, window: int, scale: Scale) -> Ranges:
        if self.kind == "train":
            return self.pooled_ranges
        if name := self.stand_in(series, window):
            return self.ranges_by_name[name]
        windows = Windows([series], window)
        own = _widened(_measure(windows, self.calm(windows), scale)[0], self.typical)
        # The quietest windows understate the ranges, so each range is at least the median of the training series'.
        return Ranges(*np.maximum(own, np.median(list(self.ranges_by_name.values()) or [own], axis=0)))

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header, arrays = super().stored()
        statistics = np.concatenate([arrays["statistics"], [self.pooled_ranges, *self.ranges_by_name.values()]], axis=1)
        return header, {"statistics": statistics, "floors": np.concatenate([arrays["floors"], self.typical])}

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        plain, first = Scaler.restored(header, arrays), len(Scale._fields)
        pooled, *own = (Ranges(*rows[first:]) for rows in arrays["statistics"])
        typical, by_name = Ranges(*arrays["floors"][first:]), dict(zip(plain.by_name, own, strict=True))
        return cls(**vars(plain), pooled_ranges=pooled, typical=typical, ranges_by_name=by_name)


class RangeInputs(Inputs):
    """Batches whose `extra` is a `Reference`."""

    def __init__(self, windows: Windows, scaler: RangeScaler) -> None:
        super().__init__(windows, scaler)
        window, owner = windows.window, windows.owner
        pairs = zip(windows.series, self.scales, strict=True)
        self._ranges = Ranges(*np.array([scaler.ranges(one, window, scale) for one, scale in pairs]).swapaxes(0, 1))
        centre, spread = np.array(self.scales)[owner].swapaxes(0, 1)
        # A series shorter than a window gets no baseline of its own, because an anomaly may fill most of it.
        whole = np.array([len(one) >= window for one in windows.series])[owner, None]
        scaled = ((baselines(windows).astype(np.float64) - centre) / spread).clip(-LARGEST, LARGEST)
        self._baselines = (scaled * whole).astype(np.float32)

    def batch(self, indices: np.ndarray) -> Batch:
        ranges = Ranges(*(sizes[self.windows.owner[indices]] for sizes in self._ranges))
        return super().batch(indices)._replace(extra=Reference(self._baselines[indices], ranges))


def _measure(windows: Windows, normal: np.ndarray, scale: Scale) -> tuple[Ranges, Ranges]:
    """Returns how far each deviation reaches in these normal windows, and its root mean square."""
    normal = scaling.thin(windows, normal)
    parts, levels = [windows.values(index) for index in normal], baselines(windows)[normal]
    fixed = np.concatenate(parts) - scale.centre
    running = np.concatenate([part - level for part, level in zip(parts, levels, strict=True)])
    steps = np.concatenate([np.abs(np.diff(part, axis=0, prepend=part[:1])) for part in parts])
    deviations = [values / scale.spread for values in Ranges(fixed, -fixed, running, -running, steps)]
    return (
        Ranges(*(np.quantile(values, _REACH, axis=0).clip(0) for values in deviations)),
        Ranges(*(np.sqrt(np.mean(np.square(values, dtype=np.float64), axis=0)) for values in deviations)),
    )


def _widened(reach: Ranges, typical: Ranges) -> Ranges:
    return Ranges(*(np.array(reach) + _FLOOR * np.array(typical) + _LEAST_RANGE).astype(np.float32))
