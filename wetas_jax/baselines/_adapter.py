"""Presents a method that was written for the first release to today's training and prediction."""

import math
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import optax
from flax import nnx
from jaxtyping import Array

from wetas_jax.base.errors import InputError
from wetas_jax.baselines import _interface
from wetas_jax.data.series import Series
from wetas_jax.data.splits.instances import Instances
from wetas_jax.data.splits.scaling import Scaler
from wetas_jax.methods.former.compact.ranges import RangeInputs, RangeScaler
from wetas_jax.training import model
from wetas_jax.training.learner import Batch, Cutoff, Decision, Inputs, Learner, Scored, Scores
from wetas_jax.training.settings import Config

# Where a method's `epochs` is None, training reads about this many values, within the two limits that follow.
_VALUES_READ = 1.5e8
_UPDATES = 300, 900
_EPOCHS = 5, 150


class Adapter(Learner[Config]):
    """Forwards each call to the user's learner, converting batches and scores on the way.

    It holds that learner instead of inheriting from it, because the user's attributes may have names that `Learner`
    has taken since, such as `inputs` or `order`.
    """

    has_sensitivity = False  # The meaning of the user's decision is unknown, so it cannot be lowered.

    def __init__(self, config: Config, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform)
        self._own = _interface.with_first_interface(_listed_class(config))(config, channels, window, platform)
        self.loss_names, self.micro_batch, self.backend = self._own.loss_names, self._own.micro_batch, self._own.backend

    @classmethod
    def adapted(cls, config: Config, train: Instances) -> Config:
        _warn_of_deprecation(config)  # This runs once for each training, and `restore_scaler` once for each load.
        return config

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return self._own.network(rngs)

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        return self._own.optimizer(steps)

    def losses(self, network: Any, batch: Batch) -> tuple[Array, ...]:
        return self._own.losses(network, _first_batch(batch))

    def scores(self, network: Any, batch: Batch) -> Scores:
        own = _interface.Scores(*self._own.scores(network, _first_batch(batch)))
        return Scores(own.points, own.instance, own.loss, (own.marked, own.expected))

    def point_logits(self, network: Any, batch: Batch) -> Array:
        return self._own.point_logits(network, _first_batch(batch))

    def instances(self, series: Sequence[Series]) -> Instances:
        return Instances(series, self.window, pad_left=self._own.pads_left)

    def fit_scaler(self, train: Instances, valid: Instances) -> Scaler:
        if self._own.uses_ranges:
            return RangeScaler.fit(train, self.config.scaling)
        return super().fit_scaler(train, valid)

    def restore_scaler(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Scaler:
        _warn_of_deprecation(self.config)
        return (RangeScaler if self._own.uses_ranges else Scaler).restored(header, arrays)

    def inputs(self, instances: Instances, scaler: Any, split: str | None = None) -> Inputs:
        return _Inputs(instances, scaler, self._own.lookback)

    def epochs(self, steps_per_epoch: int) -> int:
        updates = np.clip(_VALUES_READ / (self.config.batch_size * self.window * self.channels), *_UPDATES)
        return self.config.epochs or int(np.clip(math.ceil(updates / steps_per_epoch), *_EPOCHS))

    def weights(self, train: Instances) -> np.ndarray:
        return np.array(self._own.weights(train), np.float32)

    def doubtful(self, train: Instances) -> np.ndarray:
        return super().doubtful(train) if self._own.supervised else np.empty(0, np.int64)

    def choose(self, scores: Scores, valid: Instances) -> list[int]:
        return self._own.choose(_first_scores(scores), valid)

    def validated(self, valid: Instances, logits: np.ndarray) -> np.ndarray:
        return super().validated(valid, logits) if self._own.supervised else np.flatnonzero(self.weights(valid))

    def provisional(self, threshold: float) -> Decision | None:
        return None if self._own.calibrates else super().provisional(threshold)

    def conclude(self, threshold: float, scored: Callable[[str], Scored]) -> tuple[Config, Decision]:
        if not self._own.calibrates:
            return super().conclude(threshold, scored)
        splits = map(scored, ("train", "valid"))
        return self._own.calibrate([(_first_scores(scores), instances) for scores, instances in splits])

    def cutoff(self, decision: Decision) -> Cutoff:
        return Cutoff(None, "No line is drawn, since this method has its own rule for marking points.")

    def decide(self, scores: Scores, instances: Instances, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        return self._own.decide(_first_scores(scores), instances, decision)

    def series_logits(self, scores: Scores, instances: Instances, decision: Decision) -> list[np.ndarray]:
        return self._own.series_logits(_first_scores(scores), instances, decision)


class ContextAdapter(Adapter):
    """The adapter for a method with a `context` setting, which the first release's tables judged as unsupervised."""

    headline = "f1_best_oracle"


class _Inputs(Inputs):
    """Makes batches whose `extra` holds the `reference` and the `past` of the first release's batches."""

    def __init__(self, instances: Instances, scaler: Scaler, lookback: int) -> None:
        super().__init__(instances, scaler)
        self._ranges = RangeInputs(instances, scaler) if isinstance(scaler, RangeScaler) else None
        self._lookback = lookback

    def batch(self, indices: np.ndarray) -> Batch:
        back, reference = self._lookback, None
        x, real = self.instances.gather(indices, self.scales, back)
        if self._ranges:
            baseline, ranges = self._ranges.batch(indices).extra
            reference = np.stack([baseline, *ranges], axis=1)
        past = (x[:, :back], real[:, :back]) if back else None
        return Batch(x[:, back:], real[:, back:], self.instances.labels[indices], extra=(reference, past))


def _first_batch(batch: Batch) -> _interface.Batch:
    reference, past = batch.extra
    return _interface.Batch(
        x=batch.x,
        real=batch.real,
        label=batch.label,
        weight=batch.weight,
        noise=batch.noise,
        reference=reference,
        seed=batch.seed,
        past=past,
    )


def _first_scores(scores: Scores) -> _interface.Scores:
    return _interface.Scores(scores.points, scores.instance, scores.loss, *scores.extra)


def _listed_class(config: Config) -> type[Learner]:
    if (key := (config.method, config.preset)) not in model.LEARNERS:
        raise InputError(
            f"The method {config.method} has a line in BASELINES, but LEARNERS in wetas_jax/training/model.py has no "
            f"class under {key}. Add that line."
        )
    return model.LEARNERS[key]


def _warn_of_deprecation(config: Config) -> None:
    name, method = config.method, _listed_class(config)
    message = (
        f"The method {name} is listed in LEARNERS and BASELINES, which are deprecated. Put its settings in a subclass "
        f'of Config, and replace both lines by Method("{name}", "{name}", YourConfig, '
        f'"{method.__module__}:{method.__name__}") in wetas_jax.methods.METHODS. '
        "docs/upgrading.md lists what to change in the class."
    )
    path = getattr(sys.modules.get(method.__module__), "__file__", None) or method.__module__
    # By default, Python shows a DeprecationWarning only if it is attributed to __main__.
    warnings.warn_explicit(message, DeprecationWarning, path, 0, module="__main__")
