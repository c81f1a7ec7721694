"""The views, which are the features that each member reads. They have no parameters, so the host computes them."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from wetas_jax.data.splits.windows import LARGEST, Windows
from wetas_jax.methods.fast.settings import FastConfig
from wetas_jax.stored.ensemble.bank import HALO, Bank, Description
from wetas_jax.stored.ensemble.norms import Norm, Norms, stretch
from wetas_jax.stored.fast import baselines
from wetas_jax.training.learner import Batch, Inputs

_SHAPE_STEPS = 640  # The most steps per window at which the U-Net runs, which bounds its cost.
_EXCESS_GAIN = 1.2  # The excess begins to rise a little before the end of the normal range.
_LARGEST_RATIO = 1e4  # The fourth power of this value still fits in float32.
_QUIET = 0.02  # Amplitudes below this share of a channel's deviation are not told apart.
_SLOPE_GAIN = 2  # Brings usual slopes near 1.


def view_of(member: str) -> str:
    """Returns the name of a member's view. `peak` reads the view of `range`, and differed from it only in its loss."""
    return "range" if member == "peak" else member


@dataclasses.dataclass(frozen=True)
class EnsembleConfig(FastConfig):
    design = "fast-2"

    members: str = "range"  # The names of the networks that are averaged, joined by +.


class Geometry(NamedTuple):
    window: int
    bank: Bank
    levels: int  # The number of times that the U-Net halves its resolution.

    @classmethod
    def of(cls, config: EnsembleConfig, window: int) -> Self:
        return cls(window, Bank.for_window(window), min(config.n_layers, min(window, _SHAPE_STEPS).bit_length()))

    def layout(self, member: str) -> tuple[int, int]:
        """Returns the points in each step of a member's view, and the steps of its halo, which precede the window."""
        if member == "shape":
            return -(-self.window // _SHAPE_STEPS), 2 << self.levels
        if view_of(member) in ("range", "drift"):
            return 1, 0
        return self.bank.stride, 0 if member in ("excess", "surge") else HALO


class ViewInputs(Inputs):
    """Makes batches of the views that some members read."""

    def __init__(self, windows: Windows, norms: Norms, geometry: Geometry, members: Sequence[str]) -> None:
        self.windows, self._geometry, self._names = windows, geometry, list(dict.fromkeys(map(view_of, members)))
        # The pieces of a series with gaps share the norm of the first that is long enough to have one.
        first = {one.name: one for one in windows.series[::-1] if len(one) >= 2 * windows.window}
        norm_of = functools.cache(norms.norm)
        self._own = [norm_of(first.get(one.name, one)) for one in windows.series]
        self._pooled = Norm(norms.pooled, norms.pooled_ranges)
        self._lengths = np.array([len(one) for one in windows.series])[windows.owner]
        centre, spread = np.array([norm.scale for norm in self._own], np.float64)[windows.owner].swapaxes(0, 1)
        scaled = ((baselines(windows) - centre) / spread).clip(-LARGEST, LARGEST)
        # A series of one window gets no baseline of its own, because an anomaly may fill most of it.
        self._baselines = (scaled * (self._lengths > windows.window)[:, None]).astype(np.float32)

    def batch(self, indices: np.ndarray) -> Batch:
        views = dict(
            zip(self._names, map(np.stack, zip(*map(self._views, indices.tolist()), strict=True)), strict=True)
        )
        real = np.arange(self.windows.window) < (self._lengths - self.windows.start)[indices, None]
        return Batch(None, real, self.windows.labels[indices], extra=views)

    def _views(self, index: int) -> list[np.ndarray]:
        own = self._own[self.windows.owner[index]]
        source = Views(self._geometry, self.windows, index, own, self._pooled, self._baselines[index])
        return [getattr(source, name)() for name in self._names]


class Views:
    """Computes the views of one window, each with the method of its name."""

    def __init__(
        self, geometry: Geometry, windows: Windows, index: int, own: Norm, pooled: Norm, baseline: np.ndarray
    ) -> None:
        """`baseline` is the window's running baseline, in the scaled units of its series."""
        self._geometry, self._own, self._pooled, self._baseline = geometry, own, pooled, baseline
        self._stretch = functools.partial(stretch, windows, index, own.scale)

    def range(self) -> np.ndarray:
        """Returns how far each value lies above and below its normal range, and how unusual its change is."""
        return self._point_excess(self._points[0] - self._own.ranges.points.median[0])

    def drift(self) -> np.ndarray:
        """Returns how far each value lies above and below its normal range, and how unusual its change is.

        Unlike in `range`, a value is counted from the nearer of the series' median and its running baseline.
        """
        x, median = self._points[0], self._own.ranges.points.median[0]
        low, high = np.minimum(median, self._baseline), np.maximum(median, self._baseline)
        return self._point_excess(x - np.minimum(np.maximum(x, low), high))

    def shape(self) -> np.ndarray:
        """Returns the values and their slopes."""
        (stride, halo), unit = self._geometry.layout("shape"), 1 << self._geometry.levels
        steps = -(-self._geometry.window // (stride * unit)) * unit + 2 * halo
        x = self._stretch((halo + 1) * stride, (steps + 1) * stride)
        x = x if stride == 1 else x.reshape(-1, stride, x.shape[1]).mean(1)
        return np.arcsinh(np.stack([x[1:], _SLOPE_GAIN * np.diff(x, axis=0)], axis=1))

    def excess(self) -> np.ndarray:
        """Returns how far each level and amplitude of the filter bank lies above and below its normal range."""
        return self._step_excess(self._description.levels[HALO:-HALO] - self._own.ranges.levels.median)

    def surge(self) -> np.ndarray:
        """Returns what `excess` does, but counts each level from the nearer of its median and the running baseline."""
        levels, median = self._description.levels[HALO:-HALO], self._own.ranges.levels.median
        return self._step_excess(
            levels - levels.clip(np.minimum(median, self._baseline), np.maximum(median, self._baseline))
        )

    def level(self) -> np.ndarray:
        """Returns the filter bank's levels, scaled by the statistics of all training data."""
        own, pooled = self._own.scale, self._pooled.scale
        offset = (own.centre.astype(np.float64) - pooled.centre) / pooled.spread
        return np.arcsinh(self._description.levels * self._gain + offset).astype(np.float32)

    def spectrum(self) -> np.ndarray:
        """Returns the log of the amplitudes, relative to the normal ones of all training data."""
        return _log_ratio(self._description.amplitudes * self._gain, self._pooled).astype(np.float32)

    def profile(self) -> np.ndarray:
        """Returns the levels and the amplitudes, relative to the normal ones of this series."""
        levels, amplitudes = self._description
        return np.concatenate([np.arcsinh(levels), _log_ratio(amplitudes, self._own)], axis=1)

    @functools.cached_property
    def _description(self) -> Description:
        bank = self._geometry.bank
        return bank.describe(self._stretch(bank.margin, bank.steps * bank.stride + 2 * bank.margin))

    @functools.cached_property
    def _amplitude_excess(self) -> tuple[np.ndarray, np.ndarray]:
        normal = self._own.ranges.roots
        return _sides(np.sqrt(self._description.amplitudes[HALO:-HALO]) - normal.median, normal.above, normal.below)

    def _step_excess(self, offset: np.ndarray) -> np.ndarray:
        normal = self._own.ranges.levels
        return np.concatenate([*_sides(offset, normal.above, normal.below), *self._amplitude_excess], axis=1)

    @property
    def _gain(self) -> np.ndarray:
        own = self._own.scale.spread.astype(np.float64)
        return np.where(np.isinf(own), 0, own) / self._pooled.scale.spread

    @functools.cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray]:
        """The window's values, and how far each one's change exceeds the normal range of changes."""
        x, normal = self._stretch(1, self._geometry.window + 2), self._own.ranges.points
        changes = _excess((x[1:] - x[:-1]) / (normal.median[1] + normal.above[1]))
        # A jump counts for the point further from the baseline, so the return to normal marks nothing.
        distance = np.abs(x - self._baseline)
        leaving = changes * (distance[1:] >= distance[:-1])
        return x[1:-1], np.maximum(leaving[:-1], changes[1:] - leaving[1:])

    def _point_excess(self, offset: np.ndarray) -> np.ndarray:
        normal = self._own.ranges.points
        return np.stack([*_sides(offset, normal.above[0], normal.below[0]), self._points[1]], axis=1)


def _excess(ratio: np.ndarray) -> np.ndarray:
    """Returns about 0 within the normal range, where the ratio's size is under 1, and grows logarithmically beyond."""
    power = np.square(_EXCESS_GAIN * ratio).clip(0, _LARGEST_RATIO**2)  # `clip` is fastest when given both bounds.
    power *= power
    power += 1
    return np.log(power, out=power)


def _sides(offset: np.ndarray, above: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the excess above a range and the excess below it."""
    is_above = (offset > 0).astype(np.float32)
    size = _excess(offset / (is_above * above + (1 - is_above) * below))
    is_above *= size
    return is_above, size - is_above


def _log_ratio(amplitudes: np.ndarray, norm: Norm) -> np.ndarray:
    return np.log((amplitudes + _QUIET) / (norm.ranges.roots.median**2 + _QUIET))
