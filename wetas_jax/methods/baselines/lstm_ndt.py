"""LSTM-NDT (Hundman et al., KDD 2018): an LSTM predicts each point, and a dynamic threshold judges its errors."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.data.instances import Instances
from wetas_jax.data.series import runs
from wetas_jax.methods.baselines.settings import UnsupervisedConfig
from wetas_jax.methods.baselines.unsupervised import Contexts, Unsupervised
from wetas_jax.methods.paper.recurrent import Recurrent
from wetas_jax.training.learner import Decision, Scores

_DROPOUT = 0.3  # As in the source.
_SPAN = 105  # Of the errors' exponentially weighted average.
_HISTORY, _STEP = 2100, 70  # Each step of points is judged among so many errors.
_DEVIATIONS = np.arange(2, 10.5, 0.5)  # Above the mean: the thresholds to try.
_PRUNING = (0.13, 0.05, 0.2, 0.0)  # The least drops to try, the source's first.


class Predictor(nnx.Module):
    def __init__(self, channels: int, width: int, rngs: nnx.Rngs) -> None:
        self.layers = nnx.List([Recurrent("lstm", inputs, width, rngs) for inputs in (channels, width)])
        self.output = nnx.Linear(width, channels, rngs=rngs)

    def __call__(self, contexts: Contexts) -> Float[Array, "time count channels"]:
        """Each point, from those before it."""
        hidden = jnp.pad(contexts.x[:-1], ((1, 0), (0, 0), (0, 0)))
        for index, layer in enumerate(self.layers):
            hidden = layer(hidden)
            if contexts.keys is not None:
                hidden = jnp.where(contexts.dropped(index, layer.width, _DROPOUT), 0, hidden / (1 - _DROPOUT))
        return self.output(hidden)


def dynamic_threshold(errors: np.ndarray) -> float:
    """Of the thresholds mean + z deviations, the one whose exceedances explain the most mean and deviation.

    The gain is divided by the number of points above it plus the squared number of their runs.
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


def pruned(errors: np.ndarray, threshold: float, least_drop: float) -> np.ndarray:
    """The runs above a threshold, down to the last whose peak stands clear of the next highest."""
    marked = errors > threshold
    if not len(bounds := runs(marked)):
        return marked
    peaks = np.array([errors[start:stop].max() for start, stop in bounds])
    ranked = np.append(np.sort(peaks)[::-1], errors[~marked].max())
    clear = ranked[:-1][1 - ranked[1:] / ranked[:-1] > least_drop]
    for start, stop in bounds[peaks < clear.min(initial=np.inf)]:
        marked[start:stop] = False
    return marked


def detect(errors: np.ndarray, least_drops: Sequence[float]) -> np.ndarray:
    """[drops, time]. Judges the first stretch of history whole, then each step among the errors up to its end."""
    marked, done = np.zeros((len(least_drops), len(errors)), bool), 0
    for stop in (*range(_HISTORY, len(errors), _STEP), len(errors)):
        history = errors[max(stop - _HISTORY, 0) : stop]
        threshold = dynamic_threshold(history)
        marked[:, done:stop] = [pruned(history, threshold, drop)[done - stop :] for drop in least_drops]
        done = stop
    return marked


class LstmNdt(Unsupervised[UnsupervisedConfig]):
    loss_names = ("prediction_loss",)

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return Predictor(self.channels, self.config.hidden_size, rngs)

    def context_losses(self, network: Predictor, contexts: Contexts) -> tuple[Array]:
        return (contexts.mean(((network(contexts) - contexts.x) ** 2).mean(-1)),)

    def context_scores(self, network: Predictor, contexts: Contexts) -> tuple[Array, None]:
        return jnp.abs(network(contexts) - contexts.x).mean(-1)[-self.stride :], None

    def series_scores(self, scores: Scores, instances: Instances) -> list[np.ndarray]:
        errors = super().series_scores(scores, instances)
        return [pd.Series(one).ewm(span=_SPAN).mean().to_numpy() for one in errors]

    def decisions(self, train: np.ndarray, valid: Scores, instances: Instances) -> Iterator[Decision]:
        return ({"least_drop": drop} for drop in _PRUNING)

    def mark(self, scores: Scores, instances: Instances, decisions: Sequence[Decision]) -> list[np.ndarray]:
        drops = [decision["least_drop"] for decision in decisions]
        return [detect(errors, drops) for errors in self.series_scores(scores, instances)]
