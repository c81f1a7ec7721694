"""Back end `scan` for a narrow band: each step holds only the part of an anti-diagonal that crosses the band.

Lane l of diagonal k is row `region.first_row(k) + l`. From one diagonal to the next, that window stays or moves down a
row. The costs are read, and the gradients added up, a diagonal at a time, so no array is larger than the band.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wetas_dtw._derivatives import Inputs
from wetas_dtw._diagonals import Diagonal, Grid, filled, shift
from wetas_dtw._region import Region
from wetas_dtw._softmin import bounded, finish, forbidden

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class _Window(NamedTuple):
    """The lanes' cells on one diagonal. `row` and `column` are valid indices into the inputs even outside the band."""

    row: Int[Array, "lanes batch"]
    column: Int[Array, "lanes batch"]
    inside: Bool[Array, "lanes batch"]
    is_end: Bool[Array, "lanes batch"]
    has_moved: Bool[Array, "1 batch"]


def value(inputs: Inputs, gamma: Array, region: Region, moves: str) -> Float[Array, " batch"]:
    """Returns each example's value. `inputs` is a cost matrix, or two series whose cost is the squared distance."""
    return _Sweep(inputs, gamma, region, moves).forward(keep=False)[0][0]


def value_and_gradients(inputs: Inputs, gamma: Array, region: Region, moves: str) -> tuple[Array, Inputs]:
    sweep = _Sweep(inputs, gamma, region, moves)
    (result, seed), shares = sweep.forward(keep=True)
    return result, sweep.backward(seed, shares)


class _Sweep:
    def __init__(self, inputs: Inputs, gamma: Array, region: Region, moves: str) -> None:
        assert region.lanes is not None
        self.inputs, self.gamma, self.region = inputs, gamma, region
        self.grid, self.start, self.stop = Grid(region.lanes, region.lanes, moves), region.start, region.stop
        self.steps = jnp.arange(sum(region.shape) - 1, dtype=jnp.int32)

    def forward(self, *, keep: bool) -> tuple[tuple[Array, Array], tuple]:
        """Returns the value with the backward pass's seed and, if `keep`, the shares of the moves on each diagonal."""
        nothing = forbidden(self.gamma)

        def _step(carry: tuple, k: Array) -> tuple[tuple, tuple]:
            (last, last_up, ends), window = carry, self._window(k)
            left, diagonal = (jnp.where(window.has_moved, shift(one, -1, nothing), one) for one in (last, last_up))
            up = jnp.where(window.has_moved, last, shift(last, 1, nothing))
            before, shares = self.grid.join(jnp.where(k == 0, 0, diagonal), left, up, self.gamma)
            current = bounded(jnp.where(window.inside, self._costs(window), jnp.inf)) + before
            return (current, up, jnp.where(window.is_end, current, ends)), shares if keep else ()

        empty, zeros = (filled(self.grid.lanes, len(self.start), fill, self.gamma) for fill in (nothing, 0))
        (*_, ends), shares = lax.scan(_step, (empty, empty, zeros), self.steps)
        return finish(ends.sum(0)), shares

    def backward(self, seed: Array, shares: tuple) -> Inputs:
        def _step(carry: tuple, step: tuple) -> tuple[tuple, None]:
            (here, delayed, gradients), window = carry, self._window(step[0])
            here = jnp.where(window.is_end, seed[None], here)
            diagonal, left, up = self.grid.split(here, step[1])
            diagonal, left = (jnp.where(window.has_moved, shift(one, 1, 0), one) for one in (diagonal, left))
            up = jnp.where(window.has_moved, up + delayed, shift(up + delayed, -1, 0))
            return (left + up, diagonal, self._add(gradients, window, here)), None

        zeros = filled(self.grid.lanes, len(self.start), 0, self.gamma)
        start = zeros, zeros, tuple(map(jnp.zeros_like, self.inputs))
        return lax.scan(_step, start, (self.steps, shares), reverse=True)[0][2]

    def _window(self, k: Array) -> _Window:
        region, first = self.region, self.region.first_row(k)[None]
        row = first + jnp.arange(self.grid.lanes, dtype=jnp.int32)[:, None]
        column, near_row = k - row, jnp.clip(row, 0, region.shape[0] - 1)
        start, stop = _take(self.start, near_row), _take(self.stop, near_row)
        width = self.inputs[0].shape[2] if region.packed else region.shape[1]
        return _Window(
            row=near_row,
            column=jnp.clip(column - start if region.packed else column, 0, width - 1),
            inside=(row == near_row) & (start <= column) & (column < stop),
            is_end=(row == region.rows[None] - 1) & (column == region.columns[None] - 1),
            has_moved=first > region.first_row(k - 1)[None],
        )

    def _costs(self, window: _Window) -> Diagonal:
        if len(self.inputs) == 1:
            return _take(self.inputs[0], window.row, window.column)
        return (self._differences(window) ** 2).sum(-1)

    def _differences(self, window: _Window) -> Float[Array, "lanes batch features"]:
        return _take(self.inputs[0], window.row) - _take(self.inputs[1], window.column)

    def _add(self, gradients: Inputs, window: _Window, probability: Diagonal) -> Inputs:
        if len(gradients) == 1:
            return (_add_at(gradients[0], jnp.where(window.inside, probability, 0), window.row, window.column),)
        pull = jnp.where(window.inside[..., None], 2 * probability[..., None] * self._differences(window), 0)
        return _add_at(gradients[0], pull, window.row), _add_at(gradients[1], -pull, window.column)


def _take(array: Array, *indices: Int[Array, "lanes batch"]) -> Array:
    return jax.vmap(lambda one, at: one.at[at].get(mode="promise_in_bounds"), (0, 1), 1)(array, indices)


def _add_at(array: Array, values: Array, *indices: Int[Array, "lanes batch"]) -> Array:
    return jax.vmap(lambda one, at, new: one.at[at].add(new, mode="promise_in_bounds"), (0, 1, 1))(
        array, indices, values
    )
