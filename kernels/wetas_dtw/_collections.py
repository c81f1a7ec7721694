"""Takes a collection of series as one padded array, or as a list of unequal lengths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from wetas_dtw import _arguments

Collection = ArrayLike | Sequence[ArrayLike]  # An array [count, time, features], or a list of series.


def stack(collection: Collection, lengths: ArrayLike | None, name: str) -> tuple[Any, Any]:
    """Returns the series as one padded array [count, time, features], and their lengths, or None if none is padded."""
    if isinstance(collection, list | tuple):
        series, own = _padded([_arguments.as_array(one) for one in collection], name)
    else:
        series, own = _arguments.unrounded(collection), None
    if series.ndim != 3 or series.shape[-1] == 0:
        raise ValueError(
            f"{name} must be a list of series, or have shape [series, time, features]; got {series.shape}. "
            f"For series of one feature, pass {name}[..., None]. For one series, pass {name}[None]."
        )
    if lengths is None:
        return series, own
    if own is not None:
        raise ValueError(f"{name} is a list of series of unequal lengths, so it needs no `lengths`.")
    given = _arguments.as_array(lengths)
    if given.size not in (1, len(series)) or given.squeeze().ndim > 1:
        raise ValueError(
            f"lengths must have a number for each of the {len(series)} series of {name}; got shape {given.shape}."
        )
    return series, (np if _arguments.is_known(given) else jnp).broadcast_to(given.reshape(-1), series.shape[:1])


def _padded(members: list[Any], name: str) -> tuple[Any, np.ndarray | None]:
    if not members:
        raise ValueError(f"{name} is an empty list; it needs at least one series.")
    members = [one[:, None] if one.ndim == 1 else one for one in members]
    for index, one in enumerate(members):
        if one.ndim != 2 or not one.size:
            raise ValueError(
                f"{name}[{index}] must have shape [time, features] or [time], and not be empty; got {one.shape}."
            )
        if one.shape[1] != members[0].shape[1]:
            raise ValueError(f"{name}[{index}] has {one.shape[1]} features, and {name}[0] has {members[0].shape[1]}.")
    lengths = np.array([len(one) for one in members], np.int32)
    # JAX would compile a small program for each length, so NumPy pads whatever is not traced.
    library: Any = np if all(map(_arguments.is_known, members)) else jnp
    points = library.concatenate(members)
    at = (np.cumsum(lengths) - lengths)[:, None] + np.minimum(np.arange(lengths.max())[None], lengths[:, None] - 1)
    return points[at], None if lengths.min() == lengths.max() else lengths
