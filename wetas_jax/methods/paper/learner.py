"""The paper's WETAS: its network, losses, optimiser and segmentation put together."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array
from scipy.special import expit

from wetas_jax.base.errors import InputError
from wetas_jax.data.instances import Instances
from wetas_jax.methods.paper.alignment import segmentation
from wetas_jax.methods.paper.dicnn import DiCNN, micro_batch
from wetas_jax.methods.paper.losses import alignment_loss, classification_loss, random_negative_loss, zero_negative_loss
from wetas_jax.methods.paper.pseudo_labels import activation_map, pseudo_label
from wetas_jax.methods.paper.recurrent import LstmBackbone
from wetas_jax.methods.paper.segments import gate
from wetas_jax.methods.paper.settings import PaperConfig
from wetas_jax.training.learner import Batch, Decision, Learner, Scores


class PaperLearner(Learner[PaperConfig]):
    """Its `Scores.extra` is each instance's segmentation by DTW, before any threshold."""

    def __init__(self, config: PaperConfig, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform, labels=config.label_length)
        if window < config.label_length + 2:
            raise InputError(
                f"A window of {window} points is too short for label_length {config.label_length}: each label "
                "needs a point, and so do the two ends. Use a longer --window or a smaller --label_length."
            )
        if config.backbone == "dicnn":
            self.micro_batch = micro_batch(platform)

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        if self.config.backbone == "lstm":
            return LstmBackbone(self.channels, self.config, rngs)
        return DiCNN(self.channels, self.config, rngs, fused=self.native)

    def losses(self, network: DiCNN, batch: Batch) -> tuple[Array, Array]:
        return self._losses(*network(batch.x), batch)

    def scores(self, network: DiCNN, batch: Batch) -> Scores:
        points, instance = network(batch.x)
        loss = jnp.add(*self._losses(points, instance, batch))
        return Scores(points[:, None], instance[:, None], loss[:, None], self.segment(points))

    def segment(self, points: Array) -> Array:
        order = pseudo_label(activation_map(points), self.config.label_length, self.config.threshold)
        return segmentation(order, points, self.backend)

    def point_logits(self, network: DiCNN, batch: Batch) -> Array:
        return network(batch.x)[0]

    def decide(self, scores: Scores, instances: Instances, decision: Decision) -> tuple[list[np.ndarray], np.ndarray]:
        flagged = scores.instance[:, 0] >= decision["threshold"]
        if self.config.segmentation == "threshold":
            return instances.per_series(expit(scores.points[:, 0]) >= self.config.threshold), flagged
        return instances.per_series(gate(scores.extra, flagged, instances.owner)), flagged

    def _losses(self, points: Array, instance: Array, batch: Batch) -> tuple[Array, Array]:
        config = dataclasses.replace(self.config, dtw_backend=self.backend)
        if config.negative_label == "random":
            alignment = random_negative_loss(points, batch.label, jax.vmap(jax.random.key)(batch.seed), config)
        elif config.negative_label == "zeros":
            alignment = zero_negative_loss(points, batch.label, config)
        else:
            alignment = alignment_loss(points, batch.label, config)
        return classification_loss(instance, batch.label), config.alignment_weight * alignment
