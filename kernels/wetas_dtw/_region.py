"""The cells that a path may use, given each example's lengths and band."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
from jax import Array

if TYPE_CHECKING:
    from jaxtyping import Bool, Int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Region:
    """The cells that each example's paths may use.

    Row i may use the columns from `start[i]` up to `stop[i]`. Rows past the example's length are empty.

    A band holds the cells that the diagonal crosses, widened by `band` points of the longer series. For equal lengths
    that is Sakoe and Chiba's band. It is symmetric in the two series, and always holds a path.
    """

    rows: Int[Array, " batch"]
    columns: Int[Array, " batch"]
    band: Int[Array, " batch"] | None
    # The rows and columns of the whole cost matrix, with its padding.
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})
    # For a band that is known to be narrow, the number of lanes that hold its part of any anti-diagonal. Else None.
    lanes: int | None = dataclasses.field(default=None, metadata={"static": True})
    # Whether the matrix has the frame that frees its ends. _open_ends.py explains it.
    open: bool = dataclasses.field(default=False, metadata={"static": True})
    # Whether each row of the cost holds only its part of the band, from its `start` on.
    packed: bool = dataclasses.field(default=False, metadata={"static": True})

    def clipped(self) -> Self:
        """Returns the region with its lengths and band clipped to the matrix."""
        return dataclasses.replace(
            self,
            rows=jnp.clip(self.rows, 1, self.shape[0]),
            columns=jnp.clip(self.columns, 1, self.shape[1]),
            band=None if self.band is None else jnp.clip(self.band, 0, max(self.shape)),
        )

    @property
    def start(self) -> Int[Array, "batch rows"]:
        i, n, m = self._grid()
        if self.band is None:
            return ((i < n) & (i > 0) & self.open).astype(jnp.int32)
        return jnp.where(i < n, jnp.maximum(_floor_ratio(i, m, -self.band[:, None], jnp.minimum(n, m), n), 0), 0)

    @property
    def stop(self) -> Int[Array, "batch rows"]:
        i, n, m = self._grid()
        if self.band is None:
            return jnp.where(i < n, m - ((i < n - 1) & self.open).astype(jnp.int32), 0)
        return jnp.where(i < n, jnp.minimum(-_floor_ratio(-i - 1, m, -self.band[:, None], jnp.minimum(n, m), n), m), 0)

    def mask(self) -> Bool[Array, "batch rows columns"]:
        column = jnp.arange(self.shape[1], dtype=jnp.int32)[None, None]
        return (self.start[..., None] <= column) & (column < self.stop[..., None])

    def first_row(self, diagonal: Int[Array, ""]) -> Int[Array, " batch"]:
        """Returns the row at which the band begins on an anti-diagonal. It may lie outside the matrix."""
        assert self.band is not None
        n, m = self.rows, self.columns
        return _floor_ratio(diagonal + 1, n, -self.band, jnp.minimum(n, m), n + m)

    def _grid(self) -> tuple[Array, Array, Array]:
        return jnp.arange(self.shape[0], dtype=jnp.int32)[None], self.rows[:, None], self.columns[:, None]


def narrow_lanes(shape: tuple[int, ...], widest: int | None, *, ragged: bool) -> int | None:
    """Returns `Region.lanes` for bands up to `widest`, or None if following the band saves under half of the work."""
    if widest is None:
        return None
    # An anti-diagonal crosses the band of an n x m example in at most 1 + 2 band min(n, m) / (n + m) cells, rounded up.
    # The sweep needs one more lane, for the moment at which the band moves down a row.
    lanes = 2 + (widest if ragged else -(-2 * widest * min(shape) // sum(shape)))
    return lanes if 2 * lanes <= min(shape) else None


def _floor_ratio(a: Array, b: Array, c: Array, d: Array, divisor: Array) -> Array:
    """Returns floor((a b + c d) / divisor), which is exact in int32 even where the products overflow."""
    af, bf, cf, df, divisor_f = (v.astype(jnp.float32) for v in (a, b, c, d, divisor))
    estimate = ((af * bf + cf * df) / divisor_f).astype(jnp.int32)
    # The true remainder is small, so arithmetic modulo 2^32 finds it.
    return estimate + (a * b + c * d - estimate * divisor) // divisor
