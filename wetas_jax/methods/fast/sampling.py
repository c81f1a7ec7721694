"""Which windows the fast presets train on, under complete, incomplete, reviewed or exact labels."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.series import Series
from wetas_jax.data.splits.instances import Instances
from wetas_jax.methods.fast.points import UNSAID, point_targets, repeats
from wetas_jax.methods.fast.settings import LabelsConfig
from wetas_jax.training.learner import Learner

_ConfigT = TypeVar("_ConfigT", bound=LabelsConfig)


class SamplingLearner(Learner[_ConfigT]):
    """A learner whose batches are half anomalous, and which has a model only once training has ended."""

    @classmethod
    def adapted(cls, config: _ConfigT, train: Instances) -> _ConfigT:
        if config.supervision == "points" and all(one.point_labels is None for one in train.series):
            raise InputError(
                "--supervision=points needs a label for each point: a --label_column, or --labels with "
                "--label_kind=exact if the incidents' ends are exact."
            )
        return config

    def instances(self, series: Sequence[Series]) -> Instances:
        return Instances(series, self.window, incomplete=self.config.incomplete_labels)

    def usable(self, train: Instances) -> np.ndarray:
        return super().usable(train) | self._has_targets(train)

    def doubtful(self, train: Instances) -> np.ndarray:
        shared = super().doubtful(train)
        return shared[~self._has_targets(train)[shared]] if len(shared) else shared

    def balanced(self, train: Instances, weights: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws `count` windows for an epoch, in which anomalous and other windows take turns."""
        half, counts = -(-count // 2), repeats(train)
        pools = (np.arange(len(train)).repeat(kind * counts) for kind in (train.labels, ~train.labels & (weights > 0)))
        return np.stack([rng.permutation(np.resize(rng.permutation(one), half)) for one in pools], axis=1).ravel()

    def remarks(self, train: Instances, valid: Instances) -> list[str]:
        if self.config.supervision == "windows" and any(one.point_labels is not None for one in train.series):
            return [
                "Training uses one label for each window. If your labels' ends are exact, try --supervision=points."
            ]
        return []

    def provisional(self, threshold: float) -> None:
        return None

    def _has_targets(self, train: Instances) -> np.ndarray:
        targets = point_targets(train, self.config.supervision)
        return np.zeros(len(train), bool) if targets is None else (targets != UNSAID).any(1)
