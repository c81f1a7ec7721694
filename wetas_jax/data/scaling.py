"""The statistics that bring each channel to a common scale."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from wetas_jax.data.series import Series

_CHUNK = 1 << 16


@dataclasses.dataclass(frozen=True, eq=False)
class Scaler:
    kind: str  # Config.scaling.
    pooled: np.ndarray  # [2, channels]: the centre and the scale of all training data.

    def statistics(self, series: Series) -> np.ndarray:
        """[2, channels]: the centre and the scale for this series."""
        return _moments([series.values]) if self.kind == "part" else self.pooled


def fit_scaler(train: Sequence[Series], kind: str) -> Scaler:
    return Scaler(kind, _moments([series.values for series in train]))


def _moments(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Means and deviations, without a copy of the data. A constant channel gets scale 1."""
    chunks = [array[i : i + _CHUNK] for array in arrays for i in range(0, len(array), _CHUNK)]
    count = sum(map(len, chunks))
    mean = sum(chunk.sum(0, dtype=np.float64) for chunk in chunks) / count
    deviation = np.sqrt(sum(((chunk - mean) ** 2).sum(0) for chunk in chunks) / count)
    return np.stack([mean, np.where(deviation > 1e-9 * np.abs(mean), deviation, 1)]).astype(np.float32)
