"""DeepMIL (Sultani, Chen and Shah, CVPR 2018): ranks the equal segments of windows, here scored by the DiCNN."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Bool, Float

from wetas_jax.base.errors import InputError
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.baselines.settings import DeepMilConfig
from wetas_jax.methods.paper.dicnn import DiCNN, micro_batch
from wetas_jax.training.learner import Batch, Learner, Scores

_SMOOTHNESS = 8e-5  # The weight of the smoothness term, as in DeepMIL's source.
_SPARSITY = 8e-5  # The weight of the sparsity term, as in DeepMIL's source.
_INITIAL_GAIN = 0.1  # Scales the first weights of the scoring unit; see `DeepMil.network`.


def ranking_losses(
    logits: Float[Array, "batch segments"], is_anomalous: Bool[Array, " batch"]
) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
    """Returns each window's part of the ranking loss, and its smoothness and sparsity terms.

    The hinge of a pair is max(0, 1 - highest anomalous score + highest normal score). Scores lie between 0 and 1, so it
    never clips, and splits into one term for each window. No pairs need to be drawn.
    """
    scores = jax.nn.sigmoid(logits)
    constraints = _SMOOTHNESS * (jnp.diff(scores) ** 2).sum(1) + _SPARSITY * scores.sum(1)
    return jnp.where(is_anomalous, 1 - scores.max(1), scores.max(1)), jnp.where(is_anomalous, constraints, 0)


class DeepMil(Learner[DeepMilConfig]):
    loss_names = ("ranking_loss", "constraint_loss")

    def __init__(self, config: DeepMilConfig, channels: int, window: int, platform: str) -> None:
        super().__init__(config, channels, window, platform)
        if window < config.segments:
            raise InputError(
                f"A window of {window} points cannot be cut into {config.segments} segments. "
                "Use a longer --window or fewer --segments."
            )
        self.micro_batch = micro_batch(platform)
        stops = -(-window * np.arange(1, config.segments + 1) // config.segments)
        # Where the window does not divide, a shorter segment also reads the point before it.
        self._points = stops[:, None] + np.arange(-stops[0], 0)
        self._segment = np.searchsorted(stops, np.arange(window), "right")

    def network(self, rngs: nnx.Rngs) -> nnx.Module:
        """Returns a DiCNN whose scores start near 0.5.

        The DiCNN's usual biases alone can put the scores at 0 or 1, where this loss has no gradient.
        """
        network = DiCNN(self.channels, self.config, rngs, fused=self.native)
        nnx.update(network.head.score, optax.tree.scale(_INITIAL_GAIN, nnx.state(network.head.score)))
        return network

    def weights(self, train: Windows) -> np.ndarray:
        """Returns weights that give both classes the same total, as they have when windows are drawn in pairs."""
        share = train.labels.mean()
        return np.where(train.labels, 0.5 / share, 0.5 / (1 - share)).astype(np.float32)

    def losses(self, network: DiCNN, batch: Batch) -> tuple[Array, Array]:
        return ranking_losses(self._logits(network, batch), batch.label)

    def scores(self, network: DiCNN, batch: Batch) -> Scores:
        logits = self._logits(network, batch)
        loss = jnp.add(*ranking_losses(logits, batch.label))
        return Scores(logits[:, None, self._segment], logits.max(1, keepdims=True), loss[:, None])

    def _logits(self, network: DiCNN, batch: Batch) -> Float[Array, "batch segments"]:
        """Scores each segment as an input of its own. A segment of only padding gets the window's lowest logit."""
        logits = network(jax.lax.collapse(batch.x[:, self._points], 0, 2))[1].reshape(len(batch.x), -1)
        return jnp.where(batch.real[:, self._points[:, -1]], logits, logits.min(1, keepdims=True))
