"""The forward and the backward Pallas kernel, on arrays of [diagonal, lane, batch].

The arrays are cut into blocks. A block covers a chunk of diagonals, a strip of lanes, and a vector of examples. Within
each chunk the strips run one after another. VMEM, the TPU's fast memory, holds the last two diagonals of every strip,
and the border: what each diagonal of the chunk hands to the next strip.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.experimental.pallas import tpu as pltpu

from wetas_dtw import _sharding
from wetas_dtw._diagonals import Diagonal, Grid
from wetas_dtw._softmin import forbidden

_SUBLANES = 8
# With this many diagonals and lanes a block has 512 KiB, and at most seven blocks are in VMEM.
_CHUNK = 32
_STRIP = 32


class Sweep(NamedTuple):
    """The division of a batch into blocks, with the two kernels that run over them."""

    grid: Grid
    block: tuple[int, int, int]
    counts: tuple[int, int, int]  # The number of blocks along each axis.
    emulated: bool

    @classmethod
    def covering(cls, grid: Grid, batch: int, width: int, emulated: bool) -> Self:
        chunk, strip = min(_CHUNK, grid.diagonals), min(_STRIP, -(-grid.lanes // _SUBLANES) * _SUBLANES)
        counts = -(-grid.diagonals // chunk), -(-grid.lanes // strip), -(-batch // width)
        return cls(grid, (chunk, strip, width), counts, emulated)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size * count for size, count in zip(self.block, self.counts, strict=True))

    def padded(self, array: Array, fill: float) -> Array:
        widths = [(0, wanted - size) for wanted, size in zip(self.shape[-array.ndim :], array.shape, strict=True)]
        return jnp.pad(array, widths, constant_values=jnp.asarray(fill, array.dtype))

    def forward(self, cost: Array, ends: Array, gamma: Array, *, keep: bool) -> Sequence[Array]:
        """Runs the forward recursion, and returns the totals and, if `keep`, the shares of the moves.

        The totals are [strip, batch], and their sum over the first axis is R at each example's last cell. `ends` is
        [lane, batch]: the diagonal on which a lane holds an example's last cell, or -1.
        """
        kept = keep * (1 + (self.grid.moves == "standard"))
        outputs = [(self.block[1], self.shape[2]), *[self.shape] * kept]
        return self._call(self._forward, False, ends, gamma, [cost], outputs)

    def backward(self, shares: Sequence[Array], ends: Array, seed: Array) -> Array:
        return self._call(self._backward, True, ends, seed[None], shares, [self.shape])[0]

    def _forward(self, ends: Any, gamma: Any, cost: Any, totals: Any, *refs: Any) -> None:
        (*shares, state, border), (chunk, strip) = refs, self._place(reverse=False)
        empty = jnp.full(self.block[1:], forbidden(totals), jnp.float32)

        @pl.when((chunk == 0) & (strip == 0))
        def _clear() -> None:
            totals[...] = jnp.zeros_like(empty)

        @pl.when(chunk == 0)
        def _enter() -> None:
            state[strip, 0], state[strip, 1] = empty, jnp.where(self._lane() + strip == 0, jnp.float32(0), empty)

        def _step(k: Array, carry: tuple) -> tuple:
            last, diagonal, total = carry
            across = self._shift(last, border, k, reverse=False)
            before, found = self.grid.join(diagonal, last, across, smoothing)
            for ref, share in zip(shares, found, strict=False):
                ref[k] = share
            current = cost[k] + before
            return current, across, jnp.where(end == k, current, total)

        smoothing, end = gamma[...], ends[...] - chunk * self.block[0]
        self._open_border(border, empty)
        state[strip, 0], state[strip, 1], totals[...] = self._loop(
            _step, (state[strip, 0], state[strip, 1], totals[...])
        )

    def _backward(self, ends: Any, seeds: Any, *refs: Any) -> None:
        (*shares, alignment, state, border), (chunk, strip) = refs, self._place(reverse=True)
        zeros = jnp.zeros(self.block[1:], jnp.float32)

        @pl.when(pl.program_id(1) == 0)
        def _enter() -> None:
            state[strip, 0], state[strip, 1] = zeros, zeros

        def _step(count: Array, carry: tuple) -> tuple:
            (here, delayed), k = carry, self.block[0] - 1 - count
            alignment[k] = here = jnp.where(end == k, seed, here)
            diagonal, along, across = self.grid.split(here, [ref[k] for ref in shares])
            return along + self._shift(across + delayed, border, k, reverse=True), diagonal

        seed, end = seeds[...], ends[...] - chunk * self.block[0]
        self._open_border(border, zeros)
        state[strip, 0], state[strip, 1] = self._loop(_step, (state[strip, 0], state[strip, 1]))

    def _open_border(self, border: Any, fill: Diagonal) -> None:
        @pl.when(pl.program_id(2) == 0)
        def _fill() -> None:
            border[...] = jnp.broadcast_to(fill, self.block)

    def _shift(self, values: Diagonal, border: Any, k: Array, *, reverse: bool) -> Diagonal:
        """Moves the values by one lane. The freed lane gets the value that the previous strip pushed out."""
        edge = self.block[1] - 1 if reverse else 0
        rotated, arriving = pltpu.roll(values, edge or 1, 0), border[k]
        border[k] = rotated
        return jnp.where(self._lane() == edge, arriving, rotated)

    def _lane(self) -> Array:
        return lax.broadcasted_iota(jnp.int32, self.block[1:], 0)

    def _loop(self, step: Callable, carry: tuple) -> tuple:
        return lax.fori_loop(np.int32(0), np.int32(self.block[0]), step, carry)

    def _place(self, *, reverse: bool) -> tuple[Array, Array]:
        return self._ordered(pl.program_id(1), pl.program_id(2), reverse)

    def _ordered(self, chunk: Array, strip: Array, reverse: bool) -> tuple[Array, Array]:
        return (self.counts[0] - 1 - chunk, self.counts[1] - 1 - strip) if reverse else (chunk, strip)

    def _call(
        self, kernel: Callable, reverse: bool, ends: Array, each: Array, inputs: Sequence[Array], outputs: list[tuple]
    ) -> Sequence[Array]:
        """Runs a kernel over all blocks. `each` holds one number for each example: its gamma, or its seed."""

        def _index(rank: int, vector: Array, chunk: Array, strip: Array) -> tuple:
            return (*self._ordered(chunk, strip, reverse), vector)[-rank:]

        cells, lanes = (pl.BlockSpec(self.block[-rank:], functools.partial(_index, rank)) for rank in (3, 2))
        examples = pl.BlockSpec(self.block[1:], lambda vector, chunk, strip: (np.int32(0), vector))
        scratch = (self.counts[1], 2, *self.block[1:]), self.block
        unmarked = jax.sharding.ManualAxisType()  # `_sharding.partitioned` marks where the results vary.
        operands = ends, jnp.broadcast_to(each, (self.block[1], self.shape[2])), *inputs
        with jax.enable_x64(False):
            return pl.pallas_call(
                kernel,
                out_shape=[jax.ShapeDtypeStruct(shape, jnp.float32, manual_axis_type=unmarked) for shape in outputs],
                grid=(self.counts[2], *self.counts[:2]),
                in_specs=[lanes, examples, *[cells] * len(inputs)],
                out_specs=[cells if len(shape) == 3 else examples for shape in outputs],
                scratch_shapes=[pltpu.VMEM(shape, jnp.float32) for shape in scratch],
                compiler_params=pltpu.CompilerParams(dimension_semantics=("parallel", "arbitrary", "arbitrary")),
                interpret=self.emulated,
                name="wetas_dtw_backward" if reverse else "wetas_dtw_forward",
            )(*(_sharding.unmarked(operands) if self.emulated else operands))
