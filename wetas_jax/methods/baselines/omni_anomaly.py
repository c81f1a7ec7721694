"""OmniAnomaly (Su et al., KDD 2019): a GRU VAE whose latent variables form a chain, thresholded by their tail."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.baselines.contexts import Contexts
from wetas_jax.methods.baselines.gaussians import Gaussian, GaussianLayer, from_outputs
from wetas_jax.methods.baselines.settings import OmniAnomalyConfig
from wetas_jax.methods.baselines.unsupervised import RangeScaled, TrainingScores, clip_each_tensor
from wetas_jax.methods.paper.recurrent import Recurrent
from wetas_jax.training.learner import Decision, Scores

_FLOWS = 20
# The shares of training points above the threshold to try: the source's default, then those for its datasets.
_LEVELS = (0.01, 0.07, 0.0075, 0.005, 0.0001)
_SMD_LEVELS = {"machine-1-": 0.005, "machine-2-": 0.0075, "machine-3-": 0.0001}


class PlanarFlows(nnx.Module):
    """A stack of planar flows, each of which maps z to z + u tanh(w.z + b) (Rezende and Mohamed, 2015)."""

    def __init__(self, latent: int, rngs: nnx.Rngs) -> None:
        self.u, self.w = (nnx.Param(0.1 * jax.random.normal(rngs.params(), (_FLOWS, latent, 1))) for _ in range(2))
        self.b = nnx.Param(jnp.zeros(_FLOWS))

    def __call__(self, z: Float[Array, "*points latent"]) -> tuple[Array, Float[Array, " *points"]]:
        """Returns the image of z, and the log determinant of the Jacobian."""

        def _step(z: Array, layer: tuple) -> tuple[Array, Array]:
            u, w, b = layer
            # Keeps w.u above -1, where the layer is invertible. With u = 0 it is the identity.
            slope = jax.nn.softplus((w * u).sum() + np.log(np.e - 1)) - 1
            u += (slope - (w * u).sum()) * w / (w**2).sum()
            bend = jnp.tanh((w * z).sum(0) + b)
            return z + u * bend[None], jnp.log(1 + slope * (1 - bend**2))

        image, log_determinants = jax.lax.scan(
            _step, z.reshape(-1, z.shape[-1]).T, (self.u[...], self.w[...], self.b[...])
        )
        return image.T.reshape(z.shape), log_determinants.sum(0).reshape(z.shape[:-1])


def _gru(inputs: int, width: int, rngs: nnx.Rngs) -> nnx.Sequential:
    """Returns a GRU followed by two linear layers, which have no activation between them."""
    return nnx.Sequential(Recurrent("gru", inputs, width, rngs), *(nnx.Linear(width, width, rngs=rngs) for _ in "12"))


class OmniNetwork(nnx.Module):
    def __init__(self, channels: int, width: int, latent: int, rngs: nnx.Rngs) -> None:
        # Together with `connection`, the encoder's last layer is one linear map of its state and the previous z.
        self.encoder = nnx.Sequential(_gru(channels, width, rngs), nnx.Linear(width, 2 * latent, rngs=rngs))
        self.connection = nnx.Linear(latent, 2 * latent, use_bias=False, rngs=rngs)
        self.flows = PlanarFlows(latent, rngs)
        self.decoder = nnx.Sequential(_gru(latent, width, rngs), GaussianLayer(width, channels, rngs))

    def chain(self, states: Array, noise: Float[Array, "time count latent"]) -> Float[Array, "time count latent"]:
        """Draws each z given the encoder's state and the previous z."""

        def _step(previous: Array, inputs: tuple) -> tuple[Array, Array]:
            return (z := self._posterior(inputs[0], previous).sample(inputs[1])), z

        return jax.lax.scan(_step, jnp.zeros_like(noise[0]), (states, noise))[1]

    def encode(self, x: Array, noise: Float[Array, "time count latent"]) -> tuple[Array, Float[Array, "time count"]]:
        """Returns the chain of z after the flows, and -log q of each z.

        As in the source, no gradient passes through the sampling. The loss has no prior, so such a gradient would drive
        z to infinity.
        """
        z = jax.lax.stop_gradient(self.chain(states := self.encoder(x), noise))
        posterior = self._posterior(states, jnp.pad(z[:-1], ((1, 0), (0, 0), (0, 0))))
        image, log_determinant = self.flows(z)
        return image, posterior.surprise(z) + log_determinant

    def _posterior(self, state: Array, previous: Array) -> Gaussian:
        return from_outputs(*jnp.split(state + self.connection(previous), 2, axis=-1))


def tail_threshold(scores: np.ndarray, level: float) -> float:
    """Returns the threshold that the source's peaks-over-threshold method ends with: the quantile 1 - `level`.

    The source fits a Pareto tail above this quantile, but replaces the fit by the quantile itself at the first score
    above it.
    """
    return float(np.nextafter(np.quantile(scores, 1 - level, method="higher"), np.inf))


class OmniAnomaly(RangeScaled[OmniAnomalyConfig]):
    loss_names = ("reconstruction_loss", "entropy_loss")

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return OmniNetwork(self.channels, self.config.hidden_size, self.config.latent_size, rngs)

    def clipping(self) -> optax.GradientTransformation:
        return clip_each_tensor()

    def context_losses(self, network: OmniNetwork, contexts: Contexts) -> tuple[Array, Array]:
        """Returns the source's two losses. It has no term for its state-space prior, which has no parameters."""
        z, posterior_surprise = network.encode(contexts.x, contexts.normal(0, self.config.latent_size))
        return contexts.mean(network.decoder(z).surprise(contexts.x)), contexts.mean(-posterior_surprise)

    def context_scores(self, network: OmniNetwork, contexts: Contexts) -> tuple[Array, None]:
        z, _ = network.encode(contexts.x, contexts.normal(0, self.config.latent_size))
        return network.decoder(z).surprise(contexts.x)[-self.stride :], None

    def decisions(self, train: TrainingScores, valid: Scores, windows: Windows) -> Iterator[Decision]:
        """Yields the thresholds to try. On SMD, each group of machines gets its own, keyed by the names' prefix."""
        if self.config.tail is not None:
            yield {"threshold": tail_threshold(train.scores, self.config.tail), "tail": self.config.tail}
        elif all(_group(name) for name, _ in train.by_series):
            groups: dict[str, list[np.ndarray]] = {}
            for name, scores in train.by_series:
                groups.setdefault(_group(name), []).append(scores)
            own = {group: tail_threshold(np.concatenate(parts), _SMD_LEVELS[group]) for group, parts in groups.items()}
            yield {"threshold": tail_threshold(train.scores, _LEVELS[0])} | own
        else:
            yield from ({"threshold": tail_threshold(train.scores, level), "tail": level} for level in _LEVELS)

    def thresholds(self, decision: Decision) -> Decision:
        return {name: decision[name] for name in ("threshold", *_SMD_LEVELS) if name in decision}

    def mark(self, scores: Scores, windows: Windows, decisions: Sequence[Decision]) -> list[np.ndarray]:
        return [
            one >= np.array([[each.get(_group(series.name), each["threshold"])] for each in decisions])
            for one, series in zip(self.series_scores(scores, windows), windows.series, strict=True)
        ]


def _group(name: str) -> str:
    return next((start for start in _SMD_LEVELS if name.rpartition("/")[2].startswith(start)), "")
