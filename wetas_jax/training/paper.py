"""The paper's WETAS: its network, losses, optimiser and segmentation put together."""

import optax
from flax import nnx
from jaxtyping import Array

from wetas_jax.config import Config
from wetas_jax.method.alignment import segmentation
from wetas_jax.method.losses import alignment_loss, classification_loss
from wetas_jax.method.pseudo_labels import activation_map, pseudo_label
from wetas_jax.models import fused_stack
from wetas_jax.models.dicnn import DiCNN
from wetas_jax.training.learner import Batch, Learner, Outputs


class PaperLearner(Learner):
    def __init__(self, config: Config, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform)
        self._fused = platform == "cpu" and config.dtw_backend in ("auto", "native")
        if platform == "cpu":  # A few instances at a time stay in cache.
            self.micro_batch = 2 * fused_stack.workers()

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        return DiCNN(self.channels, self.config, rngs, fused=self._fused)

    def optimizer(self, steps: int) -> optax.GradientTransformation:
        return optax.adam(self.config.learning_rate)

    def forward(self, network: nnx.Module, batch: Batch, *, training: bool) -> Outputs:
        return Outputs(*network(batch.x))  # type: ignore[operator]

    def losses(self, outputs: Outputs, batch: Batch) -> tuple[Array, Array]:
        return (
            classification_loss(outputs.instance, batch.label),
            alignment_loss(outputs.points, batch.label, self.config),
        )

    def segment(self, outputs: Outputs, batch: Batch) -> Array:
        order = pseudo_label(activation_map(outputs.points), self.config.label_length, self.config.threshold)
        return segmentation(order, outputs.points, self.config.dtw_backend)
