"""This design's networks, as functions of their stored weights. Each gives logits [batch, replicas, steps]."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

_EXCESSES = ("range", "drift")  # The networks on these features only weigh excesses.
_PACE = 3.0  # The shared weights were scaled by this, so that they moved faster in training.
_USUAL = 2  # The sum of excesses at which an untrained logit is about 0.
_USUAL_PER_WEIGHT = 0.05  # That sum grows by this much for each weight, because each one adds noise.
_LEAST = 0.03  # A floor under the sum, so that a point with no excess has a finite logit.
_SLOPE = 2  # The slope of an untrained logit.
_OFFSET_GAIN = 3  # Scales the offset.
_LEAK = 0.1  # The slope of the leaky ReLU.


def weight_names(kind: str, stride: int) -> str:
    """At stride 1 a network has no convolutions, so that it cannot blur a boundary."""
    return "channel kind affine" if kind in _EXCESSES else "input linear biases output offset" + " convs" * (stride > 1)


def logits(kind: str, network: nnx.Dict, blocks: list[Array]) -> Array:
    weights = {name: one[...] for name, one in network.items()}
    return _weighted_excess(blocks, **weights) if kind in _EXCESSES else _small_net(blocks, **weights)


def _weighted_excess(blocks: list[Array], channel: Array, kind: Array, affine: Array) -> Array:
    """Returns the log of a positively weighted sum of excesses."""
    weights = jnp.exp(channel + _PACE * kind)
    usual = _USUAL + _USUAL_PER_WEIGHT * weights.size
    total = sum(block @ row for block, row in zip(blocks, weights / weights.mean(), strict=True))
    slope, offset = _PACE * affine
    return (_SLOPE * jnp.exp(slope) * jnp.log(_LEAST + total / usual) + _OFFSET_GAIN * offset)[:, None]


def _small_net(
    blocks: list[Array],
    input: Array,
    linear: Array,
    biases: Array,
    output: Array,
    offset: Array,
    convs: Array | tuple = (),
) -> Array:
    """Returns the sum of a linear path and a hidden layer with centred residual convolutions."""
    (replicas, width), (batch, steps, _) = output.shape, blocks[0].shape
    both = jnp.concatenate(blocks, -1) @ jnp.concatenate([input, linear], axis=-1)
    hidden = both[..., :-replicas].reshape(batch, steps, replicas, width).transpose(2, 0, 1, 3)
    hidden = jax.nn.leaky_relu(hidden + biases[0][:, None, None], _LEAK)
    for layer, kernel in enumerate(convs, 1):
        taps = kernel.shape[1] // width
        padded = jnp.pad(hidden, ((0, 0), (0, 0), ((taps - 1) // 2, taps // 2), (0, 0)))
        around = jnp.concatenate([padded[:, :, tap : tap + steps] for tap in range(taps)], axis=-1)
        hidden += jax.nn.relu(jnp.einsum("rbsi,rio->rbso", around, kernel) + biases[layer][:, None, None])
    last = jnp.stack([one @ row for one, row in zip(hidden, output, strict=True)]) + offset[:, None, None]
    return last.swapaxes(0, 1) + both[..., -replicas:].swapaxes(1, 2)
