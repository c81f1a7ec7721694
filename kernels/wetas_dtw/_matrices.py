"""Soft-DTW on a cost matrix."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from wetas_dtw import _arguments, _backends, _examples, _native, _open_ends, _recursions
from wetas_dtw._arguments import Lengths, Options, Sizes
from wetas_dtw._derivatives import Inputs, differentiable, with_second_derivatives

if TYPE_CHECKING:
    from jaxtyping import Float, Int


def soft_dtw(
    cost: Float[ArrayLike, "*batch rows columns"],
    *,
    gamma: ArrayLike = 1.0,
    moves: str = "standard",
    lengths: Lengths | None = None,
    band: ArrayLike | None = None,
    ends: str = "closed",
    backend: str = "auto",
) -> Float[Array, "*batch"]:
    """Returns the soft-DTW value of a cost matrix: the soft minimum of the total costs of all paths through it.

    A path leads from the first cell to the last. With A as a path's matrix of zeros and ones, the value is

        -gamma log sum_A exp(-<A, cost> / gamma),

    which can be negative. See Cuturi and Blondel (2017), "Soft-DTW: a Differentiable Loss Function for Time-Series".

    Args:
        cost: An array of shape [..., rows, columns]. An infinite entry forbids its cell.
        gamma: The smoothing, a scalar that may be traced and differentiated. 0 gives hard DTW, the cost of the cheapest
            path.
        moves: With "standard", a path moves right, down or diagonally. With "segment" (Lee, Yu, Ju and Yu, 2021) it
            moves only right or diagonally, so each column belongs to exactly one row.
        lengths: For padded examples, the pair (rows, columns) of their true sizes, as integers that broadcast with the
            batch. The padding is ignored, even if it is NaN.
        band: Keeps paths within this many points of the diagonal, counted along the longer side. It is one integer, or
            integers that broadcast with the batch.
        ends: With "closed", a path runs from corner to corner. With "open", it may begin anywhere in the first row and
            end anywhere in the last. That finds a short series (the rows) within a long one (the columns).
        backend: The implementation to run: "auto", or one of `available_backends()`.

    Returns:
        One value for each example, of shape [...]. It is infinite if every path is forbidden. It is float64 for a
        float64 cost, and float32 for any other.

    Raises:
        ValueError: If a shape or an option is invalid. A traced option cannot raise, so one that is out of range gives
            NaN.
    """
    return values(*_checked(cost, gamma, moves, lengths, band, ends, backend))


def alignment(
    cost: Float[ArrayLike, "*batch rows columns"],
    *,
    gamma: ArrayLike = 1.0,
    moves: str = "standard",
    lengths: Lengths | None = None,
    band: ArrayLike | None = None,
    ends: str = "closed",
    backend: str = "auto",
) -> Float[Array, "*batch rows columns"]:
    """Returns the expected alignment: the probability that a path visits each cell of a cost matrix.

    A path's probability is proportional to exp(-its total cost / gamma). The result equals the gradient of `soft_dtw`
    by the cost (Cuturi and Blondel, 2017), and can be differentiated again.

    At gamma = 0 the result marks one cheapest path with ones. Walking back from the last cell, ties go to the diagonal,
    then to the left.

    The arguments are those of `soft_dtw`.

    Returns:
        An array of shape [..., rows, columns]. It is 0 in the padding, outside the band, and in an example whose paths
        are all forbidden.
    """
    return _alignments(*_checked(cost, gamma, moves, lengths, band, ends, backend))


def path(
    cost: Float[ArrayLike, "*batch rows columns"],
    *,
    gamma: ArrayLike = 0.0,
    moves: str = "standard",
    lengths: Lengths | None = None,
    band: ArrayLike | None = None,
    ends: str = "closed",
    backend: str = "auto",
) -> Int[Array, "*batch steps 2"]:
    """Returns the cheapest path through a cost matrix, as the (row, column) of each of its cells in order.

    It is the path that `alignment` marks at gamma = 0. The arguments are those of `soft_dtw`. The cheapest path is the
    likeliest at every gamma, so gamma has no effect.

    Returns:
        Integers of shape [..., steps, 2]. There is room for the longest possible path: rows + columns - 1 steps, or one
        for each column with moves="segment". The steps after the path's end are (-1, -1), so one example's path is
        `steps[steps[:, 0] >= 0]`. If no path exists, or a cost is NaN, all steps are (-1, -1).
    """
    cost, _, sizes, options = _checked(cost, gamma, moves, lengths, band, ends, backend)
    return _paths(cost, sizes, options._replace(gamma=0.0))


def _checked(cost: ArrayLike, *arguments: Any) -> tuple[Array, Array | None, Sizes, Options]:
    cost = jnp.asarray(cost)
    if cost.ndim < 2:
        raise ValueError(f"cost must have shape [..., rows, columns]; got {cost.shape}.")
    options, gamma, sizes = _arguments.check(cost.shape, *arguments)
    return cost, gamma, sizes, options


@functools.partial(jax.jit, static_argnums=(3, 4))
def values(cost: Array, gamma: Array | None, sizes: Sizes, options: Options, columns: int | None = None) -> Array:
    """Computes `soft_dtw` from checked arguments. A packed cost also needs `columns`, the whole matrix's width."""
    function = differentiable(*_recursions.with_reference(options.backend, options.moves))
    return _examples.solve(function, (cost,), gamma, sizes, options, (cost.shape[-2], columns or cost.shape[-1]))


@functools.partial(jax.jit, static_argnums=3)
def _alignments(cost: Array, gamma: Array | None, sizes: Sizes, options: Options) -> Array:
    solve = with_second_derivatives(*_recursions.with_reference(options.backend, options.moves))
    shape = cost.shape[-2], cost.shape[-1]
    return _examples.solve(lambda *arguments: solve(*arguments)[1][0], (cost,), gamma, sizes, options, shape)


@functools.partial(jax.jit, static_argnums=2)
def _paths(cost: Array, sizes: Sizes, options: Options) -> Array:
    shape = rows, columns = cost.shape[-2], cost.shape[-1]
    room = rows + columns - 1 if options.moves == "standard" else columns

    def _solve(inputs: Inputs, gamma: Array, sizes: Sizes) -> Int[Array, "batch steps 2"]:
        region = _examples.make_region(len(inputs[0]), shape, sizes, options)

        def _run(name: str) -> Int[Array, "batch steps 2"]:
            if name != "native":
                cells = _alignments(inputs[0], None, sizes, options._replace(backend=name))
                return jax.vmap(functools.partial(_listed, room=room))(cells)
            (cost,), within = inputs, region and region.clipped()
            if within and options.ends == "open":
                (cost,), within = _open_ends.frame(inputs, within)
            in_range = _examples.is_in_range(gamma, sizes, options, shape)
            steps = _native.path(cost, within, options.moves, room)
            return steps if in_range is None else jnp.where(in_range[:, None, None], steps, -1)

        narrow = region is not None and region.lanes is not None
        return _backends.dispatch(options.backend, options.moves, inputs[0].shape, _run, narrow=narrow)

    return _examples.over_batch(_solve, (lax.stop_gradient(cost),), None, sizes, options)


def _listed(cells: Float[Array, "rows columns"], room: int) -> Int[Array, "steps 2"]:
    """Returns the path that a hard alignment marks."""
    step = jnp.arange(room, dtype=jnp.int32)
    # The path has one run of cells in each row, so the runs' first columns and lengths describe it.
    first, count = jnp.argmax(cells > 0, axis=1), (cells > 0).sum(1, dtype=jnp.int32)
    stop = jnp.cumsum(count)
    row = jnp.minimum(jnp.searchsorted(stop, step, side="right", method="sort"), len(cells) - 1)
    indices = jnp.stack([row, step + (first + count - stop)[row]], axis=1).astype(jnp.int32)
    return jnp.where((step[:, None] < stop[-1]) & ~jnp.isnan(cells).any(), indices, -1)
