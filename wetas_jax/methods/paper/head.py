"""The anomaly weight w, which scores each h_t and their pooled vector (equations 2 and 4)."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

GLOROT = nnx.initializers.variance_scaling(1.0, "fan_avg", "normal")
STANDARD_NORMAL = nnx.initializers.normal(1.0)


def paper_linear(inputs: int, outputs: int, rngs: nnx.Rngs) -> nnx.Linear:
    return nnx.Linear(inputs, outputs, kernel_init=GLOROT, bias_init=STANDARD_NORMAL, rngs=rngs)


def bias_of(layer: nnx.Linear) -> Array:
    assert layer.bias is not None
    return layer.bias[...]


class Head(nnx.Module):
    """A last linear layer that gives h_t, and the unit that scores it."""

    def __init__(self, hidden_size: int, output_size: int, pooling: str, rngs: nnx.Rngs) -> None:
        self.output = paper_linear(hidden_size, output_size, rngs)
        self.score = paper_linear(output_size, 1, rngs)
        self.pooling = pooling

    def __call__(
        self, hidden: Float[Array, "batch time width"]
    ) -> tuple[Float[Array, "batch time"], Float[Array, " batch"]]:
        """Returns the point logits w.h_t and the window logit w.pool(h).

        Both are linear in the last layer, which is therefore applied to one vector, not to every point.
        """
        kernel, weight = self.output.kernel[...], self.score.kernel[...][:, 0]
        offset = self.score(bias_of(self.output))[0]
        points = jnp.matmul(hidden, jnp.matmul(kernel, weight, precision="highest"), precision="highest") + offset
        if self.pooling == "avg":
            return points, points.mean(1)
        # Only the point where a channel peaks receives its gradient.
        peaks = jax.lax.stop_gradient(hidden @ kernel).argmax(1)
        pooled = (jnp.take_along_axis(hidden, peaks[:, :, None], axis=1) * kernel.T[None]).sum(-1)
        return points, jnp.matmul(pooled, weight, precision="highest") + offset
