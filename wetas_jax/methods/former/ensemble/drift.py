"""A running baseline, which follows slow drift but is not moved by a short anomaly."""

import weakref

import numpy as np

from wetas_jax.data.splits.instances import Instances

_NEIGHBOURS = 2  # The instances on each side that the baseline spans.
_BASELINE_POINTS = 128  # This many points of an instance are enough for its median.
_BASELINES: weakref.WeakKeyDictionary[Instances, np.ndarray] = weakref.WeakKeyDictionary()


def baselines(instances: Instances) -> np.ndarray:
    """Returns the median of the medians of each instance and its neighbours, as unscaled [instances, channels]."""
    if instances not in _BASELINES:
        every = -(-instances.window // _BASELINE_POINTS)
        medians = np.stack([_median(instances.values(i)[::every]) for i in range(len(instances))])
        result = _BASELINES[instances] = np.empty_like(medians)
        for index, owner in enumerate(instances.owner):
            near = slice(max(index - _NEIGHBOURS, 0), index + _NEIGHBOURS + 1)
            result[index] = _median(medians[near][instances.owner[near] == owner])
    return _BASELINES[instances]


def _median(values: np.ndarray) -> np.ndarray:
    """Returns the median of each column. On so few rows, sorting is several times faster than `np.median`."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2
