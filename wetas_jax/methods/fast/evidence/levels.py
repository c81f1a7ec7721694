"""Takes the lasting level out of the channels in which the labels show that it means nothing.

The *new* level at a point is the median around it, and the *old* one is the median before it. A channel *wanders* if
its level drifts in normal data. Its baseline is then the new level, as far as that lies within the largest normal step
of the old one. Any other channel keeps its level, unless that has left its normal range in a direction in which no
listed fault has. Its baseline is then the old level, so the step raises one short alarm.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from wetas_jax.methods.fast.norms import Norm, unit
from wetas_jax.methods.fast.steps import Grid


class Levels(NamedTuple):
    reach: np.ndarray  # The number of steps on each side of a median. An anomaly is shorter than this.
    centre: np.ndarray  # [channels]: the level at which a wandering channel is shown.
    steps: np.ndarray  # [channels]: the largest normal step of a channel that wanders, and 0 for any other.
    harmless: np.ndarray  # [2, channels]: whether no listed fault lowers each channel, and whether none raises it.

    def rows(self, grid: Grid) -> tuple[int, int]:
        """Returns how many rows before a point and after it can change its baseline."""
        reach = (int(self.reach) + 1) * grid.stride
        return 2 * reach, reach * bool(self.steps.any())

    def removed(self, values: np.ndarray, grid: Grid, norm: Norm | None) -> np.ndarray:
        """Returns the values of consecutive windows without their lasting levels. `norm` is the series' stored one."""
        channels, reach = len(self.steps), int(self.reach)
        low, high = np.full((2, channels), [[-np.inf], [np.inf]])
        if norm:
            margin = unit(norm.low[0], norm.high[0], norm.scale)
            bounds = (norm.centre + np.stack([norm.low[0] - margin, norm.high[0] + margin]))[:, :channels]
            low, high = np.where(self.harmless, bounds, [low, high])
        strays = _count_outside(values, low, high) >= reach  # A median can leave the range only if so many values have.
        if not len(moving := np.flatnonzero(strays | (self.steps > 0))):
            return values
        starts = grid.first_rows(np.arange(-(-len(values) // grid.window) * grid.steps))
        starts, result = starts[starts < len(values)], values.copy()
        counts = np.diff(starts, append=len(values))
        for channel in moving.tolist():
            means, step = np.add.reduceat(values[:, channel], starts, dtype=np.float64) / counts, self.steps[channel]
            if step:
                new = running_median(means, reach)
                old = np.append(np.full(reach, new[0]), new)[: len(new)]
                offset = old + (new - old).clip(-step, step) - self.centre[channel]
            else:
                assert norm is not None
                old = running_median(np.append(np.full(2 * reach, centre := norm.centre[channel]), means), reach)
                old = old[reach : reach + len(means)]
                offset = np.where((old < low[channel]) | (old > high[channel]), old - centre, 0)
            result[:, channel] -= offset.repeat(counts).astype(np.float32)
        return result


def _count_outside(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Returns each channel's number of values outside its range. It is quick if they are few."""
    is_outside = (values < low.astype(values.dtype)) | (values > high.astype(values.dtype))
    return np.bincount(np.flatnonzero(is_outside) % len(low), minlength=len(low))


def running_median(values: np.ndarray, reach: int) -> np.ndarray:
    """Returns the median of the values within `reach` of each one. They are mirrored beyond their ends."""
    return median_filter(np.pad(values, reach, "symmetric"), 2 * reach + 1)[reach:-reach]
