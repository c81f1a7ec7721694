"""The features that this design's networks read, computed from a batch."""

import itertools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wetas_jax.stored.compact.ranges import Ranges, Reference

_MEANS_PER_STEP = 4  # This many means within a step preserve the shape of the signal.
_VALUE_GAIN = 2  # Brings usual values near 1.
_SLOPE_GAIN = 2  # Brings usual slopes near 1.
_STEEPEST = 2  # Slopes are clipped to this size. Larger jumps show in the excess instead.
_EXCESS_GAIN = 1.2  # The excess begins to rise a little before the end of the normal range.
_LARGEST_SQUARE = 1e8  # The square of this value still fits in float32.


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
