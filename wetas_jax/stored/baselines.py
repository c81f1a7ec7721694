"""The first designs of Donut, LSTM-NDT and OmniAnomaly. A stored model gives the values of all their settings."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.baselines.contexts import ContextPredictor, Contexts
from wetas_jax.methods.baselines.dynamic_threshold import histories, pruned, smoothed
from wetas_jax.methods.baselines.gaussians import GaussianLayer
from wetas_jax.methods.baselines.lstm_ndt import Forecaster
from wetas_jax.methods.baselines.omni_anomaly import PlanarFlows
from wetas_jax.methods.baselines.settings import UnsupervisedConfig, VaeConfig
from wetas_jax.methods.paper.recurrent import Recurrent
from wetas_jax.training.learner import Decision, Scores

_DEVIATIONS = np.arange(2, 10.5, 0.5)  # The thresholds to try, in standard deviations above the mean.


@dataclasses.dataclass(frozen=True)
class FirstDonutConfig(VaeConfig):
    design = "donut-1"


@dataclasses.dataclass(frozen=True)
class FirstLstmNdtConfig(UnsupervisedConfig):
    design = "lstm_ndt-1"


@dataclasses.dataclass(frozen=True)
class FirstOmniAnomalyConfig(VaeConfig):
    design = "omni_anomaly-1"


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
    """This design predicts one point ahead, does not widen its marks, and ignores low errors."""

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


class OmniNetwork(nnx.Module):
    """The network of omni_anomaly-1, which has ReLUs after its GRUs. Its learnt prior plays no part in its scores."""

    def __init__(self, channels: int, width: int, latent: int, rngs: nnx.Rngs) -> None:
        self.encoder = nnx.Sequential(Recurrent("gru", channels, width, rngs), nnx.Linear(width, width, rngs=rngs))
        self.connection = nnx.Linear(latent, width, use_bias=False, rngs=rngs)
        self.posterior = GaussianLayer(width, latent, rngs)
        self.flows = PlanarFlows(latent, rngs)
        self.decoder = nnx.Sequential(
            Recurrent("gru", latent, width, rngs),
            nnx.Linear(width, width, rngs=rngs),
            jax.nn.relu,
            GaussianLayer(width, channels, rngs),
        )

    def encode(self, x: Float[Array, "time count channels"]) -> Float[Array, "time count latent"]:
        """Returns the chain of the likeliest z, each given the GRU's state and the previous z, after the flows."""

        def _step(previous: Array, state: Array) -> tuple[Array, Array]:
            return (z := self.posterior(jax.nn.relu(state + self.connection(previous))).mean), z

        first = jnp.zeros((x.shape[1], self.connection.in_features), x.dtype)
        return self.flows(jax.lax.scan(_step, first, self.encoder(x))[1])[0]


class FirstOmniAnomaly(ContextPredictor[VaeConfig]):
    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return OmniNetwork(self.channels, self.config.hidden_size, self.config.latent_size, rngs)

    def context_scores(self, network: OmniNetwork, contexts: Contexts) -> tuple[Array, None]:
        return network.decoder(network.encode(contexts.x)).surprise(contexts.x)[-self.stride :], None
