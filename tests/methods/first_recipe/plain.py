"""The least that the first release asked of a method. It runs unchanged on commit 7d77b23."""

import optax
from flax import nnx

from wetas_jax.training.learner import Learner, Scores


class Plain(Learner):
    loss_names = ("classification_loss",)

    def network(self, rngs):
        return nnx.Linear(self.channels, 1, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def optimizer(self, steps):
        return optax.adam(self.config.learning_rate)

    def losses(self, network, batch):
        return (self.scores(network, batch).loss[:, 0],)

    def scores(self, network, batch):
        points = network(batch.x).swapaxes(1, 2)
        peaks = points.max(2)
        return Scores(points, peaks, optax.sigmoid_binary_cross_entropy(peaks, batch.label[:, None]), None, None)

    def decide(self, scores, instances, decision):
        marked = instances.per_series(scores.points[:, 0] >= decision["threshold"])
        return marked, instances.peaks(marked)
