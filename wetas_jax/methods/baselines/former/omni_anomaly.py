"""The first release's OmniAnomaly, with a learnt prior, ReLUs after its GRUs, and a threshold from a Pareto fit."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.data.splits.instances import Instances
from wetas_jax.methods.baselines.gaussians import Gaussian, GaussianLayer
from wetas_jax.methods.baselines.omni_anomaly import PlanarFlows
from wetas_jax.methods.baselines.settings import VaeConfig
from wetas_jax.methods.baselines.unsupervised import Contexts, Seen, Unsupervised
from wetas_jax.methods.paper.recurrent import Recurrent
from wetas_jax.training.learner import Decision, Scores

_TAIL = 0.02  # The share of training scores that the Pareto distribution is fitted to.
_RISKS = (1e-4, 1e-3, 1e-2, 1e-5)


class StateSpace(nnx.Module):
    """The prior: s_t = transition s_(t-1) + noise and z_t = observation s_t + noise, in each dimension.

    The first state and both noises are standard normal.
    """

    def __init__(self, latent: int) -> None:
        self.transition, self.observation = nnx.Param(jnp.ones((1, latent))), nnx.Param(jnp.ones((1, latent)))

    def surprise(self, z: Float[Array, "time count latent"]) -> Float[Array, "time count"]:
        """Returns -log p of each z given the earlier ones, computed by a Kalman filter."""
        transition, observation = self.transition[...], self.observation[...]

        def _step(belief: tuple, z: Array) -> tuple[tuple, Gaussian]:
            mean, variance = belief
            forecast, spread = observation * mean, observation**2 * variance + 1
            mean += variance * observation / spread * (z - forecast)
            return (transition * mean, transition**2 * variance / spread + 1), Gaussian(forecast, jnp.sqrt(spread))

        return jax.lax.scan(_step, (jnp.zeros_like(z[0]), jnp.ones_like(transition)), z)[1].surprise(z)


class OmniNetwork(nnx.Module):
    def __init__(self, channels: int, width: int, latent: int, rngs: nnx.Rngs) -> None:
        self.encoder = nnx.Sequential(Recurrent("gru", channels, width, rngs), nnx.Linear(width, width, rngs=rngs))
        self.connection = nnx.Linear(latent, width, use_bias=False, rngs=rngs)
        self.posterior = GaussianLayer(width, latent, rngs)
        self.flows, self.prior = PlanarFlows(latent, rngs), StateSpace(latent)
        self.decoder = nnx.Sequential(
            Recurrent("gru", latent, width, rngs),
            nnx.Linear(width, width, rngs=rngs),
            jax.nn.relu,
            GaussianLayer(width, channels, rngs),
        )

    def encode(self, x: Array, noise: Float[Array, "time count latent"]) -> tuple[Array, Float[Array, "time count"]]:
        """Returns a chain of z, each drawn given the GRU's state and the previous z, and -log q of each."""

        def _step(previous: Array, inputs: tuple) -> tuple[Array, tuple[Array, Gaussian]]:
            state, noise = inputs
            posterior = self.posterior(jax.nn.relu(state + self.connection(previous)))
            return (z := posterior.sample(noise)), (z, posterior)

        z, posterior = jax.lax.scan(_step, jnp.zeros_like(noise[0]), (self.encoder(x), noise))[1]
        image, log_determinant = self.flows(z)
        return image, posterior.surprise(z) + log_determinant


def peaks_over_threshold(scores: np.ndarray, risks: tuple[float, ...]) -> list[float]:
    """Returns the scores that are exceeded with these probabilities, by a Pareto fit (Siffer et al., 2017)."""
    from scipy.stats import genpareto  # Slow to import, and `predict` does not need it.

    start = np.quantile(scores, 1 - _TAIL)
    peaks = scores[scores > start] - start
    if len(np.unique(peaks)) < 3:  # There are too few peaks to fit a tail.
        return [float(np.nextafter(scores.max(), np.inf))]
    unit = np.median(peaks)
    shape, _, scale = genpareto.fit(peaks / unit, floc=0)
    chances = np.minimum(np.array(risks) * len(scores) / len(peaks), 1)
    return (start + unit * genpareto.isf(chances, shape, scale=scale)).tolist()


class OmniAnomaly(Unsupervised[VaeConfig]):
    loss_names = ("reconstruction_loss", "prior_loss")

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return OmniNetwork(self.channels, self.config.hidden_size, self.config.latent_size, rngs)

    def context_losses(self, network: OmniNetwork, contexts: Contexts) -> tuple[Array, Array]:
        z, posterior_surprise = network.encode(contexts.x, contexts.normal(0, self.config.latent_size))
        reconstruction = network.decoder(z).surprise(contexts.x)
        return contexts.mean(reconstruction), contexts.mean(network.prior.surprise(z) - posterior_surprise)

    def context_scores(self, network: OmniNetwork, contexts: Contexts) -> tuple[Array, None]:
        z, _ = network.encode(contexts.x, contexts.normal(0, self.config.latent_size))
        return network.decoder(z).surprise(contexts.x)[-self.stride :], None

    def decisions(self, train: Seen, valid: Scores, instances: Instances) -> Iterator[Decision]:
        return ({"threshold": threshold} for threshold in peaks_over_threshold(train.scores, _RISKS))
