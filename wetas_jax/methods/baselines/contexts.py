"""Scores and marks a series by contexts that slide over it, as all unsupervised baselines do."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from wetas_jax.data.splits.scaling import Scaler
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.baselines.settings import UnsupervisedConfig
from wetas_jax.training.learner import Batch, Cutoff, Decision, Inputs, Predictor, Scores

_CONTEXTS_AT_ONCE = 128
ConfigT = TypeVar("ConfigT", bound=UnsupervisedConfig)


class Contexts(NamedTuple):
    """Stretches of `config.context` points, with time first."""

    x: Float[Array, "time count channels"]
    real: Bool[Array, "time count"]  # False where a point lies before the start of its series.
    keys: Key[Array, " count"] | None = None  # Random keys, which only training has.

    def normal(self, purpose: int, size: int) -> Float[Array, "time count size"]:
        """Returns standard normal noise in training, and zeros otherwise. Each `purpose` gets independent draws."""
        if self.keys is None:
            return jnp.zeros((*self.real.shape, size), self.x.dtype)
        return self._draw(jax.random.normal, purpose, size)

    def dropped(self, purpose: int, size: int, rate: float) -> Bool[Array, "time count size"]:
        """Returns a mask that is true at this rate in training, and false everywhere otherwise."""
        if self.keys is None:
            return jnp.zeros((*self.real.shape, size), bool)
        return self._draw(jax.random.uniform, purpose, size) < rate

    def mean(self, values: Float[Array, "time count"]) -> Float[Array, " count"]:
        """Returns the mean over time, in which a point that is not real counts as 0."""
        return jnp.where(self.real, values, 0).mean(0)

    def _draw(self, sampler: Any, purpose: int, size: int) -> Array:
        def _one(key: Array) -> Array:
            return sampler(jax.random.fold_in(key, purpose), (len(self.x), size), self.x.dtype)

        assert self.keys is not None
        return jax.vmap(_one, out_axes=1)(self.keys)


class Past(NamedTuple):
    """A batch's `extra`: the points before each window."""

    x: Any
    real: Any


def _as_logits(scores: np.ndarray | float, decision: Decision) -> np.ndarray:
    return np.arcsinh((scores - decision["level"]) / decision["spread"])


class _InputsWithPast(Inputs):
    def __init__(self, windows: Windows, scaler: Scaler, lookback: int) -> None:
        super().__init__(windows, scaler)
        self._lookback = lookback

    def batch(self, indices: np.ndarray) -> Batch:
        back = self._lookback
        x, real = self.windows.gather(indices, self.scales, back)
        past = Past(x[:, :back], real[:, :back])
        return Batch(x[:, back:], real[:, back:], self.windows.labels[indices], extra=past)


class ContextPredictor(Predictor[ConfigT]):
    """Scores a point by how badly a model of contexts explains it.

    Scoring also reads the points before the window, and each context scores its last `stride` points, which are at
    most half of it.
    """

    headline = "f1_best_oracle"
    expects_scores = False  # Whether points are marked by how far their score exceeds the one that the model expects.

    def __init__(self, config: ConfigT, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform)
        self.context = min(config.context, window)
        self.stride = min(config.context_stride, max(self.context // 2, 1))
        self.count = -(-window // self.stride)  # The number of contexts that score one window.
        self.lookback = (self.count - 1) * self.stride + self.context - window
        self.micro_batch = 1 << (max(_CONTEXTS_AT_ONCE // self.count, 1).bit_length() - 1)

    @abc.abstractmethod
    def context_scores(self, network: Any, contexts: Contexts) -> tuple[Float[Array, "stride count"], Array | None]:
        """Returns the scores of the last `stride` points, and the scores that the model expects there, or None."""

    def inputs(self, windows: Windows, scaler: Scaler, split: str | None = None) -> Inputs:
        return _InputsWithPast(windows, scaler, self.lookback)

    def scores(self, network: Any, batch: Batch) -> Scores:
        """Scores every point. The loss that validation minimises is the mean point score."""
        x, real = (jnp.concatenate(parts, axis=1) for parts in zip(batch.extra, (batch.x, batch.real), strict=True))
        starts = np.tile(np.arange(self.count) * self.stride, (len(x), 1))
        points, expected = jax.tree.map(
            lambda tails: tails.swapaxes(0, 1).reshape(len(x), -1, *tails.shape[2:])[:, -self.window :],
            self.context_scores(network, self._cut(x, real, starts)),
        )
        peak = points.max(1, where=batch.real, initial=-jnp.inf)
        return Scores(points[:, None], peak[:, None], points.mean(1, where=batch.real)[:, None], expected)

    def series_scores(self, scores: Scores, windows: Windows) -> list[np.ndarray]:
        return windows.per_series(scores.points[:, 0].astype(np.float64))

    def series_logits(self, scores: Scores, windows: Windows, decision: Decision) -> list[np.ndarray]:
        """Maps the scores, keeping their order, to a scale on which 0 is the 95th percentile of training."""
        return [_as_logits(one, decision) for one in self.series_scores(scores, windows)]

    def thresholds(self, decision: Decision) -> Decision:
        """Returns the entries of a decision that scores are compared with."""
        return {"threshold": decision["threshold"]}

    def lowered(self, decision: Decision, nats: float) -> Decision:
        """Lowers the decision's thresholds by `nats` on the scale of `series_logits`, since they are not logits."""
        centre, spread = 0.0 if self.expects_scores else decision["level"], decision["spread"]
        return decision | {
            name: centre + spread * float(np.sinh(np.arcsinh((threshold - centre) / spread) - nats))
            for name, threshold in self.thresholds(decision).items()
        }

    def cutoff(self, decision: Decision) -> Cutoff:
        if not self.has_sensitivity:
            return Cutoff(None, "No line is drawn, since this method sets a new level for each stretch of data.")
        if self.expects_scores:
            return Cutoff(None, "No line is drawn, since this method's level follows the state of the signal.")
        if len(self.thresholds(decision)) > 1:
            return Cutoff(None, "No line is drawn, since each group of machines has a level of its own.")
        return super().cutoff({"threshold": float(_as_logits(decision["threshold"], decision))})

    def mark(self, scores: Scores, windows: Windows, decisions: Sequence[Decision]) -> list[np.ndarray]:
        """Returns for each series which points each decision marks, as [decisions, time]."""
        thresholds = np.array([[decision["threshold"]] for decision in decisions])
        return [one >= thresholds for one in self._excess(scores, windows)]

    def decide(self, scores: Scores, windows: Windows, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        marked = [one[0] for one in self.mark(scores, windows, [decision])]
        return marked, windows.peaks(marked)

    def _excess(self, scores: Scores, windows: Windows) -> list[np.ndarray]:
        if scores.extra is not None:
            scores = scores._replace(points=scores.points - scores.extra[:, None])
        return self.series_scores(scores, windows)

    def _cut(self, x: Array, real: Array, starts: Any) -> Contexts:
        """Cuts out the contexts that begin at `starts`, which is [batch, contexts per window]."""
        rows = np.arange(len(x)).repeat(starts.shape[1])[None]
        points = starts.reshape(1, -1) + np.arange(self.context)[:, None]
        return Contexts(x[rows, points], real[rows, points])
