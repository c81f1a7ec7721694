"""A supervised method, written for the first release. It runs unchanged on commit 7d77b23."""

import jax.numpy as jnp
import optax
from flax import nnx

from wetas_jax.config import Config
from wetas_jax.data.instances import Instances
from wetas_jax.errors import InputError
from wetas_jax.training.learner import Batch, Decision, Learner, Scores


class Weighted(Learner):
    """Weighs each point's channels, their changes, and their distances from the running baseline."""

    loss_names = ("classification_loss",)
    uses_ranges = True
    lookback = 1

    def __init__(self, config: Config, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform)
        if window < config.segments:  # Its line in BASELINES does not list this setting.
            raise InputError("The window is too short.")
        self.inputs = 3 * channels  # Today's Learner has a method of this name.

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return nnx.Linear(self.inputs, 1, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        return optax.adam(self.config.learning_rate)

    def losses(self, network, batch: Batch):
        return (self.scores(network, batch).loss[:, 0],)

    def scores(self, network, batch: Batch) -> Scores:
        changes = jnp.diff(jnp.concatenate([batch.past[0], batch.x], axis=1), axis=1)
        excess = jnp.abs(batch.x - batch.reference[:, :1]) / batch.reference[:, 3:4]
        points = network(jnp.concatenate([batch.x, changes, excess], axis=2)).swapaxes(1, 2)
        pooled = points.max(2) if self.config.pooling == "max" else points.mean(2)
        loss = optax.sigmoid_binary_cross_entropy(pooled, batch.label[:, None])
        return Scores(points, pooled, loss, marked=points[:, 0] > 0)

    def decide(self, scores: Scores, instances: Instances, decision: Decision):
        flagged = scores.instance[:, 0] >= decision["threshold"]
        return instances.per_series(scores.marked & flagged[:, None]), flagged
