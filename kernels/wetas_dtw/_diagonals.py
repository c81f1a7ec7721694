"""The recursions' step from one anti-diagonal to the next, and the layout that `scan` and `pallas` share.

Arrays are [diagonal, lane, batch]. A lane is a position along the shorter side of the N x M cost matrix, so the layout
has under 2 N M cells. R is the soft minimum of the costs of all paths into a cell. A move's share is the probability
that a path into the cell arrives by that move. The forward pass keeps the shares, so the backward pass only multiplies.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wetas_dtw._region import Region
from wetas_dtw._softmin import forbidden, softmin

if TYPE_CHECKING:
    from jaxtyping import Float

Diagonal = Array  # [lanes, batch]


class Grid(NamedTuple):
    """The size of the cost matrix and the moves through it, which are fixed at compile time."""

    rows: int
    columns: int
    moves: str

    @property
    def flipped(self) -> bool:
        """Whether lanes are columns."""
        return self.rows > self.columns

    @property
    def lanes(self) -> int:
        return min(self.rows, self.columns)

    @property
    def diagonals(self) -> int:
        return self.rows + self.columns - 1

    def cells(self, k: Array) -> tuple[Array, Array]:
        """Returns the rows and columns of the cells of diagonal k. Some of them lie outside the matrix."""
        lane = jnp.arange(self.lanes, dtype=jnp.int32)
        return (k - lane, lane) if self.flipped else (lane, k - lane)

    def is_end(self, k: Array, region: Region) -> Array:
        row, column = self.cells(k)
        return (row[:, None] == region.rows[None] - 1) & (column[:, None] == region.columns[None] - 1)

    def join(self, diagonal: Diagonal, along: Diagonal, across: Diagonal, gamma: Array) -> tuple[Diagonal, tuple]:
        """Returns the soft minimum of each cell's predecessors, and the shares of the moves.

        `along` is the previous diagonal, and `across` is that diagonal moved down a lane. The first share is the
        diagonal move's. Standard moves have a second, which is the left move's part of what remains.
        """
        left, up = (across, along) if self.flipped else (along, across)
        sideways, shares = left, list[Array]()
        if self.moves == "standard":
            sideways, *shares = softmin(left, up, gamma)
        before, share = softmin(diagonal, sideways, gamma)
        return before, (share, *shares)

    def split(self, here: Diagonal, shares: Sequence[Diagonal]) -> tuple[Diagonal, Diagonal, Diagonal]:
        """Divides each cell's probability among its predecessors, in the order of the arguments of `join`."""
        sideways = here * (1 - shares[0])
        left, up = (
            (sideways * shares[1], sideways * (1 - shares[1])) if shares[1:] else (sideways, jnp.zeros_like(here))
        )
        return here * shares[0], *((up, left) if self.flipped else (left, up))


def filled(lanes: int, batch: int, value: float, like: Array) -> Diagonal:
    """Returns a diagonal filled with `value`.

    It has the type of the scalar `like`, which under `shard_map` includes the mesh axes over which it varies.
    """
    return jnp.broadcast_to(jnp.full_like(like, value), (lanes, batch))


def shift(values: Diagonal, by: int, fill: float) -> Diagonal:
    """Moves the values down by this many lanes, or up if that is negative."""
    return lax.pad(values, jnp.asarray(fill, values.dtype), [(by, -by, 0), (0, 0, 0)])


def to_diagonals(cost: Array, grid: Grid) -> Float[Array, "diagonals lanes batch"]:
    """Rearranges a cost of [batch, rows, columns] by anti-diagonal. Cells outside the matrix are forbidden."""
    by_lane = cost.transpose((2, 1, 0) if grid.flipped else (1, 2, 0))
    lanes, _, batch = by_lane.shape
    # Reading rows of n + 1 elements as rows of n moves each one a place further right.
    padded = jnp.pad(by_lane, ((0, 0), (0, lanes), (0, 0)), constant_values=forbidden(cost))
    flat = padded.reshape(lanes * (grid.diagonals + 1), batch)[: lanes * grid.diagonals]
    return flat.reshape(lanes, grid.diagonals, batch).swapaxes(0, 1)
