"""The design omni_anomaly-1, which has ReLUs after its GRUs. Its learnt prior plays no part in its scores."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.methods.baselines.contexts import ContextPredictor, Contexts
from wetas_jax.methods.baselines.gaussians import GaussianLayer
from wetas_jax.methods.baselines.omni_anomaly import PlanarFlows
from wetas_jax.methods.baselines.settings import VaeConfig
from wetas_jax.methods.paper.recurrent import Recurrent


class OmniNetwork(nnx.Module):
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
