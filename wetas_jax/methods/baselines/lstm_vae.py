"""LSTM-VAE (Park, Hoshi and Kemp, RA-L 2018): a denoising VAE of each point, with LSTMs on both sides."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.methods.baselines.contexts import Contexts
from wetas_jax.methods.baselines.gaussians import Gaussian, GaussianLayer
from wetas_jax.methods.baselines.settings import VaeConfig
from wetas_jax.methods.baselines.unsupervised import Unsupervised
from wetas_jax.methods.paper.recurrent import Recurrent

_CORRUPTION = 0.1  # The deviation of the noise on the encoder's input.
_ESTIMATOR_WIDTH = 16


class LstmVaeNetwork(nnx.Module):
    def __init__(self, channels: int, width: int, latent: int, rngs: nnx.Rngs) -> None:
        self.encoder = nnx.Sequential(Recurrent("lstm", channels, width, rngs), GaussianLayer(width, latent, rngs))
        self.decoder = nnx.Sequential(Recurrent("lstm", latent, width, rngs), GaussianLayer(width, channels, rngs))
        # For the state-based threshold: the score to expect at a latent state, per channel.
        self.estimator = nnx.Sequential(
            nnx.Linear(latent, _ESTIMATOR_WIDTH, rngs=rngs), jnp.tanh, nnx.Linear(_ESTIMATOR_WIDTH, 1, rngs=rngs)
        )
        self.channels = channels

    def expected_score(self, posterior: Gaussian) -> Float[Array, "time count"]:
        return self.channels * self.estimator(jax.lax.stop_gradient(posterior.mean))[..., 0]


def progress_divergence(posterior: Gaussian) -> Float[Array, "time count"]:
    """KL from the progress-based prior: unit variance, and a centre that moves from 0 to 1 over the context."""
    centre = jnp.linspace(0, 1, len(posterior.mean))[:, None, None]
    return (0.5 * (posterior.deviation**2 + (posterior.mean - centre) ** 2 - 1) - jnp.log(posterior.deviation)).sum(-1)


class LstmVae(Unsupervised[VaeConfig]):
    loss_names = ("reconstruction_loss", "prior_loss", "estimator_loss")
    expects_scores = True

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return LstmVaeNetwork(self.channels, self.config.hidden_size, self.config.latent_size, rngs)

    def context_losses(self, network: LstmVaeNetwork, contexts: Contexts) -> tuple[Array, ...]:
        posterior, surprise = self._reconstruct(network, contexts)
        miss = jnp.abs(network.expected_score(posterior) - jax.lax.stop_gradient(surprise)) / self.channels
        return contexts.mean(surprise), contexts.mean(progress_divergence(posterior)), contexts.mean(miss)

    def context_scores(self, network: LstmVaeNetwork, contexts: Contexts) -> tuple[Array, Array]:
        posterior, surprise = self._reconstruct(network, contexts)
        return surprise[-self.stride :], network.expected_score(posterior)[-self.stride :]

    def _reconstruct(self, network: LstmVaeNetwork, contexts: Contexts) -> tuple[Gaussian, Array]:
        """In training the encoder sees a corrupted input, and the decoder is held to the clean one."""
        posterior = network.encoder(contexts.x + _CORRUPTION * contexts.normal(0, self.channels))
        z = posterior.sample(contexts.normal(1, self.config.latent_size))
        return posterior, network.decoder(z).surprise(contexts.x)
