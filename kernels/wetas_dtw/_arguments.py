"""Checks the options that every public function shares, and puts them in one form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from wetas_dtw import _backends

Lengths = tuple[ArrayLike, ArrayLike]


class Options(NamedTuple):
    """The options that are fixed at compile time."""

    moves: str
    ends: str
    backend: str
    gamma: float | None  # None if gamma is traced.
    widest: int | None  # An upper bound on the examples' bands. None if there is no band, or if it is traced.
    packed: bool = False  # Whether each row of the cost holds only its part of the band.


class Sizes(NamedTuple):
    """Each example's lengths and band, as integers that broadcast with the batch.

    A field is a NumPy array if its values are known, a JAX array if they are traced, and None if it was not given.
    """

    rows: Any
    columns: Any
    band: Any


def working_dtype(*arrays: Array) -> Any:
    """Returns the type to compute in: float64 if any input has it, and else float32, even for half precision."""
    if any(jnp.issubdtype(a.dtype, jnp.complexfloating) for a in arrays):
        raise TypeError("Soft-DTW needs real inputs; pass real and imaginary parts as separate features.")
    return jnp.float64 if any(a.dtype == jnp.float64 for a in arrays) else jnp.float32


def check(
    shape: tuple[int, ...],
    gamma: ArrayLike,
    moves: str,
    lengths: Lengths | None,
    band: ArrayLike | None,
    ends: str,
    backend: str,
) -> tuple[Options, Any, Sizes]:
    """Checks the options for a cost of this `shape`, and raises ValueError for a mistake that shows before tracing.

    Returns the fixed options, gamma if it is traced (and else None), and the sizes.
    """
    if moves not in ("standard", "segment"):
        raise ValueError(f'Unknown moves {moves!r}; use "standard" or "segment".')
    if ends not in ("closed", "open"):
        raise ValueError(f'Unknown ends {ends!r}; use "closed" or "open".')
    if ends == "open" and band is not None:
        raise ValueError('A band follows the diagonal from corner to corner, so it cannot be used with ends="open".')
    _backends.check(backend, moves)
    if 0 in shape[-2:]:
        raise ValueError(f"Cannot align an empty series: the cost has shape {shape}.")
    if np.ndim(gamma) != 0:
        raise ValueError(f"gamma must be a scalar, not of shape {np.shape(gamma)}; use jax.vmap for several.")
    known = None if isinstance(gamma, jax.core.Tracer) else float(np.asarray(gamma))
    if known is not None and not 0 <= known < np.inf:
        raise ValueError(f"gamma must be finite and at least 0; got {known}.")
    sizes = _check_sizes(shape, moves, lengths, band)
    options = Options(moves=moves, ends=ends, backend=backend, gamma=known, widest=_widest(sizes.band))
    return options, gamma if known is None else None, sizes


def is_known(values: Any) -> bool:
    """Whether a result of `as_array` has values that can be read now."""
    return isinstance(values, np.ndarray)


def as_array(values: Any) -> Any:
    """Returns the values as a NumPy array if this process can read them now, and else as a JAX array."""
    leaves = [leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)]
    hidden = any(isinstance(leaf, jax.core.Tracer) or not leaf.is_fully_addressable for leaf in leaves)
    return jnp.asarray(values) if hidden else np.asarray(values)


def unrounded(values: Any) -> Any:
    """Returns a JAX array as it is, and anything else as `as_array` does, with all its digits."""
    return values if isinstance(values, jax.Array) else as_array(values)


def _check_sizes(shape: tuple[int, ...], moves: str, lengths: Lengths | None, band: ArrayLike | None) -> Sizes:
    if lengths is not None and (not isinstance(lengths, tuple | list) or len(lengths) != 2):
        raise ValueError("lengths must be a pair (rows, columns) of integer arrays that broadcast with the batch.")
    batch, checked = shape[:-2], {}
    given = {} if lengths is None else {"rows": lengths[0], "columns": lengths[1]}
    for name, values in (given | ({} if band is None else {"band": band})).items():
        title, values = name if name == "band" else f"lengths: {name}", as_array(values)
        if not jnp.issubdtype(values.dtype, jnp.integer):
            raise ValueError(f"{title} must be integers; got {values.dtype}.")
        try:
            batch = np.broadcast_shapes(batch, values.shape)
        except ValueError:
            raise ValueError(f"{title} must broadcast with the batch {batch}; got shape {values.shape}.") from None
        if is_known(values) and name == "band":
            if (values < 0).any():
                raise ValueError(f"band must be at least 0, or None for no band; got {values.min()}.")
            values = np.asarray(np.minimum(values.astype(np.uint64), max(shape[-2:])))
        elif is_known(values) and ((values < 1) | (values > (size := shape[-2 if name == "rows" else -1]))).any():
            raise ValueError(f"{title} must lie from 1 to {size}; got {values.min()} to {values.max()}.")
        checked[name] = values.astype(np.int32)
    pair = checked.get("rows", np.asarray(shape[-2])), checked.get("columns", np.asarray(shape[-1]))
    if moves == "segment" and all(map(is_known, pair)):
        _check_order(*np.broadcast_arrays(*pair))
    return Sizes(*map(checked.get, Sizes._fields))


def _check_order(rows: np.ndarray, columns: np.ndarray) -> None:
    if (rows > columns).any():
        first = np.argmax(rows > columns)
        raise ValueError(
            f'moves="segment" gives every label at least one point, but there are {rows.flat[first]} labels '
            f"(rows) and {columns.flat[first]} points (columns). Use fewer labels, or transpose the cost."
        )


def _widest(band: Any) -> int | None:
    """Returns an upper bound on the examples' bands, or None if they are not known.

    Bands that differ by example are rounded up to a power of two, so that not every batch is compiled anew.
    """
    if not is_known(band):
        return None
    return 1 << (int(band.max(initial=1)) - 1).bit_length() if band.ndim else int(band)
