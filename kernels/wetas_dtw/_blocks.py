"""Solves all pairs of two collections a block at a time, on any back end."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wetas_dtw import _memory, _series
from wetas_dtw._arguments import Options, Sizes
from wetas_dtw._series import CostFunction

if TYPE_CHECKING:
    from jaxtyping import Float, Int

# The most pairs in a block on a CPU. With more, the blocks on the diagonal of a symmetric result would repeat much
# work. An accelerator loses more by being idle, so there the limit grows with its memory.
BLOCK_PAIRS = 1024
# A gradient keeps about this many numbers for each value of a series and, except on `native`, for each cell.
_NUMBERS_KEPT = 12


class Side(NamedTuple):
    """One of the two collections that are compared. `lengths` is None if no series is padded."""

    series: Float[Array, "count time features"]
    lengths: Int[Array, " count"] | None


class Blocks(NamedTuple):
    """A solver for all pairs that works in blocks, so that its memory is bounded.

    The backward pass solves each block again instead of storing it. If `symmetric`, only the blocks on and above the
    diagonal are solved.
    """

    options: Options
    cost_fn: CostFunction | None
    symmetric: bool

    def cross(self, x: Side, y: Side, gamma: Array, band: Array | None) -> Float[Array, "x_count y_count"]:
        """Returns the distance from each series of x to each series of y."""
        x_count, y_count, pairs = len(x.series), len(y.series), self.pairs(x, y)
        height = _block_size(x_count, max(math.isqrt(pairs), 0 if self.symmetric else pairs // y_count))
        width = height if self.symmetric else _block_size(y_count, pairs // height)
        x, y = _deal(x, height), _deal(y, width)
        wanted = np.ones((x.series.shape[1], y.series.shape[1]), bool)
        wanted = np.triu(wanted) if self.symmetric else wanted

        @jax.checkpoint
        def _block(at: tuple[Array, Array]) -> Float[Array, "height width"]:
            first = jax.tree.map(lambda array: array[:, at[0]][:, None], x)
            return self._distance(first, jax.tree.map(lambda array: array[:, at[1]][None], y), gamma, band)

        blocks = lax.map(_block, tuple(index.astype(np.int32) for index in np.nonzero(wanted)))
        blocks = _mirrored(blocks, wanted) if self.symmetric else blocks.reshape(*wanted.shape, height, width)
        return blocks.transpose(2, 0, 3, 1).reshape(height * len(wanted), -1)[:x_count, :y_count]

    def own(self, side: Side, gamma: Array, band: Array | None) -> Float[Array, " count"]:
        """Returns the distance from each series to itself."""
        count = len(side.series)
        blocks = jax.tree.map(
            lambda array: array.swapaxes(0, 1), _deal(side, _block_size(count, self.pairs(side, side)))
        )
        values = lax.map(jax.checkpoint(lambda block: self._distance(block, block, gamma, band)), blocks)
        return values.T.reshape(-1)[:count]

    def _distance(self, x: Side, y: Side, gamma: Array, band: Array | None) -> Array:
        traced, sizes = gamma if self.options.gamma is None else None, Sizes(x.lengths, y.lengths, band)
        return _series.between(x.series, y.series, traced, sizes, self.options, self.cost_fn)

    def pairs(self, x: Side, y: Side) -> int:
        """Returns how many pairs fit in one block."""
        (_, rows, features), columns = x.series.shape, y.series.shape[1]
        numbers = _NUMBERS_KEPT * (rows + columns) * features
        if self.cost_fn is not None or self.options.backend != "native":
            numbers += rows * columns * (_NUMBERS_KEPT + (features if self.cost_fn else 0))
        room = _memory.HOST_BYTES if self.options.backend == "native" else _memory.device_bytes()
        return min(max(room // (numbers * x.series.dtype.itemsize), 1), BLOCK_PAIRS * room // _memory.HOST_BYTES)


def _block_size(count: int, most: int) -> int:
    """Returns the size of equal blocks that hold `count` series, with at most `most` in each.

    Where possible it is a multiple of 8, which divides well among vector lanes and among devices.
    """
    if count <= most:
        return count
    unit = 8 if most >= 8 else 1
    blocks = -(-count // (most // unit * unit))
    return -(-count // (blocks * unit)) * unit


def _deal(side: Side, size: int) -> Side:
    """Reshapes a collection to [size, blocks, ...], and repeats its first series to fill the last places.

    Neighbouring series go to different blocks, so each block of a sharded collection has series from every device.
    """

    def _one(array: Array) -> Array:
        if len(array) % size:
            array = jnp.concatenate([array, array[: -len(array) % size]])
        return array.reshape(size, -1, *array.shape[1:])

    return jax.tree.map(_one, side)


def _mirrored(blocks: Float[Array, "solved size size"], solved: np.ndarray) -> Float[Array, "count count size size"]:
    """Returns all blocks of a symmetric result, given those on and above its diagonal."""
    # The blocks below the diagonal hold placeholders here. The last line replaces them.
    square = blocks[np.cumsum(solved).reshape(solved.shape) - 1]
    above, on = np.triu(solved, 1)[..., None, None], np.eye(len(solved), dtype=bool)[..., None, None]
    return jnp.where(
        above | (on & jnp.tri(blocks.shape[1], dtype=bool)[None, None]), square, square.transpose(1, 0, 3, 2)
    )
