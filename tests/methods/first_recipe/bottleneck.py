"""An unsupervised method, written for the first release. It runs unchanged on commit 7d77b23."""

import numpy as np
from flax import nnx

from wetas_jax.baselines.gaussians import GaussianLayer
from wetas_jax.baselines.unsupervised import Contexts, Unsupervised


class Bottleneck(Unsupervised):
    """Scores a point by how badly it is rebuilt from a few numbers."""

    loss_names = ("reconstruction_loss",)

    def network(self, rngs):
        size = self.config.latent_size
        return nnx.Sequential(nnx.Linear(self.channels, size, rngs=rngs), GaussianLayer(size, self.channels, rngs))

    def context_losses(self, network, contexts: Contexts):
        return (contexts.mean(network(contexts.x).surprise(contexts.x)),)

    def context_scores(self, network, contexts: Contexts):
        return network(contexts.x).surprise(contexts.x)[-self.stride :], None

    def decisions(self, train: np.ndarray, valid, instances):
        return ({"threshold": float(factor * train.max())} for factor in (1, 1.5, 2))

    def mark(self, scores, instances, decision):
        """Also marks the point after each anomalous one."""
        return [one | np.append(False, one[:-1]) for one in super().mark(scores, instances, decision)]
