"""The cells a path may use, given per-example lengths and a band."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int


class Region(NamedTuple):
    """Row i of an example may use columns [start, stop). Rows past its length are empty."""

    rows: Int[Array, " batch"]
    columns: Int[Array, " batch"]
    start: Int[Array, "batch rows"]
    stop: Int[Array, "batch rows"]

    @property
    def bounds(self) -> Int[Array, "batch rows 2"]:
        return jnp.stack([self.start, self.stop], axis=-1)

    def mask(self, width: int) -> Bool[Array, "batch rows columns"]:
        column = jnp.arange(width, dtype=jnp.int32)[None, None]
        return (self.start[..., None] <= column) & (column < self.stop[..., None])


def make_region(rows: Int[Array, " batch"], columns: Int[Array, " batch"], height: int, band: int | None) -> Region:
    """With a band: the cells the diagonal crosses, widened by `band` points of the longer series.

    That is Sakoe and Chiba's band for equal lengths. It is symmetric in the two series, and always
    holds a path.
    """
    n, m = rows[:, None], columns[:, None]
    i = jnp.arange(height, dtype=jnp.int32)[None]
    start, stop = jnp.zeros_like(m), m
    if band is not None:
        reach, shorter = jnp.minimum(band, jnp.maximum(n, m)), jnp.minimum(n, m)
        start = jnp.maximum(_floor_ratio(i, m, -reach, shorter, n), 0)
        stop = jnp.minimum(-_floor_ratio(-i - 1, m, -reach, shorter, n), m)
    return Region(rows, columns, jnp.where(i < n, start, 0), jnp.where(i < n, stop, 0))


def _floor_ratio(a: Array, b: Array, c: Array, d: Array, divisor: Array) -> Array:
    """floor((a b + c d) / divisor), exact in int32 even where the products overflow."""
    af, bf, cf, df, divisor_f = (v.astype(jnp.float32) for v in (a, b, c, d, divisor))
    estimate = ((af * bf + cf * df) / divisor_f).astype(jnp.int32)
    # The true remainder is small, so arithmetic modulo 2^32 finds it.
    return estimate + (a * b + c * d - estimate * divisor) // divisor
