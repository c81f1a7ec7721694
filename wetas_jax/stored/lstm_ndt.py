"""The design lstm_ndt-1. It predicts one point ahead, does not widen its marks, and ignores low errors."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.baselines.contexts import ContextPredictor, Contexts
from wetas_jax.methods.baselines.dynamic_threshold import histories, pruned, smoothed
from wetas_jax.methods.baselines.lstm_ndt import Forecaster
from wetas_jax.methods.baselines.settings import UnsupervisedConfig
from wetas_jax.training.learner import Decision, Scores

_DEVIATIONS = np.arange(2, 10.5, 0.5)  # The thresholds to try, in standard deviations above the mean.


def dynamic_threshold(errors: np.ndarray) -> float:
    """Returns the threshold, of the form mean + z deviations, that best separates the high errors from the rest.

    A threshold's gain is the relative fall in mean and deviation when the errors above it are removed. The gain is
    divided by the number of points above it plus the squared number of their runs.
    """
    mean, deviation = errors.mean(), errors.std()
    thresholds = mean + _DEVIATIONS * deviation
    if not len(thresholds := thresholds[thresholds < errors.max()]) or not deviation:
        return np.inf
    above = errors > thresholds[:, None]
    rest = np.broadcast_to(errors, above.shape)
    gain = 2 - rest.mean(1, where=~above) / mean - rest.std(1, where=~above) / deviation
    sequences = above[:, 0] + (above[:, 1:] & ~above[:, :-1]).sum(1)
    return thresholds[np.argmax(gain / (above.sum(1) + sequences**2))]


def detect(errors: np.ndarray, least_drops: Sequence[float]) -> np.ndarray:
    """Returns the marked points [drops, time] for each of the values of `least_drop`."""
    marked = np.zeros((len(least_drops), len(errors)), bool)
    for start, new, stop in histories(len(errors)):
        above = (history := errors[start:stop]) > dynamic_threshold(history)
        marked[:, new:stop] = [pruned(history, above, drop)[new - start :] for drop in least_drops]
    return marked


class FirstLstmNdt(ContextPredictor[UnsupervisedConfig]):
    has_sensitivity = False

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return Forecaster(self.channels, self.config.hidden_size, rngs)

    def context_scores(self, network: Forecaster, contexts: Contexts) -> tuple[Array, None]:
        return jnp.abs(network(contexts) - contexts.x).mean(-1)[-self.stride :], None

    def series_scores(self, scores: Scores, windows: Windows) -> list[np.ndarray]:
        return list(map(smoothed, super().series_scores(scores, windows)))

    def mark(self, scores: Scores, windows: Windows, decisions: Sequence[Decision]) -> list[np.ndarray]:
        drops = [decision["least_drop"] for decision in decisions]
        return [detect(errors, drops) for errors in self.series_scores(scores, windows)]
