"""Which windows the fast preset trains on, under complete, incomplete, reviewed or exact labels."""

import numpy as np

from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.points import UNSAID, point_targets, repeats
from wetas_jax.methods.fast.settings import FastConfig
from wetas_jax.training.objective import Objective

_EPOCH_UPDATES = 64  # An epoch is this many updates on windows drawn at random, however many windows there are.


class BalancedSampling(Objective):
    """Draws batches that are half anomalous, and also uses windows of which only single points have labels."""

    config: FastConfig

    def usable(self, train: Windows) -> np.ndarray:
        return super().usable(train) | self._has_targets(train)

    def doubtful(self, train: Windows) -> np.ndarray:
        shared = super().doubtful(train)
        return shared[~self._has_targets(train)[shared]] if len(shared) else shared

    def order(self, train: Windows, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws the windows of an epoch, in which anomalous and other windows take turns."""
        half, counts = -(-_EPOCH_UPDATES * self.config.batch_size // 2), repeats(train)
        pools = (np.arange(len(train)).repeat(kind * counts) for kind in (train.labels, ~train.labels & (weights > 0)))
        return np.stack([rng.permutation(np.resize(rng.permutation(one), half)) for one in pools], axis=1).ravel()

    def _has_targets(self, train: Windows) -> np.ndarray:
        targets = point_targets(train, self.config.supervision)
        return np.zeros(len(train), bool) if targets is None else (targets != UNSAID).any(1)
