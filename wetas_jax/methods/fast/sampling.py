"""What the fast preset trains on: the windows of an epoch, and the labels that the user gave to single points.

Points get labels from reviewed spans, and under --supervision=points from the labels themselves.
"""

import numpy as np

from wetas_jax.data.series import REVIEWED, Series, Standing, covered, runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.settings import FastConfig
from wetas_jax.training.objective import Objective

_EPOCH_UPDATES = 64  # An epoch is this many updates on windows drawn at random, however many windows there are.
# The target of a point that has no label of its own.
UNSAID = -1
# The points beside an anomaly with exact ends are taken as normal. That margin is this share of a window, or the
# anomaly's own length if that is less.
_MARGIN = 1 / 4
_LEAST_MARGIN = 3  # The margin has at least this many points.
# Reviewed windows are repeated until the odds of drawing one, within its class, are about `_REVIEWED_ODDS`. None is
# repeated more than `_MOST_REPEATS` times.
_REVIEWED_ODDS, _MOST_REPEATS = 3 / 7, 8


class BalancedSampling(Objective):
    """Draws batches that are half anomalous, and also uses windows of which only single points have labels."""

    config: FastConfig

    def usable(self, train: Windows) -> np.ndarray:
        return super().usable(train) | self._has_targets(train)

    def doubtful(self, train: Windows) -> np.ndarray:
        return np.empty(0, np.int64)  # `extents.py` decides which of an entry's windows count.

    def order(self, train: Windows, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws the windows of an epoch, in which anomalous and other windows take turns."""
        half, counts = -(-_EPOCH_UPDATES * self.config.batch_size // 2), repeats(train)
        pools = (np.arange(len(train)).repeat(kind * counts) for kind in (train.labels, ~train.labels & (weights > 0)))
        return np.stack([rng.permutation(np.resize(rng.permutation(one), half)) for one in pools], axis=1).ravel()

    def _has_targets(self, train: Windows) -> np.ndarray:
        targets = point_targets(train, self.config.supervision)
        return np.zeros(len(train), bool) if targets is None else (targets != UNSAID).any(1)


def point_targets(windows: Windows, supervision: str) -> np.ndarray | None:
    """Returns each point's label as 1, 0 or `UNSAID`: [windows, time]. It is None if no point has its own label."""
    by_series = [_of_series(one, windows, supervision == "points") for one in windows.series]
    if all(one is None for one in by_series):
        return None
    pairs = zip(windows.series, by_series, strict=True)
    return windows.per_window(
        [np.full(len(one), UNSAID, np.int8) if own is None else own for one, own in pairs], UNSAID
    )


def repeats(train: Windows) -> np.ndarray:
    """Returns how often each window is drawn, relative to a window that nobody reviewed."""
    reviewed, counts = train.holding(*REVIEWED), np.ones(len(train), np.int64)
    for kind in (train.labels, train.normal | (reviewed & ~train.labels)):
        wanted = _REVIEWED_ODDS * (kind & ~reviewed).sum() / max((kind & reviewed).sum(), 1)
        counts[kind & reviewed] = np.clip(round(wanted), 1, _MOST_REPEATS)
    return counts


def _of_series(series: Series, windows: Windows, trusts_labels: bool) -> np.ndarray | None:
    labels = series.point_labels if trusts_labels else None
    if labels is None and (series.standing is None or not series.stands(*REVIEWED).any()):
        return None
    anomalous, normal = series.stands(Standing.ANOMALY), series.stands(Standing.NORMAL)
    if labels is not None:
        anomalous |= labels
        normal |= series.stands(Standing.PLAIN) & (not windows.incomplete)
    spans = runs(anomalous)
    margins = np.minimum(np.diff(spans), int(_MARGIN * windows.window)).clip(_LEAST_MARGIN)
    normal |= covered(spans + margins * [-1, 1], len(series)) & ~series.stands(Standing.UNKNOWN, Standing.ROUGH)
    return np.where(anomalous, np.int8(1), np.where(normal, np.int8(0), np.int8(UNSAID)))
