"""What both earlier fast presets share: named weights, a running baseline, and the first steps of decoding."""

import weakref
from collections.abc import Mapping

import numpy as np
from flax import nnx
from scipy.ndimage import grey_closing

from wetas_jax.data.splits.windows import Windows

NO_EVIDENCE = -20.0  # The logit of a point outside every segment. It lies far below any bounded logit.
# The largest share of a segment that is trimmed, so that a short one survives trims that were fitted to long ones.
MOST_TRIMMED = 0.7
# The report's explanation of the line that it draws through the scores.
PEAK_RULE = "A segment's highest score must reach the line. Its ends may lie well below it."
_DIPS_PER_WINDOW = 24  # A dip that is shorter than a window divided by this counts as part of the burst around it.
_VALUES_AT_ONCE = 1 << 17  # About this many values fit in a CPU's cache.
_NEIGHBOURS = 2  # The windows on each side that the baseline spans.
_BASELINE_POINTS = 128  # This many points of a window are enough for its median.
_BASELINES: weakref.WeakKeyDictionary[Windows, np.ndarray] = weakref.WeakKeyDictionary()


def placeholders(group: str, names: Mapping[str, str]) -> nnx.Module:
    """Returns networks with these space-separated names of weights. The stored weights bring their own shapes."""
    networks = {
        network: nnx.Dict({name: nnx.Param(np.zeros((), np.float32)) for name in weights.split()})
        for network, weights in names.items()
    }
    return nnx.Dict({group: nnx.Dict(networks)})


def micro_batch(window: int, channels: int, platform: str) -> int | None:
    """Returns the windows that a CPU takes at once. It is a power of two, so that it divides the usual batch."""
    return 1 << max(1, _VALUES_AT_ONCE // (window * channels)).bit_length() if platform == "cpu" else None


def bridged(logits: np.ndarray, window: int) -> np.ndarray:
    """Fills short dips, so that bursts form one segment. No outer boundary moves."""
    size = 2 * max(1, window // (2 * _DIPS_PER_WINDOW)) + 1
    return grey_closing(np.pad(logits, size, constant_values=NO_EVIDENCE), size)[size:-size]


def baselines(windows: Windows) -> np.ndarray:
    """Returns the median of the medians of each window and its neighbours, as unscaled [windows, channels].

    This running baseline follows slow drift, but is not moved by a short anomaly.
    """
    if windows not in _BASELINES:
        every = -(-windows.window // _BASELINE_POINTS)
        medians = np.stack([_median(windows.values(i)[::every]) for i in range(len(windows))])
        result = _BASELINES[windows] = np.empty_like(medians)
        for index, owner in enumerate(windows.owner):
            near = slice(max(index - _NEIGHBOURS, 0), index + _NEIGHBOURS + 1)
            result[index] = _median(medians[near][windows.owner[near] == owner])
    return _BASELINES[windows]


def _median(values: np.ndarray) -> np.ndarray:
    """Returns the median of each column. On so few rows, sorting is several times faster than `np.median`."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2
