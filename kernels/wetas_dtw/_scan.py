"""Back end `scan`: both recursions as `lax.scan` over anti-diagonals. It is the reference for the other back ends."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wetas_dtw._diagonals import Diagonal, Grid, filled, shift, to_diagonals
from wetas_dtw._region import Region
from wetas_dtw._softmin import bounded, finish, forbidden

if TYPE_CHECKING:
    from jaxtyping import Float


class _Front(NamedTuple):
    """The state that the forward pass carries. It is kept small, since each array adds two XLA kernels to a step."""

    last: Diagonal  # R on the previous diagonal.
    diagonal: Diagonal  # R on the diagonal before that, moved down a lane.
    ends: Diagonal | None  # R at each example's last cell. None if there is no region.


def dependent_steps(rows: int, columns: int) -> int:
    """Counts the steps of a value and its gradient: one for each anti-diagonal in each direction."""
    return 2 * (rows + columns - 1)


def value(cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str) -> Array:
    return lazy_value(lambda row, column: cost[:, row, column], cost.shape, gamma, region, moves)


def lazy_value(
    cost_at: Callable[[Array, Array], Float[Array, "batch lanes"]],
    shape: tuple[int, ...],
    gamma: Array,
    region: Region | None,
    moves: str,
) -> Float[Array, " batch"]:
    """Returns the value without a cost matrix. `cost_at(rows, columns)` gives the costs of one diagonal at a time."""
    grid = Grid(shape[1], shape[2], moves)
    bounds = None if region is None else (region.start, region.stop)

    def _step(front: _Front, k: Array) -> tuple[_Front, None]:
        row, column = grid.cells(k)
        near_row, near_column = jnp.clip(row, 0, grid.rows - 1), jnp.clip(column, 0, grid.columns - 1)
        inside = ((row == near_row) & (column == near_column))[None]
        if bounds is not None:
            inside &= (bounds[0][:, near_row] <= column[None]) & (column[None] < bounds[1][:, near_row])
        cost = bounded(jnp.where(inside, cost_at(near_row, near_column), jnp.inf)).T
        return _advance(grid, front, k, cost, gamma, region)[0], None

    front, _ = lax.scan(_step, _start(grid, shape[0], gamma, region), jnp.arange(grid.diagonals, dtype=jnp.int32))
    return _result(front)[0]


def value_and_alignment(
    cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str
) -> tuple[Float[Array, " batch"], Float[Array, "batch rows columns"]]:
    grid = Grid(cost.shape[1], cost.shape[2], moves)
    steps = jnp.arange(grid.diagonals, dtype=jnp.int32)
    if region is not None:
        cost = jnp.where(region.mask(), cost, jnp.inf)

    def _forward(front: _Front, inputs: tuple[Array, Array]) -> tuple[_Front, tuple]:
        return _advance(grid, front, inputs[0], bounded(inputs[1]), gamma, region)

    front, shares = lax.scan(_forward, _start(grid, len(cost), gamma, region), (steps, to_diagonals(cost, grid)))
    result, seed = _result(front)

    def _backward(carry: tuple[Array, Array], inputs: tuple[Array, tuple]) -> tuple[tuple, Array]:
        (here, delayed), (k, share) = carry, inputs
        if region is not None:
            here = jnp.where(grid.is_end(k, region), seed[None], here)
        diagonal, along, across = grid.split(here, share)
        return (along + shift(across + delayed, -1, 0), diagonal), here

    zeros = jnp.zeros_like(front.last)
    arriving = zeros.at[-1].set(seed) if region is None else zeros
    _, diagonals = lax.scan(_backward, (arriving, zeros), (steps, shares), reverse=True)
    alignment = _from_diagonals(diagonals, grid)
    return result, alignment if region is None else jnp.where(region.mask(), alignment, 0)


def _start(grid: Grid, batch: int, gamma: Array, region: Region | None) -> _Front:
    empty = filled(grid.lanes, batch, forbidden(gamma), gamma)
    return _Front(empty, empty.at[0].set(0), None if region is None else jnp.zeros_like(empty))


def _result(front: _Front) -> tuple[Array, Array]:
    return finish(front.last[-1] if front.ends is None else front.ends.sum(0))


def _advance(
    grid: Grid, front: _Front, k: Array, cost: Diagonal, gamma: Array, region: Region | None
) -> tuple[_Front, tuple[Diagonal, ...]]:
    """Returns the state at diagonal k, and the shares of the moves into its cells."""
    across = shift(front.last, 1, forbidden(cost))
    before, shares = grid.join(front.diagonal, front.last, across, gamma)
    current = cost + before
    ends = None if region is None or front.ends is None else jnp.where(grid.is_end(k, region), current, front.ends)
    return _Front(current, across, ends), shares


def _from_diagonals(diagonals: Array, grid: Grid) -> Float[Array, "batch rows columns"]:
    row, column = jnp.arange(grid.rows)[:, None], jnp.arange(grid.columns)[None]
    return diagonals.at[row + column, column if grid.flipped else row].get(mode="promise_in_bounds").transpose(2, 0, 1)
