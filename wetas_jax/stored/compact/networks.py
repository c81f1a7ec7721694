"""This design's networks, as functions of their stored weights, and the fixed features that they read."""

import itertools
import math

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.stored.compact.ranges import Ranges, Reference

_MEANS_PER_STEP = 4  # This many means within a step preserve the shape of the signal.
_VALUE_GAIN = 2  # Brings usual values near 1.
_SLOPE_GAIN = 2  # Brings usual slopes near 1.
_STEEPEST = 2  # Slopes are clipped to this size. Larger jumps show in the excess instead.
_EXCESS_GAIN = 1.2  # The excess begins to rise a little before the end of the normal range.
_LARGEST_SQUARE = 1e8  # The square of this value still fits in float32.
_EXCESSES = ("range", "drift")  # The networks on these features only weigh excesses.
_PACE = 3.0  # The shared weights were scaled by this, so that they moved faster in training.
_USUAL = 2  # The sum of excesses at which an untrained logit is about 0.
_USUAL_PER_WEIGHT = 0.05  # That sum grows by this much for each weight, because each one adds noise.
_LEAST = 0.03  # A floor under the sum, so that a point with no excess has a finite logit.
_SLOPE = 2  # The slope of an untrained logit.
_OFFSET_GAIN = 3  # Scales the offset.
_LEAK = 0.1  # The slope of the leaky ReLU.


class Features:
    """All features of a batch. XLA does not compute those that no network uses."""

    def __init__(self, x: Array, reference: Reference) -> None:
        self._values = jnp.where(x < 0, -1, 1) * _rough_log(1 + _VALUE_GAIN * jnp.abs(x))
        inverse = Ranges(*(1 / size[:, None] for size in reference.ranges))
        offset, change = x - reference.baseline[:, None], (x - _delayed(x, 1)) * inverse.step
        self._slopes = jnp.clip(_SLOPE_GAIN * change, -_STEEPEST, _STEEPEST)
        # A jump counts for the point further from the baseline, so the return to normal marks nothing.
        leaves = jnp.abs(offset) >= jnp.abs(_delayed(offset, 1))
        step = _excess(jnp.maximum(jnp.where(leaves, abs(change), 0), _delayed(jnp.where(leaves, 0, abs(change)), -1)))

        def _sides(offset: Array, above: Array, below: Array) -> list[Array]:
            excess = _excess(jnp.maximum(offset * above, -offset * below))
            return [jnp.where(offset > 0, excess, 0), jnp.where(offset > 0, 0, excess), step]

        self._fixed = _sides(x, inverse.above, inverse.below)
        # Taking the smaller of the two excesses ignores both slow drift, which soon returns to the running range, and
        # the end of a long anomaly, which lies within the fixed range.
        running = _sides(offset, inverse.above_baseline, inverse.below_baseline)
        self._drifting = [*map(jnp.minimum, self._fixed[:2], running), step]

    def blocks(self, inputs: str, stride: int) -> list[Float[Array, "batch steps channels"]]:
        if inputs == "magnitude":
            return [_means(jnp.abs(self._values), stride, 0, stride)]
        blocks = [_means(block, stride, 0, stride) for block in (self._drifting if inputs == "drift" else self._fixed)]
        if inputs != "signed":
            return blocks
        parts = min(stride, _MEANS_PER_STEP)
        edges = [stride * part // parts for part in range(parts + 1)]
        shape = [_means(self._values, stride, *span) for span in itertools.pairwise(edges)]
        return [*blocks, _means(self._slopes, stride, 0, stride), *shape]


@jax.custom_jvp
def _rough_log(values: Array) -> Array:
    """Approximates the logarithm: exactly at powers of two, and linearly between them."""
    bits = jax.lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    return (bits - (127 << 23)).astype(jnp.float32) * (math.log(2) / 2**23)


_rough_log.defjvps(lambda tangent, _, values: tangent / values)


def _delayed(values: Array, by: int) -> Array:
    """Shifts the values in time by 1 or -1, and repeats the value at the edge."""
    parts = [values[:, :1], values[:, :-1]] if by == 1 else [values[:, 1:], values[:, -1:]]
    return jnp.concatenate(parts, axis=1)


def _means(values: Array, stride: int, first: int, stop: int) -> Array:
    """Returns the mean of the points [first, stop) of each step."""
    if stride == 1:
        return values
    batch, time, channels = values.shape
    folded = jnp.pad(values, ((0, 0), (0, -time % stride), (0, 0))).reshape(batch, -1, stride, channels)
    return folded[:, :, first:stop].mean(2)


def _excess(ratio: Array) -> Array:
    """Returns about 0 within the normal range, where `ratio` is under 1, and grows logarithmically beyond it."""
    return _rough_log(1 + jnp.minimum((_EXCESS_GAIN * ratio) ** 2, _LARGEST_SQUARE) ** 2)


def weight_names(kind: str, stride: int) -> str:
    """At stride 1 a network has no convolutions, so that it cannot blur a boundary."""
    return "channel kind affine" if kind in _EXCESSES else "input linear biases output offset" + " convs" * (stride > 1)


def logits(kind: str, network: nnx.Dict, blocks: list[Array]) -> Array:
    """Returns logits [batch, replicas, steps]."""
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
