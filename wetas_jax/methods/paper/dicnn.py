"""The paper's dilated causal CNN."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.methods.paper import fused_stack
from wetas_jax.methods.paper.head import GLOROT, STANDARD_NORMAL, Head, bias_of, paper_linear
from wetas_jax.methods.paper.settings import DiCnnConfig


def micro_batch(platform: str) -> int | None:
    """Returns how many windows a device takes at once, or None for all. On a CPU, a few at a time stay in cache."""
    return 2 * fused_stack.workers() if platform == "cpu" else None


class CausalConv(nnx.Module):
    """A causal convolution as one matrix product, which XLA runs faster on CPU than its own convolution."""

    def __init__(self, inputs: int, outputs: int, taps: int, dilation: int, rngs: nnx.Rngs) -> None:
        self.kernel = nnx.Param(GLOROT(rngs.params(), (taps, inputs, outputs)))
        self.bias = nnx.Param(STANDARD_NORMAL(rngs.params(), (outputs,)))
        self.dilation = dilation

    def __call__(self, x: Float[Array, "batch time inputs"]) -> Float[Array, "batch time outputs"]:
        taps, inputs, outputs = self.kernel.shape
        delays = [min(k * self.dilation, x.shape[1]) for k in reversed(range(taps))]
        past = [jax.lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), (d, -d, 0), (0, 0, 0)]) for d in delays]
        return jnp.concatenate(past, -1) @ self.kernel[...].reshape(taps * inputs, outputs) + self.bias[None, None]


class Block(nnx.Module):
    def __init__(self, width: int, taps: int, dilation: int, rngs: nnx.Rngs) -> None:
        self.conv = CausalConv(width, width, taps, dilation, rngs)
        self.residual = paper_linear(width, width, rngs)
        self.skip = paper_linear(width, width, rngs)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        u = self.conv(x)
        gated = jnp.tanh(u) * jax.nn.sigmoid(u)
        return x + self.residual(gated), self.skip(gated)


class DiCNN(nnx.Module):
    """WaveNet's gated residual blocks. With `fused` they run as one CPU kernel, on the same parameters."""

    def __init__(self, channels: int, config: DiCnnConfig, rngs: nnx.Rngs, *, fused: bool = False) -> None:
        width, taps = config.hidden_size, config.kernel_size
        self.input = CausalConv(channels, width, taps, 1, rngs)
        self.blocks = nnx.List([Block(width, taps, taps**n, rngs) for n in range(config.n_layers)])
        self.hidden = paper_linear(width, width, rngs)
        self.head = Head(width, config.output_size, config.pooling, rngs)
        self.fused = fused and fused_stack.supports(width)

    def __call__(
        self, x: Float[Array, "batch time channels"]
    ) -> tuple[Float[Array, "batch time"], Float[Array, " batch"]]:
        """Returns the point logits and the window logit."""
        x = self.input(x)
        skips = self._fused_skips(x) if self.fused and x.dtype == jnp.float32 else self._skips(x)
        return self.head(jax.nn.relu(self.hidden(jax.nn.relu(skips))))

    def _skips(self, x: Array) -> Array:
        total = jnp.zeros_like(x)
        for block in self.blocks:
            x, skip = block(x)
            total += skip
        return total

    def _fused_skips(self, x: Array) -> Array:
        matrices = [[*b.conv.kernel[...], b.residual.kernel[...], b.skip.kernel[...]] for b in self.blocks]
        biases = [[b.conv.bias[...], bias_of(b.residual)] for b in self.blocks]
        skip_bias = jnp.array([bias_of(b.skip) for b in self.blocks]).sum(0)
        return fused_stack.skip_sum(x, jnp.array(matrices), jnp.array(biases)) + skip_bias[None, None]
