"""Back end `prefix`: the paper's two moves as associative scans, for accelerators.

Within a row, R[t] = softmin(R[t-1] + c[t], above[t-1] + c[t]) is affine in the log semiring, and the
backward recursion is affine in the ordinary one. Each row is therefore a parallel prefix sum.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from wetas_dtw._region import Region
from wetas_dtw._softmin import bounded, finish, forbidden, softmin

if TYPE_CHECKING:
    from jaxtyping import Float

Pair = tuple[Array, Array]


def dependent_steps(rows: int, columns: int) -> int:
    """Counts the steps of a value and its gradient. Each row's associative scan goes up a tree and down again."""
    return 2 * rows * max(1, 2 * math.ceil(math.log2(columns)))


def value(cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str) -> Array:
    return finish(_forward(cost, gamma, region, keep=False)[0])[0]


def value_and_alignment(
    cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str
) -> tuple[Float[Array, " batch"], Float[Array, "batch rows columns"]]:
    total, shares = _forward(cost, gamma, region, keep=True)
    result, seed = finish(total)

    def _compose(first: Pair, second: Pair) -> Pair:
        return first[0] * second[0], first[1] * second[0] + second[1]

    def _step(from_below: Array, inputs: tuple) -> Pair:
        i, share = inputs
        arriving = jnp.where(_is_end(i, cost.shape, region), seed[:, None], from_below)
        _, row = lax.associative_scan(_compose, (_shift(1 - share, -1, 0), arriving), reverse=True, axis=1)
        return _shift(row * share, -1, 0), row

    steps = jnp.arange(cost.shape[1], dtype=jnp.int32)
    _, rows = lax.scan(_step, jnp.zeros_like(cost[:, 0]), (steps, shares), reverse=True)
    alignment = rows.swapaxes(0, 1)
    return result, alignment if region is None else jnp.where(region.mask(), alignment, 0)


def _forward(cost: Array, gamma: Array, region: Region | None, *, keep: bool) -> tuple[Array, Array | None]:
    """Returns R at the last cell and, if `keep`, each cell's share of the diagonal move as [rows, batch, columns]."""
    column = jnp.arange(cost.shape[2], dtype=jnp.int32)[None]
    bounds = None if region is None else (region.start, region.stop)

    def _compose(first: Pair, second: Pair) -> Pair:
        return first[0] + second[0], softmin(first[1] + second[0], second[1], gamma)[0]

    def _step(carry: Pair, i: Array) -> tuple[Pair, Array | None]:
        diagonal, total = carry
        costs = cost[:, i]
        if bounds is not None:
            inside = (bounds[0][:, i, None] <= column) & (column < bounds[1][:, i, None])
            costs = jnp.where(inside, costs, jnp.inf)
        costs = bounded(costs)
        _, row = lax.associative_scan(_compose, (costs, diagonal + costs), axis=1)
        left = _shift(row, 1, forbidden(cost))
        total += jnp.where(_is_end(i, cost.shape, region), row, 0).sum(1)
        return (left, total), softmin(diagonal, left, gamma)[1] if keep else None

    entry = jnp.full_like(cost[:, 0], forbidden(cost)).at[:, 0].set(0)
    steps = jnp.arange(cost.shape[1], dtype=jnp.int32)
    (_, total), shares = lax.scan(_step, (entry, jnp.zeros_like(entry[:, 0])), steps)
    return total, shares


def _is_end(i: Array, shape: tuple[int, ...], region: Region | None) -> Array:
    rows, columns = shape[1:] if region is None else (region.rows[:, None], region.columns[:, None])
    return (i == rows - 1) & (jnp.arange(shape[2], dtype=jnp.int32)[None] == columns - 1)


def _shift(values: Array, by: int, fill: float) -> Array:
    return lax.pad(values, jnp.asarray(fill, values.dtype), [(0, 0, 0), (by, -by, 0)])
