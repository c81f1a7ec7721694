"""LSTM-NDT (Hundman et al., KDD 2018): an LSTM predicts each point, and a dynamic threshold judges its errors."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.baselines import dynamic_threshold
from wetas_jax.methods.baselines.contexts import Contexts
from wetas_jax.methods.baselines.settings import LstmNdtConfig
from wetas_jax.methods.baselines.unsupervised import RangeScaled, TrainingScores
from wetas_jax.methods.paper.recurrent import Recurrent
from wetas_jax.training.learner import Batch, Decision, Scores

_DROPOUT = 0.3
_HORIZON = 10  # The number of points that training predicts at once. Only the first is scored.


class Forecaster(nnx.Module):
    def __init__(self, channels: int, width: int, rngs: nnx.Rngs, horizon: int = 1) -> None:
        self.layers = nnx.List([Recurrent("lstm", inputs, width, rngs) for inputs in (channels, width)])
        self.output = nnx.Linear(width, horizon * channels, rngs=rngs)

    def __call__(self, contexts: Contexts) -> Float[Array, "time count horizon*channels"]:
        """Predicts each point, and the rest of the horizon after it, from the points before it."""
        hidden = jnp.pad(contexts.x[:-1], ((1, 0), (0, 0), (0, 0)))
        for index, layer in enumerate(self.layers):
            hidden = layer(hidden)
            if contexts.keys is not None:
                hidden = jnp.where(contexts.dropped(index, layer.width, _DROPOUT), 0, hidden / (1 - _DROPOUT))
        return self.output(hidden)


class LstmNdt(RangeScaled[LstmNdtConfig]):
    """Scores a point by its mean error over the channels. As in the source, each channel has its own threshold."""

    loss_names = ("prediction_loss",)
    has_sensitivity = False
    lowest = -1

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return Forecaster(self.channels, self.config.hidden_size, rngs, _HORIZON)

    def context_losses(self, network: Forecaster, contexts: Contexts) -> tuple[Array]:
        x, real = contexts.x, contexts.real
        ahead = np.arange(len(x))[:, None] + np.arange(_HORIZON)
        within = np.minimum(ahead, len(x) - 1)
        predictions = network(contexts).reshape(*real.shape, _HORIZON, -1).swapaxes(1, 2)
        errors = ((predictions - x[within]) ** 2).mean(-1)
        return (contexts.mean(errors.mean(1, where=(ahead < len(x))[..., None])),)

    def context_scores(self, network: Forecaster, contexts: Contexts) -> tuple[Array, Array]:
        errors = jnp.abs(network(contexts)[..., : self.channels] - contexts.x)[-self.stride :]
        return errors.mean(-1), errors

    def scores(self, network: Forecaster, batch: Batch) -> Scores:
        """Returns scores whose `extra` [batch, time, 2, channels] holds the errors and the signal."""
        scores = super().scores(network, batch)
        return scores._replace(extra=jnp.stack([scores.extra, batch.x], axis=2))

    def series_scores(self, scores: Scores, windows: Windows) -> list[np.ndarray]:
        return list(map(dynamic_threshold.smoothed, super().series_scores(scores, windows)))

    def decisions(self, train: TrainingScores, valid: Scores, windows: Windows) -> Iterator[Decision]:
        yield {}

    def mark(self, scores: Scores, windows: Windows, decisions: Sequence[Decision]) -> list[np.ndarray]:
        def _channel(index: int) -> list[np.ndarray]:
            errors, signals = (windows.per_series(scores.extra[..., kind, index].astype(float)) for kind in (0, 1))
            return list(map(dynamic_threshold.detect, map(dynamic_threshold.smoothed, errors), signals))

        return [np.any(one, axis=0)[None] for one in zip(*map(_channel, range(self.channels)), strict=True)]
