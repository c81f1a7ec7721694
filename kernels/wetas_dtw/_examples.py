"""Brings a batch of any shape, with its options, into the one form that the back ends take."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from wetas_dtw import _arguments, _open_ends, _sharding
from wetas_dtw._arguments import Options, Sizes
from wetas_dtw._derivatives import Inputs, Value
from wetas_dtw._region import Region, narrow_lanes


def solve(
    function: Value, inputs: Inputs, gamma: Array | None, sizes: Sizes, options: Options, shape: tuple[int, int]
) -> Array:
    """Applies `function` to a cost matrix or to two series. `shape` is the rows and columns of the whole cost."""

    def _solve(inputs: Inputs, gamma: Array, sizes: Sizes) -> Array:
        region = make_region(len(inputs[0]), shape, sizes, options)
        region = region and region.clipped()
        if region and options.ends == "open":
            result = _with_open_ends(function, inputs, smoothing(gamma), region, options.moves)
        else:
            result = function(inputs, smoothing(gamma), region)
        return nan_if_out_of_range(result, gamma, sizes, options, shape)

    return over_batch(_solve, inputs, gamma, sizes, options)


def nan_if_out_of_range(result: Array, gamma: Array, sizes: Sizes, options: Options, shape: tuple[int, int]) -> Array:
    """Returns `result` with NaN for each example whose gamma, lengths or band are out of range.

    Traced options cannot raise an error, so this is how they report a mistake. The batch axes of `result` come first.
    """
    if (in_range := is_in_range(gamma, sizes, options, shape)) is None:
        return result
    factor = jnp.where(in_range, 1, jnp.nan)
    return result * factor.reshape(factor.shape + (1,) * (result.ndim - factor.ndim))


def is_in_range(gamma: Array, sizes: Sizes, options: Options, shape: tuple[int, int]) -> Array | None:
    """Returns whether each example's gamma, lengths and band are in range, or None if there is nothing to check."""
    checks = [gamma >= 0] if options.gamma is None else []
    if sizes.rows is not None:
        checks += [(lengths >= 1) & (lengths <= size) for lengths, size in zip(sizes[:2], shape, strict=True)]
    if sizes.band is not None:
        checks.append(sizes.band >= 0)
    return functools.reduce(jnp.logical_and, checks) if checks else None


def _with_open_ends(function: Value, inputs: Inputs, gamma: Array, region: Region, moves: str) -> Array:
    inputs, region = _open_ends.frame(inputs, region)
    if (result := function(inputs, gamma, region)).ndim == 1:
        return _open_ends.unframe_values(result, gamma, moves)
    return _open_ends.unframe_alignment(result, region)


def over_batch(
    function: Callable[[Inputs, Array, Sizes], Any],
    inputs: Inputs,
    gamma: Array | None,
    sizes: Sizes,
    options: Options,
) -> Any:
    """Calls `function` on each device's examples, with one batch axis, in the working precision."""
    dtype = _arguments.working_dtype(*inputs)

    def _with_one_axis(inputs: Inputs, gamma: Array, sizes: Sizes) -> Any:
        if len(inputs) == 2 and sizes.rows is not None:
            inputs = hide_padding(inputs[0], sizes.rows), hide_padding(inputs[1], sizes.columns)
        return function(inputs, gamma, sizes)

    def _on_device(inputs: Inputs, gamma: Array, sizes: Sizes) -> Any:
        batch = _sharding.batch_shape((inputs, sizes), (2, 0))
        # Merging batch axes would move examples between devices, unless only the first is sharded.
        kept = batch[:-1] if _sharding.may_be_split(inputs) else ()
        merged = (*kept, math.prod(batch[len(kept) :]))
        inputs, sizes = _sharding.rebatch((inputs, sizes), (2, 0), batch, merged)
        result = functools.reduce(lambda f, _: jax.vmap(f, (0, None, 0)), kept, _with_one_axis)(inputs, gamma, sizes)
        return jax.tree.map(lambda one: one.reshape(batch + one.shape[len(merged) :]), result)

    gamma = jnp.asarray(options.gamma if gamma is None else gamma, dtype)
    return _sharding.on_each_shard(_on_device, (tuple(one.astype(dtype) for one in inputs), gamma, sizes), (2, 0, 0))


def make_region(count: int, shape: tuple[int, int], sizes: Sizes, options: Options) -> Region | None:
    """Returns the cells that each of `count` examples may use, or None if all may use every cell."""
    if sizes.rows is None and sizes.band is None and options.ends == "closed":
        return None
    rows, columns = (jnp.full(count, size, jnp.int32) for size in shape) if sizes.rows is None else sizes[:2]
    return Region(
        rows=rows,
        columns=columns,
        band=None if sizes.band is None else jnp.minimum(sizes.band, max(shape)),
        shape=shape,
        lanes=narrow_lanes(shape, options.widest, ragged=sizes.rows is not None),
        packed=options.packed,
    )


def smoothing(gamma: Array) -> Array:
    """Returns gamma, or 0 if it is so small that cost / gamma could overflow.

    At such a gamma the soft minimum equals the hard one to working precision.
    """
    return jnp.where(gamma < (1e-18 if gamma.dtype == jnp.float32 else 1e-150), 0, gamma)


def hide_padding(series: Array, lengths: Array) -> Array:
    """Puts each series' first point in place of its padding.

    The padding may hold NaN, and a real point is safe for any cost function where zeros are not.
    """
    real = jnp.arange(series.shape[1], dtype=jnp.int32)[None, :, None] < lengths[:, None, None]
    return jnp.where(real, series, lax.stop_gradient(series[:, :1]))
