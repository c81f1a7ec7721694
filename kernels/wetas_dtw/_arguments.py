"""Checks the options that every public function shares, and puts them in one form."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from wetas_dtw import _backends
from wetas_dtw._region import Region, make_region

Lengths = tuple[ArrayLike, ArrayLike]


class Options(NamedTuple):
    """What is fixed at compile time."""

    moves: str
    band: int | None
    backend: str
    gamma: float | None  # None: it is traced.


def working_dtype(*arrays: Array) -> Any:
    """float64 if any input is; everything else, half precision included, is accumulated in float32."""
    if any(jnp.issubdtype(a.dtype, jnp.complexfloating) for a in arrays):
        raise TypeError("Soft-DTW needs real inputs; pass real and imaginary parts as separate features.")
    return jnp.float64 if any(a.dtype == jnp.float64 for a in arrays) else jnp.float32


def check(
    shape: tuple[int, ...],
    gamma: ArrayLike,
    moves: str,
    lengths: Lengths | None,
    band: int | None,
    backend: str,
) -> tuple[Options, tuple[Array, Array] | None]:
    """Raises for whatever is known to be wrong before tracing. `shape` is that of the cost."""
    if moves not in ("standard", "segment"):
        raise ValueError(f'Unknown moves {moves!r}; use "standard" or "segment".')
    _backends.check(backend, moves)
    if 0 in shape[-2:]:
        raise ValueError(f"Cannot align an empty series: the cost has shape {shape}.")
    if band is not None and (not isinstance(band, numbers.Integral) or band < 0):
        raise ValueError(f"band must be None or a static whole number, at least 0; got {band!r}.")
    if np.ndim(gamma) != 0:
        raise ValueError(f"gamma must be a scalar, not of shape {np.shape(gamma)}; use jax.vmap for several.")
    known = None if isinstance(gamma, jax.core.Tracer) else float(np.asarray(gamma))
    if known is not None and not 0 <= known < np.inf:
        raise ValueError(f"gamma must be finite and at least 0; got {known}.")
    options = Options(moves, None if band is None else min(int(band), max(shape[-2:])), backend, known)
    if lengths is None:
        _check_order(moves, np.asarray(shape[-2]), np.asarray(shape[-1]))
        return options, None
    return options, _check_lengths(shape, moves, lengths)


def _check_lengths(shape: tuple[int, ...], moves: str, lengths: Lengths) -> tuple[Array, Array]:
    if not isinstance(lengths, tuple | list) or len(lengths) != 2:
        raise ValueError("lengths must be a pair (rows, columns) of integer arrays shaped like the batch.")
    pair: list[Any] = [n if isinstance(n, jax.core.Tracer) else _as_array(n) for n in lengths]
    for name, length, size in zip(("rows", "columns"), pair, shape[-2:], strict=True):
        if not jnp.issubdtype(length.dtype, jnp.integer) or length.shape not in ((), shape[:-2]):
            raise ValueError(
                f"lengths: {name} must be integers of the batch's shape {shape[:-2]}; "
                f"got {length.dtype} of shape {length.shape}."
            )
        if isinstance(length, np.ndarray) and ((length < 1) | (length > size)).any():
            raise ValueError(f"lengths: {name} must lie from 1 to {size}; got {length.min()} to {length.max()}.")
    if all(isinstance(length, np.ndarray) for length in pair):
        _check_order(moves, *pair)
    return jnp.asarray(pair[0], jnp.int32), jnp.asarray(pair[1], jnp.int32)


def _as_array(length: Any) -> Any:
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(length))
    return jnp.asarray(length) if traced else np.asarray(length)


def _check_order(moves: str, rows: np.ndarray, columns: np.ndarray) -> None:
    if moves == "segment" and (rows > columns).any():
        rows, columns = np.broadcast_arrays(rows, columns)
        first = np.argmax(rows > columns)
        raise ValueError(
            f'moves="segment" gives every label at least one point, but there are {rows.flat[first]} labels '
            f"(rows) and {columns.flat[first]} points (columns). Use fewer labels, or transpose the cost."
        )


class Prepared(NamedTuple):
    gamma: Array
    region: Region | None
    valid: Array | None  # Per example: whether its traced options are in range. None: checked already.

    def guard(self, result: Array) -> Array:
        """Traced options cannot raise, so an example whose options are out of range gives NaN."""
        if self.valid is None:
            return result
        return result * jnp.where(self.valid, 1, jnp.nan).reshape(-1, *[1] * (result.ndim - 1))


def prepare(
    shape: tuple[int, ...],
    dtype: Any,
    gamma: Array | None,
    lengths: tuple[Array, Array] | None,
    options: Options,
) -> Prepared:
    """Flattens the batch axes of the options."""
    batch, (height, width) = shape[:-2], shape[-2:]
    size = int(np.prod(batch))
    smoothing = jnp.asarray(options.gamma if gamma is None else gamma, dtype)
    valid = None if gamma is None else jnp.broadcast_to(smoothing >= 0, (size,))
    # Below this, cost / gamma could overflow; the minimum is hard to working precision anyway.
    smoothing = jnp.where(smoothing < (1e-18 if dtype == jnp.float32 else 1e-150), 0, smoothing)
    if lengths is None and options.band is None:
        return Prepared(smoothing, None, valid)
    given = (height, width) if lengths is None else lengths
    rows, columns = (jnp.broadcast_to(jnp.asarray(n, jnp.int32), batch).reshape(size) for n in given)
    safe_rows, safe_columns = jnp.clip(rows, 1, height), jnp.clip(columns, 1, width)
    if lengths is not None:
        in_range = (rows == safe_rows) & (columns == safe_columns)
        valid = in_range if valid is None else valid & in_range
    return Prepared(smoothing, make_region(safe_rows, safe_columns, height, options.band), valid)
