"""Soft-DTW between all pairs of series of two collections."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from wetas_dtw import _arguments, _backends, _centring, _collections, _examples, _native, _open_ends, _series, _sharding
from wetas_dtw._arguments import Lengths, Sizes
from wetas_dtw._blocks import Blocks, Side
from wetas_dtw._collections import Collection
from wetas_dtw._region import narrow_lanes
from wetas_dtw._series import CostFunction

if TYPE_CHECKING:
    from jaxtyping import Float


def pairwise(
    x: Collection,
    y: Collection | None = None,
    *,
    divergence: bool = False,
    gamma: ArrayLike = 1.0,
    moves: str = "standard",
    lengths: Lengths | ArrayLike | None = None,
    band: ArrayLike | None = None,
    ends: str = "closed",
    backend: str = "auto",
    cost_fn: CostFunction | None = None,
) -> Float[Array, "x_count y_count"]:
    """Returns the soft-DTW `distance` from each series of x to each series of y.

    The pairs are solved in blocks, so the memory beyond the result does not grow with their number. `jax.grad` works on
    the result, and solves each block again.

    Args:
        x: An array of shape [count, time, features], or a list of series of any lengths.
        y: A second collection, in either form. Without it, the series of x are compared with each other. That takes
            half the work, unless `moves`, `ends` or `cost_fn` can make the order of a pair matter.
        divergence: Whether to return each pair's `divergence` instead of its `distance`.
        lengths: For padded arrays, the pair (x's lengths, y's lengths). Without y, x's lengths alone are enough.
        band: As for `distance`, but one integer for all pairs.

    The other arguments are those of `distance`.

    Returns:
        A matrix with a row for each series of x and a column for each series of y.
    """
    if band is not None and np.ndim(band):
        raise ValueError("pairwise takes one band for all pairs. For bands that differ by pair, broadcast `distance`.")
    given = _as_pair(lengths, y is None)
    first, rows = _collections.stack(x, given[0], "x")
    same = y is None and _are_equal(*given)
    second, columns = (first, rows) if same else _collections.stack(x if y is None else y, given[1], "y")
    origin = None if cost_fn else _centring.shared_origin([first, second])
    first, second = (jnp.asarray(_centring.minus(one, origin)) for one in (first, second))
    both = None
    if rows is not None or columns is not None:
        both = first.shape[1] if rows is None else rows[:, None], second.shape[1] if columns is None else columns[None]
    first, second, traced, sizes, options = _series.checked(
        first[:, None], second[None], cost_fn, gamma, moves, both, band, ends, backend
    )
    symmetric = same and moves == "standard" and ends == "closed" and cost_fn is None
    # A jitted function would not see the parameters of a `cost_fn` change from one call to the next.
    solve = _solve if cost_fn else _compiled
    return solve(first, second, traced, sizes, Blocks(options, cost_fn, symmetric), divergence)


def _as_pair(lengths: Any, is_alone: bool) -> tuple[Any, Any]:
    """Returns the lengths of x's series and those of y's. Without y, one array of lengths stands for both."""
    is_pair = isinstance(lengths, tuple | list) and len(lengths) == 2
    if is_pair and (not is_alone or any(map(np.ndim, lengths))):
        return lengths[0], lengths[1]
    if lengths is not None and not is_alone:
        raise ValueError("lengths must be a pair: the lengths of x's series, and those of y's.")
    return lengths, lengths


def _are_equal(first: Any, second: Any) -> bool:
    if first is second:
        return True
    pair = [_arguments.as_array(one) for one in (first, second)]
    return all(map(_arguments.is_known, pair)) and np.array_equal(pair[0].ravel(), pair[1].ravel())


def _solve(x: Array, y: Array, gamma: Any, sizes: Sizes, blocks: Blocks, divergence: bool) -> Array:
    """Computes `pairwise` from checked arguments. x has the batch axes [count, 1], and y has [1, count]."""
    dtype, counts, shape = _arguments.working_dtype(x, y), (len(x), y.shape[1]), (x.shape[2], y.shape[2])
    if 0 in counts:
        return jnp.zeros(counts, dtype)
    options = blocks.options

    def _on_device(inputs: tuple[Array, Array], gamma: Array, sizes: Sizes) -> Array:
        x, y = (
            Side(series, None if lengths is None else jnp.broadcast_to(lengths.reshape(-1), series.shape[:1]))
            for series, lengths in zip((inputs[0][:, 0], inputs[1][0]), sizes[:2], strict=True)
        )
        # A device's part of a symmetric result is not symmetric itself, unless it is the whole.
        symmetric = blocks.symmetric and (len(x.series), len(y.series)) == counts

        def _run(name: str) -> Array:
            chosen = Blocks(options._replace(backend=name), blocks.cost_fn, symmetric)
            cross = functools.partial(_on_kernel, chosen) if name == "native" and not blocks.cost_fn else chosen.cross
            values = cross(x, y, gamma, sizes.band)
            if not divergence:
                return values
            own_x = chosen.own(x, gamma, sizes.band)
            own_y = own_x if symmetric else chosen.own(y, gamma, sizes.band)
            return _series.debiased(values, own_x[:, None], own_y[None], gamma, sum(shape))

        narrow = narrow_lanes(shape, options.widest, ragged=sizes.rows is not None) is not None
        block = (min(math.prod(counts), blocks.pairs(x, y)), *shape)
        return _backends.dispatch(options.backend, options.moves, block, _run, narrow=narrow)

    gamma = jnp.asarray(options.gamma if gamma is None else gamma, dtype)
    operands = (x.astype(dtype), y.astype(dtype)), gamma, jax.tree.map(jnp.asarray, sizes)
    if blocks.cost_fn:  # Within a shard, `cost_fn` could not use the arrays that it closes over.
        return _on_device(*_sharding.replicated(operands))
    return _sharding.on_each_shard(_on_device, operands, (2, 0, 0))


_compiled = jax.jit(_solve, static_argnums=(4, 5))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _on_kernel(blocks: Blocks, x: Side, y: Side, gamma: Array, band: Array | None) -> Float[Array, "x_count y_count"]:
    """Computes `blocks.cross` with the native kernel for all pairs. Only the gradient is computed in blocks."""
    series = [x.series, y.series]
    lengths = [jnp.full(len(one), one.shape[1], jnp.int32) if own is None else own for one, own in (x, y)]
    sizes, shape = Sizes(lengths[0][:, None], lengths[1][None], band), (x.series.shape[1], y.series.shape[1])
    smoothing, moves, is_open = _examples.smoothing(gamma), blocks.options.moves, blocks.options.ends == "open"
    if is_open:
        series, lengths = [_open_ends.frame_series(one) for one in series], [own + 2 for own in lengths]
    values = _native.all_pairs(series, lengths, smoothing, band, moves, is_open=is_open, symmetric=blocks.symmetric)
    values = _open_ends.unframe_values(values, smoothing, moves) if is_open else values
    return _examples.nan_if_out_of_range(values, gamma, sizes, blocks.options, shape)


_on_kernel.defvjp(
    lambda blocks, *given: (_on_kernel(blocks, *given), given),
    lambda blocks, given, cotangent: jax.vjp(blocks.cross, *given)[1](cotangent),
)
