"""Removes the offset that series share before they are rounded to float32, where it would take up their digits.

The squared Euclidean cost is the same wherever the origin lies. The origin is taken from the series' first points,
since those are never padding.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_LOW_BITS = 12  # An integer of 32 bits is split into two parts that float32 holds exactly.


def pair(x: Any, y: Any) -> tuple[Any, Any]:
    """Returns series [..., time, features] with the origin of each pair moved to the nearer of its first points."""
    if not (library := _library([x, y])):
        return x, y
    firsts = library.broadcast_arrays(x[..., :1, :], y[..., :1, :])
    origin = _finite(library.clip(0 * firsts[0], library.minimum(*firsts), library.maximum(*firsts)))
    return minus(x, origin), minus(y, origin)


def shared_origin(collections: list[Any]) -> Any:
    """Returns one origin [features] for arrays [count, time, features], or None if they need none."""
    if not (library := _library(collections)) or len({one.shape[-1] for one in collections}) > 1:
        return None
    firsts = library.sort(library.concatenate([one[:, 0] for one in collections]), axis=0)
    return _finite(firsts[len(firsts) // 2]) if len(firsts) else None


def minus(values: Any, origin: Any) -> Any:
    """Returns the difference as floats. That of integers neither overflows nor is rounded before it is taken."""
    if origin is None:
        return values
    origin = origin.reshape((1,) * (values.ndim - origin.ndim) + origin.shape)
    if values.dtype.kind == "f" or origin.dtype.kind == "f":
        return values - origin
    dtype, mask = np.float64 if isinstance(values, np.ndarray) else jnp.float32, (1 << _LOW_BITS) - 1
    high = (values >> _LOW_BITS).astype(dtype) - (origin >> _LOW_BITS).astype(dtype)
    return high * (1 << _LOW_BITS) + ((values & mask).astype(dtype) - (origin & mask).astype(dtype))


def _library(arrays: list[Any]) -> Any:
    """Returns the module that can centre these arrays, or None if rounding loses none of their digits."""
    is_wide = [one.dtype.kind in "iu" and one.dtype.itemsize >= 4 for one in arrays]
    if all(isinstance(one, np.ndarray) and one.dtype.kind in "fiu" and one.dtype.itemsize >= 4 for one in arrays):
        is_rounded = jax.dtypes.canonicalize_dtype(np.float64) != np.float64 and any(
            one.dtype == np.float64 for one in arrays
        )
        return np if is_rounded or any(is_wide) else None
    return jnp if all(is_wide) and len({one.dtype for one in arrays}) == 1 else None


def _finite(origin: Any) -> Any:
    return np.nan_to_num(origin, posinf=0, neginf=0) if origin.dtype.kind == "f" else origin
