"""A fixed bank of filters, which describes each channel at about 64 steps per window."""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import numpy as np

_STEPS = 64  # The steps per window. An anomaly is rarely shorter than a 25th of the window that was chosen for it.
_NEAR = 5  # The steps in a short average, which are enough for a steady amplitude.
_FAR = 17  # The steps in a long average, which are about a quarter of a window.
_MOST_BANDS = 6  # The most octaves. Slower changes show in the levels.
_BAND_CYCLES = 16  # The slowest band still has several cycles in a window.
_QUICK_BANDS = 2
HALO = 2  # The steps on each side of a window that its logits read.


class Description(NamedTuple):
    """The output of the filters. Each field is [..., kinds, channels]."""

    levels: Any  # Means over one step, over a few, and over many.
    amplitudes: Any  # The amplitude of each octave over a few steps, then of the quick and the slow octaves over many.


@dataclasses.dataclass(frozen=True)
class Bank:
    stride: int  # Points per step.
    steps: int  # The number of steps that cover a window.
    bands: int
    near: int
    far: int

    @classmethod
    def for_window(cls, window: int) -> Self:
        stride = max(1, round(window / _STEPS))
        bands = min(max(window // _BAND_CYCLES, 2).bit_length(), _MOST_BANDS)
        return cls(stride, -(-window // stride), bands, min(_NEAR, window // 8 | 1), min(_FAR, window // 3 | 1))

    @property
    def margin(self) -> int:
        """The number of points that the filters read on each side of a window's steps."""
        return (HALO + self.far // 2) * self.stride

    def describe(self, x: np.ndarray) -> Description:
        """Filters [margin + steps * stride + margin, channels] into [HALO + steps + HALO, kinds, channels]."""
        octaves, low = np.empty((len(x) // self.stride, self.bands, x.shape[1]), np.float32), x
        for band in range(self.bands):
            lower = _halved(low, 1 << band)
            octaves[:, band], low = self._means(np.abs(low - lower)), lower
        means, quick = self._means(x)[:, None], min(_QUICK_BANDS, self.bands - 1)
        both = np.stack([octaves[:, :quick].mean(1), octaves[:, quick:].mean(1)], axis=1)
        levels = [self._averaged(means, width) for width in (1, self.near, self.far)]
        amplitudes = [self._averaged(octaves, self.near), self._averaged(both, self.far)]
        return Description(np.concatenate(levels, axis=1), np.concatenate(amplitudes, axis=1))

    def _means(self, x: np.ndarray) -> np.ndarray:
        return np.full(self.stride, 1 / self.stride, np.float32) @ x.reshape(-1, self.stride, x.shape[1])

    def _averaged(self, steps: np.ndarray, width: int) -> np.ndarray:
        """Returns the median of each step and the means on its two sides. Unlike a mean, it spreads no event."""
        own = steps[self.far // 2 : len(steps) - self.far // 2]
        if width == 1:
            return own
        before, after = (_sides(len(steps), self.far, width) @ steps.reshape(len(steps), -1)).reshape(2, *own.shape)
        return np.minimum(np.maximum(own, np.minimum(before, after)), np.maximum(before, after))


@functools.lru_cache(maxsize=32)
def _sides(steps: int, far: int, width: int) -> np.ndarray:
    """Returns a matrix whose rows take the mean up to each step, followed by rows that take the mean from each step."""
    lags = np.arange(far // 2, steps - far // 2)[:, None] - np.arange(steps)
    taken = np.concatenate([lags >= 0, lags <= 0]) & np.tile(np.abs(lags) <= width // 2, (2, 1))
    return (taken / taken.sum(1, keepdims=True)).astype(np.float32)


def _halved(x: np.ndarray, spacing: int) -> np.ndarray:
    """Removes the highest octave with the filter (1, 2, 1) / 4, whose taps are `spacing` apart. The ends are kept."""
    lower = x.copy()
    if len(x) > 2 * spacing:
        inner = lower[spacing:-spacing]
        inner += inner
        inner += x[: -2 * spacing]
        inner += x[2 * spacing :]
        inner *= 0.25
    return lower
