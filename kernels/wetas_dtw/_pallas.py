"""Back end `pallas`: a TPU kernel for each direction, with the batch on the vector lanes. Elsewhere it is emulated."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from wetas_dtw import _scan, _sharding
from wetas_dtw._diagonals import Grid, to_diagonals
from wetas_dtw._region import Region
from wetas_dtw._softmin import bounded, finish, forbidden

if TYPE_CHECKING:
    from jaxtyping import Float

_WIDTH = 128  # The number of examples that one TPU vector holds.
_AFFORDABLE = 1 << 26  # Padding a batch to `_WIDTH` examples is acceptable up to this many cells in all.


def problem() -> str | None:
    """Returns why the kernel would only be emulated, or None on a TPU."""
    return None if jax.default_backend() == "tpu" else "JAX finds no TPU"


def dependent_steps(rows: int, columns: int) -> int:
    """The forward recursion is one call, and the backward recursion another."""
    return 2


def is_wasteful(batch: int, rows: int, columns: int) -> bool:
    """Whether padding the batch to a full vector would more than quadruple its memory, and exceed `_AFFORDABLE`."""
    return 4 * batch < _WIDTH and _WIDTH * rows * columns > _AFFORDABLE


def value(cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str) -> Array:
    return _on_platform(_scan.value, False, cost, gamma, region, moves)


def value_and_alignment(
    cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str
) -> tuple[Float[Array, " batch"], Float[Array, "batch rows columns"]]:
    return _on_platform(_scan.value_and_alignment, True, cost, gamma, region, moves)


def _on_platform(scan: Callable, aligned: bool, cost: Array, gamma: Array, region: Region | None, moves: str) -> Any:
    if cost.dtype != jnp.float32 or not len(cost):  # A TPU has no float64.
        return scan(cost, gamma, region, moves)

    def _kernel(inputs: tuple[Array], gamma: Array, region: Region | None) -> Any:
        solve, width = functools.partial(_solve, *inputs, gamma, region, moves, aligned), min(len(gamma), _WIDTH)
        return lax.platform_dependent(
            tpu=lambda: solve(_WIDTH, emulated=False), default=lambda: solve(width, emulated=True)
        )

    return _sharding.per_example(_kernel, [cost], gamma, region)


def _solve(
    cost: Array, gamma: Array, region: Region | None, moves: str, aligned: bool, width: int, *, emulated: bool
) -> Any:
    from wetas_dtw._pallas_sweep import Sweep  # Pallas is slow to import.

    (batch, rows, columns), grid = cost.shape, Grid(cost.shape[1], cost.shape[2], moves)
    sweep = Sweep.covering(grid, batch, width, emulated)
    if region is not None:
        cost = jnp.where(region.mask(), cost, jnp.inf)
    last = (rows - 1, columns - 1) if region is None else (region.rows - 1, region.columns - 1)
    row, column = (jnp.broadcast_to(jnp.asarray(one, jnp.int32), (1, batch)) for one in last)
    lane = jnp.arange(grid.lanes, dtype=jnp.int32)[:, None]
    ends = sweep.padded(jnp.where(lane == (column if grid.flipped else row), row + column, -1), -1)

    diagonals = sweep.padded(to_diagonals(bounded(cost), grid), forbidden(cost))
    gammas = sweep.padded(jnp.broadcast_to(gamma, (batch,)), 1)
    totals, *shares = sweep.forward(diagonals, ends, gammas[None], keep=aligned)
    result, seed = finish(totals.sum(0))
    if not aligned:
        return result[:batch]
    alignment = _from_diagonals(sweep.backward(shares, ends, seed)[: grid.diagonals, : grid.lanes, :batch], grid)
    return result[:batch], alignment if region is None else jnp.where(region.mask(), alignment, 0)


def _from_diagonals(diagonals: Array, grid: Grid) -> Float[Array, "batch rows columns"]:
    """Undoes `to_diagonals` by reshaping, since a TPU gathers slowly."""
    count, lanes, batch = diagonals.shape
    flat = jnp.pad(diagonals.swapaxes(0, 1).reshape(lanes * count, batch), ((0, lanes), (0, 0)))
    by_lane = flat.reshape(lanes, count + 1, batch)[:, : count + 1 - lanes]
    return by_lane.transpose((2, 1, 0) if grid.flipped else (2, 0, 1))
