"""The records and base classes that a method of the first release expects, where they differ from today's."""

import functools
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wetas_jax.data.splits.instances import Instances
from wetas_jax.evaluation.metrics import overlap
from wetas_jax.methods.baselines.deepmil import DeepMil
from wetas_jax.methods.baselines.unsupervised import Unsupervised
from wetas_jax.methods.paper.learner import PaperLearner
from wetas_jax.training import learner
from wetas_jax.training.learner import Decision, Learner


class Batch(NamedTuple):
    """A batch of instances. The fields without a comment are those of today's `Batch`."""

    x: Any
    real: Any
    label: Any
    weight: Any
    noise: Any
    reference: Any = None  # [batch, 6, channels]: the running baseline and five normal ranges, under `uses_ranges`.
    seed: Any = None
    past: Any = None  # `x` and `real` of the `lookback` points before each instance.

    @property
    def extra(self) -> Any:
        """The name under which today's `Unsupervised` reads `past`."""
        return self.past


class Scores(NamedTuple):
    """A network's logits. The fields without a comment are those of today's `Scores`."""

    points: Any
    instance: Any
    loss: Any
    marked: Any = None  # [instances, time]: the method's own segmentation, if it has one.
    expected: Any = None  # [instances, time]: the score that the method expects of a normal point, if it has one.

    @property
    def extra(self) -> Any:
        """The name under which today's `PaperLearner` reads `marked`."""
        return self.marked


class _Learner(Learner):
    """The attributes that `Learner` had in the first release, and no longer has."""

    pads_left = False  # Whether a series is padded at its start, instead of its end.
    uses_ranges = False  # Whether batches carry `reference`.
    lookback = 0  # The number of points before an instance that its scores may read.
    calibrates = False  # Whether a model exists only after `calibrate`.
    supervised = True  # Whether the losses read the labels.


class _LeftPadded(_Learner):
    pads_left = True


class _Unsupervised(Unsupervised, _LeftPadded):
    """The methods of `Unsupervised` whose signatures have changed since the first release."""

    calibrates = True
    supervised = False

    def scores(self, network: Any, batch: Any) -> Any:
        points, instance, loss, expected = super().scores(network, batch)
        return Scores(points, instance, loss, expected=expected)

    def mark(self, scores: Any, instances: Instances, decision: Any) -> list[np.ndarray]:
        """Returns each series' anomalous points under one decision. Today's `mark` takes several."""
        return [one >= decision["threshold"] for one in self._excess(scores, instances)]

    def decide(self, scores: Any, instances: Instances, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        marked = self.mark(scores, instances, decision)
        return marked, instances.peaks(marked)

    def calibrate(self, splits: Sequence[tuple[Any, Instances]]) -> tuple[Any, Decision]:
        """Returns the settings, and the one of `decisions` that has the best instance F1 in validation."""
        (train_scores, train), (valid_scores, valid) = splits
        used = train.per_series(np.repeat(self.weights(train)[:, None] > 0, self.window, axis=1))
        seen: Any = np.concatenate(self.series_scores(train_scores, train))[np.concatenate(used)]

        def _instance_f1(decision: Decision) -> float:
            return overlap(*valid.labelled_scores(self.decide(valid_scores, valid, decision)[1]))["f1"] or 0

        best = max(self.decisions(seen, valid_scores, valid), key=_instance_f1)
        median, level = np.percentile(seen, [50, 95]).tolist()
        return self.config, best | {"level": level, "spread": level - median or 1.0}

    def _excess(self, scores: Any, instances: Instances) -> list[np.ndarray]:
        if scores.expected is not None:
            scores = scores._replace(points=scores.points - scores.expected[:, None])
        return self.series_scores(scores, instances)


@functools.cache
def with_first_interface(method: type[Learner]) -> type:
    """Returns a subclass of a user's method that inherits the first release's interface.

    The added base class comes after the user's class in the method resolution order, so it also answers `super()`.
    """
    # The user's modules imported today's `Batch` and `Scores`, which have other fields under the same names.
    for module in {parent.__module__ for parent in method.__mro__}:
        if not module.startswith(("wetas_jax.methods.", "wetas_jax.training.")) and module in sys.modules:
            names = vars(sys.modules[module])
            names |= {name: Batch for name, value in names.items() if value is learner.Batch}
            names |= {name: Scores for name, value in names.items() if value is learner.Scores}
    base: type = _Learner
    if issubclass(method, Unsupervised):
        base = _Unsupervised
    elif issubclass(method, (DeepMil, PaperLearner)):
        base = _LeftPadded
    return type(method.__name__, (method, base), {})
