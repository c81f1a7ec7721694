"""What training minimises, and on which windows."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from wetas_jax.data.splits.windows import Windows
from wetas_jax.training.inputs import Batch
from wetas_jax.training.settings import Config


class Objective(abc.ABC):
    """The losses and their optimiser. By default each window whose label is known counts once in an epoch."""

    config: Config
    loss_names: tuple[str, ...] = ("classification_loss", "alignment_loss")  # The losses' columns in history.csv.
    # Whether it also trains on the validation split, and scores each window with networks that did not see it.
    cross_validates = False
    is_fused = False  # Whether one CPU kernel computes `loss_sums` and its gradient.
    # The precision of matrix products in training. Scoring always has all of float32's, so that a model finds the same
    # segments on every device. Left to themselves, a GPU would multiply in TF32 and a TPU in bfloat16.
    precision = "float32"

    @abc.abstractmethod
    def losses(self, network: Any, batch: Batch) -> tuple[Float[Array, " batch"], ...]:
        """Returns each window's loss under each of `loss_names`. Training minimises their sum."""

    def loss_sums(self, network: Any, batch: Batch) -> Float[Array, " losses"]:
        """Returns the weighted sum of each loss over the batch."""
        return (jnp.stack(self.losses(network, batch)) * batch.weight[None]).sum(1)

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        return optax.adam(self.config.learning_rate)

    def weights(self, train: Windows) -> np.ndarray:
        """Each training window's weight in the loss. Those at 0 are left out."""
        return np.ones(len(train), np.float32)

    def usable(self, train: Windows) -> np.ndarray:
        """Whether anything is known of each window that the losses can use."""
        return train.labels | train.normal

    def order(self, train: Windows, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The windows of one epoch, in turn. Every epoch has as many."""
        return rng.permutation(np.flatnonzero(weights))

    def doubtful(self, train: Windows) -> np.ndarray:
        """Returns the windows whose weight depends on their score. They are those that share a bag with others."""
        alone = np.zeros(len(train), bool)
        alone[train.bags[np.diff(train.bags)[:, 0] == 1, 0]] = True
        return np.flatnonzero(train.labels & ~alone)

    def validated(self, valid: Windows, logits: np.ndarray) -> np.ndarray:
        """The windows that the validation loss counts."""
        return valid.labelled(logits)
