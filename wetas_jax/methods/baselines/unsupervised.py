"""How the unsupervised baselines train, and how they choose their thresholds."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from wetas_jax.data.splits.scaling import Scaler, SpanScaler
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.metrics import overlap
from wetas_jax.evaluation.thresholds import best_threshold
from wetas_jax.methods.baselines.contexts import ConfigT, ContextPredictor, Contexts
from wetas_jax.training.learner import Batch, Beliefs, Decision, Learner, Scored, Scores

# Gradients are clipped to this norm, because one burst in a recurrent network could undo an epoch.
LARGEST_GRADIENT = 10


class TrainingScores(NamedTuple):
    """The scores of the points that a model was trained on."""

    by_series: list[tuple[str, np.ndarray]]  # The name and the scores of each series that has such points.

    @property
    def scores(self) -> np.ndarray:
        return np.concatenate([one for _, one in self.by_series])


def clip_each_tensor() -> optax.GradientTransformation:
    def _clipped(gradient: Array) -> Array:
        return gradient * LARGEST_GRADIENT / jnp.maximum(optax.tree.norm(gradient), LARGEST_GRADIENT)

    return optax.stateless(lambda gradients, _: jax.tree.map(_clipped, gradients))


class Unsupervised(ContextPredictor[ConfigT], Learner[ConfigT]):
    """A method that models contexts without labels.

    Training takes contexts from within a window, so that `normal_only` never sees a point of an anomalous one.
    """

    @abc.abstractmethod
    def context_losses(self, network: Any, contexts: Contexts) -> tuple[Float[Array, " count"], ...]:
        """Returns one loss for each of `loss_names`, as a mean over the points of each context."""

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        return optax.chain(self.clipping(), optax.adam(self.learning_rate(steps)))

    def clipping(self) -> optax.GradientTransformation:
        return optax.clip_by_global_norm(LARGEST_GRADIENT)

    def learning_rate(self, steps: int) -> optax.ScalarOrSchedule:
        return self.config.learning_rate

    def doubtful(self, train: Windows) -> np.ndarray:
        return np.empty(0, np.int64)

    def validated(self, valid: Windows, logits: np.ndarray) -> np.ndarray:
        return np.flatnonzero(self.weights(valid))

    def provisional(self, threshold: float) -> None:
        return None

    def weights(self, train: Windows) -> np.ndarray:
        return (~(train.labels & self.config.normal_only)).astype(np.float32)

    def losses(self, network: Any, batch: Batch) -> tuple[Array, ...]:
        """Returns each window's mean losses over contexts that lie `context_stride` apart, from a random start."""
        starts = np.arange(0, self.window - self.context + 1, min(self.config.context_stride, self.context))
        keys = jax.vmap(lambda seed: jax.random.split(jax.random.key(seed), len(starts)))(batch.seed)
        shift = batch.seed % np.uint32(self.window - self.context + 1 - starts[-1])
        contexts = self._cut(batch.x, batch.real, shift.astype(jnp.int32)[:, None] + starts[None])
        losses = self.context_losses(network, contexts._replace(keys=keys.ravel()))
        return tuple(loss.reshape(len(batch.x), -1).mean(1) for loss in losses)

    def decisions(self, train: TrainingScores, valid: Scores, windows: Windows) -> Iterator[Decision]:
        """Yields the decisions among which `conclude` chooses. The first wins a tie."""
        yield {"threshold": best_threshold(*windows.labelled_scores(windows.peaks(self._excess(valid, windows))))[0]}

    def conclude(self, threshold: float, scored: Callable[[str], Scored], beliefs: Beliefs) -> tuple[ConfigT, Decision]:
        """Returns the settings, and the decision that has the best window F1 in validation."""
        (scores, train), (valid, windows) = scored("train"), scored("valid")
        trained_on = train.per_series(np.repeat(self.weights(train)[:, None] > 0, self.window, axis=1))
        parts = zip(train.series, self.series_scores(scores, train), trained_on, strict=True)
        seen = TrainingScores([(series.name, one[used]) for series, one, used in parts if used.any()])
        decisions = list(self.decisions(seen, valid, windows))
        marks = zip(*self.mark(valid, windows, decisions), strict=True)
        f1 = [overlap(*windows.labelled_scores(windows.peaks(marked)))["f1"] or 0 for marked in marks]
        median, level = np.percentile(seen.scores, [50, 95]).tolist()
        return self.config, decisions[int(np.argmax(f1))] | {"level": level, "spread": level - median or 1.0}


class RangeScaled(Unsupervised[ConfigT]):
    """The base class of the methods whose authors scale each channel to the range from `lowest` to 1."""

    lowest = 0

    def fit_scaler(self, train: Windows, valid: Windows) -> Scaler:
        if self.config.scaling not in ("train", "part"):
            return super().fit_scaler(train, valid)
        return SpanScaler.fit(train, self.config.scaling, self.lowest)

    def restore_scaler(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Scaler:
        return (SpanScaler if "lowest" in header else Scaler).restored(header, arrays)
