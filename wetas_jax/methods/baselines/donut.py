"""Donut (Xu et al., WWW 2018): a dense VAE of whole contexts, which learns to do without missing points."""

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array, Bool, Float, Key

from wetas_jax.methods.baselines.contexts import Contexts
from wetas_jax.methods.baselines.gaussians import Gaussian, GaussianLayer, from_outputs, standard_surprise
from wetas_jax.methods.baselines.settings import VaeConfig
from wetas_jax.methods.baselines.unsupervised import Unsupervised, clip_each_tensor

_INJECTED = 0.01  # The share of points that training hides.
_IMPUTATION_STEPS = 10  # The steps of MCMC imputation, as in Donut's source.
_DECAY = 0.75  # The step size is multiplied by this factor every _DECAY_EPOCHS, as in Donut's source.
_DECAY_EPOCHS = 10  # The number of epochs between two such decays.
_SAMPLES = 8  # The draws of z from which the reconstruction probability is estimated.


class DonutNetwork(nnx.Module):
    def __init__(self, context: int, channels: int, width: int, latent: int, rngs: nnx.Rngs) -> None:
        def _dense(inputs: int) -> nnx.Sequential:
            first, second = nnx.Linear(inputs, width, rngs=rngs), nnx.Linear(width, width, rngs=rngs)
            return nnx.Sequential(first, jax.nn.relu, second, jax.nn.relu)

        self.encoder, self.posterior = _dense(context * channels), GaussianLayer(width, latent, rngs)
        self.decoder = _dense(latent)
        # The mean and the deviation of each point, kept apart by time so that the last points can be decoded alone.
        self.kernel = nnx.Param(jax.random.normal(rngs.params(), (2, width, context, channels)) / width**0.5)
        self.bias = nnx.Param(jnp.zeros((2, context, 1, channels)))

    def encode(self, x: Float[Array, "time count channels"]) -> Gaussian:
        return self.posterior(self.encoder(jax.lax.collapse(x.swapaxes(0, 1), 1)))

    def decode(self, z: Float[Array, "count latent"], last: int = 0) -> Gaussian:
        """Returns the reconstruction [time, count, channels], or only its `last` points if that is given."""
        hidden, kernel, bias = self.decoder(z), self.kernel[:, :, -last:], self.bias[:, -last:]
        return from_outputs(*(jnp.einsum("nw,wtc->tnc", hidden, kernel[i]) + bias[i] for i in range(2)))


def modified_elbo(
    network: DonutNetwork, x: Array, observed: Bool[Array, "time count"], noise: Float[Array, "count latent"]
) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """Returns the negative of Donut's modified ELBO, as a reconstruction term and a prior term.

    Missing points are not reconstructed, and the prior's weight is the share of points that are observed.
    """
    posterior = network.encode(jnp.where(observed[..., None], x, 0))
    z = posterior.sample(noise)
    reconstruction = jnp.where(observed, network.decode(z).surprise(x), 0).sum(0)
    return reconstruction, observed.mean(0) * standard_surprise(z) - posterior.surprise(z)


def impute(network: DonutNetwork, x: Array, observed: Bool[Array, "time count"], key: Key[Array, ""]) -> Array:
    """MCMC imputation: replaces the missing points by samples of their reconstruction, again and again."""

    def _step(x: Array, key: Array) -> tuple[Array, None]:
        first, second = jax.random.split(key)
        posterior = network.encode(x)
        z = posterior.sample(jax.random.normal(first, (1, posterior.mean.shape[1])))
        drawn = network.decode(z).sample(jax.random.normal(second, (len(x), 1, x.shape[2])))
        return jnp.where(observed[..., None], x, drawn), None

    return jax.lax.scan(_step, jnp.where(observed[..., None], x, 0), jax.random.split(key, _IMPUTATION_STEPS))[0]


class Donut(Unsupervised[VaeConfig]):
    loss_names = ("reconstruction_loss", "prior_loss")

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return DonutNetwork(self.context, self.channels, self.config.hidden_size, self.config.latent_size, rngs)

    def clipping(self) -> optax.GradientTransformation:
        return clip_each_tensor()

    def learning_rate(self, steps: int) -> optax.Schedule:
        every = max(steps * _DECAY_EPOCHS // (self.config.epochs or steps), 1)
        return optax.exponential_decay(self.config.learning_rate, every, _DECAY, staircase=True)

    def context_losses(self, network: DonutNetwork, contexts: Contexts) -> tuple[Array, Array]:
        observed = contexts.real & ~contexts.dropped(0, 1, _INJECTED)[..., 0]
        reconstruction, prior = modified_elbo(
            network, contexts.x, observed, contexts.normal(1, self.config.latent_size)[0]
        )
        return reconstruction / self.context, prior / self.context

    def context_scores(self, network: DonutNetwork, contexts: Contexts) -> tuple[Array, None]:
        """Returns the negative reconstruction probability.

        Every context uses the same random draws, so its scores do not depend on the rest of the batch.
        """
        imputing, sampling = jax.random.split(jax.random.key(0))
        x = self._completed(network, contexts, imputing)
        posterior = network.encode(x)

        def _surprise(noise: Array) -> Array:
            return network.decode(posterior.sample(noise), self.stride).surprise(x[-self.stride :])

        return jax.lax.map(_surprise, jax.random.normal(sampling, (_SAMPLES, 1, self.config.latent_size))).mean(0), None

    def _completed(self, network: DonutNetwork, contexts: Contexts, key: Array) -> Array:
        """Imputes the contexts that span the start of a series, of which a window has only a few."""
        x, real = contexts.x, contexts.real
        spanning = real[-1] & ~real[0]
        chosen = jnp.argsort(~spanning)[: len(spanning) // self.count * -(-self.context // self.stride)]
        filled = jax.lax.cond(
            spanning.any(),
            lambda part: impute(network, part, real[:, chosen], key),
            lambda part: part,
            jax.lax.stop_gradient(x[:, chosen]),
        )
        return jnp.where(real[..., None], x, x.at[:, chosen].set(filled))
