"""Describes each window in about a hundred steps, in the channels' own units."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast import kernel

STEPS = 90  # A window has at least this many steps, unless it has fewer rows.
# A band measures the amplitude of changes at one time scale, as the distance between two moving averages.
BANDS = 4
_SLOWEST_BAND = 1 / 16  # The longest moving average that a band starts from, as a share of the window.
_CONTEXT = 1 / 4  # The networks see this share of a window on each side of it.
_VALUES_AT_ONCE = 1 << 17
_LARGEST = 1e30  # Sums and differences of such values still fit in float32.


class Grid(NamedTuple):
    """How a window is divided into steps. Its last step may reach a few rows into the next window."""

    window: int

    @property
    def stride(self) -> int:
        """The number of rows in one step."""
        return max(1, self.window // STEPS)

    @property
    def steps(self) -> int:
        return -(-self.window // self.stride)

    @property
    def margin(self) -> int:
        """The number of steps of context on each side."""
        return int(_CONTEXT * self.steps)

    @property
    def core(self) -> slice:
        """The window's own steps, among those with context."""
        return slice(self.margin, self.margin + self.steps)

    @property
    def middles(self) -> np.ndarray:
        """The middle row of each step with context, counted from the window's first row."""
        return np.arange(-self.margin, self.steps + self.margin) * self.stride + self.stride // 2

    @property
    def widths(self) -> list[int]:
        """For each band, the rows of the shorter of its two moving averages."""
        return list(_widths(self.window))

    @property
    def context(self) -> int:
        """The number of rows that `describe` reads on each side of a window's steps."""
        return self.margin * self.stride + 2 * self.widths[-1]

    def struct(self, channels: int) -> kernel.Struct:
        return kernel.struct(self.stride, self.steps, self.margin, self.context, *self.widths, channels)

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Returns the share of each step's rows that are true. It turns [windows, rows] into [windows, steps]."""
        padded = np.pad(points, ((0, 0), (0, self.steps * self.stride - self.window)))
        return padded.reshape(len(points), self.steps, self.stride).mean(2, dtype=np.float32)

    def first_rows(self, steps: np.ndarray) -> np.ndarray:
        """Returns the row at which each of these steps begins. Rows and steps count through consecutive windows."""
        return steps // self.steps * self.window + steps % self.steps * self.stride

    def rows(self, steps: np.ndarray) -> np.ndarray:
        """Repeats each step's value for each of its rows. It turns [windows, steps] into [windows, rows]."""
        return steps.repeat(self.stride, axis=1)[:, : self.window]


@functools.cache
def _widths(window: int) -> tuple[int, ...]:
    spread = np.geomspace(1, max(_SLOWEST_BAND * window, 1), BANDS)
    # In a short window the bands still differ, as far as they can without reading half a window ahead.
    return tuple(min(max(int(width), 2 * band), window // 6) | 1 for band, width in enumerate(spread))


class Description(NamedTuple):
    """The statistics of each step of some windows, including the steps of context. Time is the last axis."""

    rows: np.ndarray  # [windows, steps]: the middle row of each step, counted from the window's first row.
    mean: np.ndarray  # [windows, channels, steps]
    lowest: np.ndarray
    highest: np.ndarray
    bands: np.ndarray  # [windows, BANDS, channels, steps]: the amplitude of quick to slow changes.


def describe(windows: Windows, indices: np.ndarray) -> Description:
    """Returns the statistics of each step of these windows. Beyond its ends, a series is mirrored."""
    if kernel.is_available():
        return _describe_in_kernel(windows, indices)
    parts = [_describe(windows, some) for some in chunks(windows, indices)]
    return Description(*map(np.concatenate, zip(*parts, strict=True)))


def step_means(windows: Windows, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns only the `rows` and the `mean` of a `Description`, and only for the windows' own steps."""
    grid = Grid(windows.window)
    rows = _mirrored(windows, indices, np.arange(grid.steps) * grid.stride + grid.stride // 2)
    if kernel.is_available():
        channels = windows.series[0].values.shape[1]
        means = kernel.call("WetasMeans", (channels, grid.steps), grid.struct(channels), _windows(windows, indices))
    else:
        means = _by_step(_gather(windows, indices, np.arange(grid.steps * grid.stride))[1], grid.stride).mean(0)
    return rows - windows.start[indices, None], means


def chunks(windows: Windows, indices: np.ndarray) -> list[np.ndarray]:
    """Divides windows into groups that are small enough to work on at once."""
    size = max(1, _VALUES_AT_ONCE // (windows.window * windows.series[0].values.shape[1]))
    return [indices[first : first + size] for first in range(0, len(indices), size)]


def moving_average(x: np.ndarray, width: int) -> np.ndarray:
    """Returns the centred moving average along the last axis. An even `width` is raised by one, so nothing shifts."""
    return uniform_filter1d(x, width | 1) if width > 1 else x


def _describe_in_kernel(windows: Windows, indices: np.ndarray) -> Description:
    grid, channels = Grid(windows.window), windows.series[0].values.shape[1]
    shape = 3 + BANDS, channels, len(middles := grid.middles)
    seen = kernel.call("WetasDescribe", shape, grid.struct(channels), _windows(windows, indices))
    rows = _mirrored(windows, indices, middles) - windows.start[indices, None]
    return Description(rows=rows, mean=seen[:, 0], lowest=seen[:, 1], highest=seen[:, 2], bands=seen[:, 3:])


def _windows(windows: Windows, indices: np.ndarray) -> kernel.Struct:
    groups = np.split(indices, np.flatnonzero(np.diff(windows.owner[indices])) + 1)
    series = [windows.series[windows.owner[one[0]]].values for one in groups]
    return kernel.joined([kernel.windows(one, windows.start[own]) for one, own in zip(series, groups, strict=True)])


def _describe(windows: Windows, indices: np.ndarray) -> Description:
    grid = Grid(windows.window)
    stride, reach = grid.stride, 2 * grid.widths[-1]
    offsets = np.arange(-grid.context, grid.steps * stride + grid.context)
    rows, x = _gather(windows, indices, offsets)
    inner = np.s_[..., reach:-reach]
    # The level is subtracted first, so that rounding does not swallow the small changes of a large value.
    changes, bands = x - x[..., reach : reach + 1], []
    for width in grid.widths:
        longer = 2 * width + 1
        amplitude = moving_average(np.abs(moving_average(changes, width) - moving_average(changes, longer)), longer)
        bands.append(_by_step(amplitude[inner], stride).mean(0).clip(0))
    steps = _by_step(x[inner], stride)
    middles = rows[inner][:, stride // 2 :: stride]
    return Description(
        rows=middles, mean=steps.mean(0), lowest=steps.min(0), highest=steps.max(0), bands=np.stack(bands, 1)
    )


def _gather(windows: Windows, indices: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rows at `offsets` from each window's start, mirrored at the series' ends, and their values.

    The rows [windows, time] count from the window's start. The values are [windows, channels, time].
    """
    series = [windows.series[owner].values for owner in windows.owner[indices]]
    rows = _mirrored(windows, indices, offsets)
    values = np.stack([one[at].T for one, at in zip(series, rows, strict=True)])
    return rows - windows.start[indices, None], np.ascontiguousarray(values.clip(-_LARGEST, _LARGEST), np.float32)


def _mirrored(windows: Windows, indices: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Returns the series' rows [windows, time] at `offsets` from each window's start, mirrored at the series' ends."""
    lengths = np.array([len(windows.series[owner]) for owner in windows.owner[indices]])[:, None]
    rows = windows.start[indices, None] + offsets
    if offsets[0] >= 0 and (rows[:, -1:] < lengths).all():
        return rows
    rows %= 2 * lengths
    return np.minimum(rows, 2 * lengths - 1 - rows)


def _by_step(x: np.ndarray, stride: int) -> np.ndarray:
    """Reshapes [..., time] to [stride, ..., steps]. NumPy reduces a first axis much faster than a short last one."""
    return np.ascontiguousarray(np.moveaxis(x.reshape(*x.shape[:-1], -1, stride), -1, 0))
