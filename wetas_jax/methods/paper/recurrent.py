"""Recurrent layers, and the LSTM that takes the DiCNN's place in the ablation."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.methods.paper.head import Head
from wetas_jax.methods.paper.settings import DiCnnConfig


class Recurrent(nnx.Module):
    """An LSTM or a GRU over time, from a state of zeros."""

    def __init__(self, kind: str, inputs: int, width: int, rngs: nnx.Rngs) -> None:
        self.cell = {"lstm": nnx.OptimizedLSTMCell, "gru": nnx.GRUCell}[kind](inputs, width, rngs=rngs)
        self.kind, self.width = kind, width

    def __call__(self, x: Float[Array, "time batch inputs"]) -> Float[Array, "time batch width"]:
        zeros = jnp.zeros((x.shape[1], self.width), x.dtype)
        return jax.lax.scan(
            lambda state, point: self.cell(state, point), (zeros, zeros) if self.kind == "lstm" else zeros, x
        )[1]


class LstmBackbone(nnx.Module):
    """Two LSTM layers, followed by the same head as the DiCNN's."""

    def __init__(self, channels: int, config: DiCnnConfig, rngs: nnx.Rngs) -> None:
        self.first = Recurrent("lstm", channels, config.hidden_size, rngs)
        self.second = Recurrent("lstm", config.hidden_size, config.hidden_size, rngs)
        self.head = Head(config.hidden_size, config.output_size, config.pooling, rngs)

    def __call__(
        self, x: Float[Array, "batch time channels"]
    ) -> tuple[Float[Array, "batch time"], Float[Array, " batch"]]:
        """Returns the point logits and the window logit."""
        return self.head(self.second(self.first(x.swapaxes(0, 1))).swapaxes(0, 1))
