"""The normal range of each channel, which the fast preset measures deviations against.

There are five deviations: above and below the centre, above and below a running baseline, and the size
of the last step. Each one's range is how far it reaches in normal instances.
"""

from collections.abc import Callable, Sequence

import numpy as np

from wetas_jax.data.instances import Instances

_REACH = 0.998  # The quantile that ends the normal range.
_NEIGHBOURS = 2  # Instances on each side that the running baseline spans.
_FLOOR = 0.3  # Of the pooled typical deviation, so that a series that was flat is not infinitely sensitive.


def baselines(instances: Instances) -> np.ndarray:
    """[instances, channels], unscaled: the median of the medians of an instance and its neighbours."""
    every = -(-instances.window // 128)
    medians = np.stack([np.median(instances.values(i)[::every], axis=0) for i in range(len(instances))])
    result = np.empty_like(medians)
    for index, owner in enumerate(instances.owner):
        near = slice(max(index - _NEIGHBOURS, 0), index + _NEIGHBOURS + 1)
        result[index] = np.median(medians[near][instances.owner[near] == owner], axis=0)
    return result


def deviations(windows: Sequence[np.ndarray], levels: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """[2, 5, channels]: the reach and the root mean square of each deviation over some normal windows."""

    def _summary(parts: Sequence[np.ndarray], signs: Sequence[int]) -> list[np.ndarray]:
        values = np.concatenate(parts) / scale
        typical = np.sqrt(np.mean(np.square(values, dtype=np.float64), axis=0))
        return [np.stack([np.quantile(sign * values, _REACH, axis=0).clip(0), typical]) for sign in signs]

    fixed = _summary([window - centre for window in windows], (1, -1))
    running = _summary([window - level for window, level in zip(windows, levels, strict=True)], (1, -1))
    steps = _summary([np.abs(np.diff(window, axis=0, prepend=window[:1])) for window in windows], (1,))
    return np.stack(fixed + running + steps, axis=1)


def ranges(reach: np.ndarray, typical: np.ndarray) -> np.ndarray:
    return reach + _FLOOR * typical + 1e-4


def references(instances: Instances, statistics: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """Maps instances to [batch, 6, channels], in scaled units: the running baseline, then the five ranges."""
    levels = baselines(instances)

    def _at(indices: np.ndarray) -> np.ndarray:
        owners = instances.owner[indices]
        rows = np.stack([statistics[owner] for owner in owners])
        # Less than a window has no baseline of its own: the anomaly may be most of it.
        whole = np.array([len(instances.series[owner]) >= instances.window for owner in owners])
        level = ((levels[indices].astype(np.float64) - rows[:, 0]) / rows[:, 1]).clip(-1e6, 1e6) * whole[:, None]
        return np.concatenate([level[:, None], rows[:, 2:]], axis=1, dtype=np.float32)

    return _at
