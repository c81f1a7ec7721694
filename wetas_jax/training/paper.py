"""The paper's WETAS: its network, losses, optimiser and segmentation put together."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array

from wetas_jax.config import Config
from wetas_jax.data.instances import Instances
from wetas_jax.errors import InputError
from wetas_jax.method.alignment import segmentation
from wetas_jax.method.losses import alignment_loss, classification_loss
from wetas_jax.method.pseudo_labels import activation_map, pseudo_label
from wetas_jax.method.segments import gate
from wetas_jax.models import fused_stack
from wetas_jax.models.dicnn import DiCNN
from wetas_jax.training.learner import Batch, Decision, Learner, Scores


class PaperLearner(Learner):
    pads_left = True

    def __init__(self, config: Config, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform)
        if window < config.label_length + 2:
            raise InputError(
                f"A window of {window} points is too short for label_length {config.label_length}: each label "
                "needs a point, and so do the two ends. Use a longer --window or a smaller --label_length."
            )
        self._fused = platform == "cpu" and config.dtw_backend in ("auto", "native")
        if platform == "cpu":  # A few instances at a time stay in cache.
            self.micro_batch = 2 * fused_stack.workers()

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return DiCNN(self.channels, self.config, rngs, fused=self._fused)

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        return optax.adam(self.config.learning_rate)

    def losses(self, network: DiCNN, batch: Batch) -> tuple[Array, Array]:
        return self._losses(*network(batch.x), batch.label)

    def scores(self, network: DiCNN, batch: Batch) -> Scores:
        points, instance = network(batch.x)
        order = pseudo_label(activation_map(points), self.config.label_length, self.config.threshold)
        loss = jnp.add(*self._losses(points, instance, batch.label))
        return Scores(points[:, None], instance[:, None], loss[:, None], segmentation(order, points, self.backend))

    def decide(self, scores: Scores, instances: Instances, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        flagged = scores.instance[:, 0] >= decision["threshold"]
        return instances.per_series(gate(scores.marked, flagged, instances.owner)), flagged

    def _losses(self, points: Array, instance: Array, label: Array) -> tuple[Array, Array]:
        alignment = self.config.alignment_weight * alignment_loss(
            points, label, dataclasses.replace(self.config, dtw_backend=self.backend)
        )
        return classification_loss(instance, label), alignment
