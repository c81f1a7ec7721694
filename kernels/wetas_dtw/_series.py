"""Soft-DTW between two series."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from wetas_dtw import _arguments, _centring, _examples, _matrices, _recursions, _sharding
from wetas_dtw._arguments import Lengths, Options, Sizes
from wetas_dtw._derivatives import Inputs, differentiable
from wetas_dtw._region import narrow_lanes

if TYPE_CHECKING:
    from jaxtyping import Float

CostFunction = Callable[[Array, Array], Array]  # From two points, each [features], to a scalar.


def distance(
    x: Float[ArrayLike, "*batch rows features"],
    y: Float[ArrayLike, "*batch columns features"],
    *,
    gamma: ArrayLike = 1.0,
    moves: str = "standard",
    lengths: Lengths | None = None,
    band: ArrayLike | None = None,
    ends: str = "closed",
    backend: str = "auto",
    cost_fn: CostFunction | None = None,
) -> Float[Array, "*batch"]:
    """Returns the soft-DTW distance between two series: `soft_dtw` of the costs between their points.

    See Cuturi and Blondel (2017), "Soft-DTW: a Differentiable Loss Function for Time-Series". At a gamma above 0 the
    distance can be negative, and that of a series to itself is in general not 0. `divergence` corrects for that.

    Args:
        x: Series of shape [..., rows, features], where rows is their length.
        y: Series of shape [..., columns, features]. The batch axes of x and y broadcast.
        lengths: For padded series, the pair (x's lengths, y's lengths), as integers that broadcast with the batch.
        cost_fn: A function from a point of x and a point of y to their cost, a scalar. It may close over parameters.
            The default is the squared Euclidean distance.

    The other arguments are those of `soft_dtw`.

    Returns:
        One distance for each pair of series, of shape [...].
    """
    return between(*checked(x, y, cost_fn, gamma, moves, lengths, band, ends, backend), cost_fn)


def divergence(
    x: Float[ArrayLike, "*batch rows features"],
    y: Float[ArrayLike, "*batch columns features"],
    *,
    gamma: ArrayLike = 1.0,
    moves: str = "standard",
    lengths: Lengths | None = None,
    band: ArrayLike | None = None,
    ends: str = "closed",
    backend: str = "auto",
    cost_fn: CostFunction | None = None,
) -> Float[Array, "*batch"]:
    """Returns the soft-DTW divergence between two series, which is 0 where x equals y.

    It is distance(x, y) - (distance(x, x) + distance(y, y)) / 2. See Blondel, Mensch and Vert (2021), "Differentiable
    Divergences Between Time Series".

    The arguments are those of `distance`: x has shape [..., rows, features], and y [..., columns, features].

    Returns:
        One divergence for each pair of series, of shape [...]. One that is within the rounding error of its three terms
        is returned as 0.
    """
    x, y, traced, sizes, options = checked(x, y, cost_fn, gamma, moves, lengths, band, ends, backend)
    own = [
        between(series, series, traced, Sizes(length, length, sizes.band), options, cost_fn)
        for series, length in ((x, sizes.rows), (y, sizes.columns))
    ]
    return debiased(between(x, y, traced, sizes, options, cost_fn), *own, gamma, x.shape[-2] + y.shape[-2])


def checked(
    x: ArrayLike, y: ArrayLike, cost_fn: CostFunction | None, *arguments: Any
) -> tuple[Array, Array, Any, Sizes, Options]:
    """Checks the arguments of `distance`, and returns them in the form that `between` takes."""
    x, y = _as_series(x, "x"), _as_series(y, "y")
    try:
        batch = jnp.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    except ValueError:
        raise ValueError(f"The batch axes of x {x.shape} and y {y.shape} do not broadcast.") from None
    if cost_fn is None and x.shape[-1] != y.shape[-1]:
        raise ValueError(f"x has {x.shape[-1]} features and y has {y.shape[-1]}; features are the last axis.")
    options, gamma, sizes = _arguments.check((*batch, x.shape[-2], y.shape[-2]), *arguments)
    x, y = _centring.pair(x, y) if cost_fn is None else (x, y)
    return jnp.asarray(x), jnp.asarray(y), gamma, sizes, options


def between(
    x: Array, y: Array, gamma: Array | None, sizes: Sizes, options: Options, cost_fn: CostFunction | None
) -> Array:
    """Computes `distance` from checked arguments."""
    if cost_fn is None:
        return _euclidean(x, y, gamma, sizes, options)
    columns, width = y.shape[-2], _packed_width((x.shape[-2], y.shape[-2]), sizes, options)
    x, y = _points(x, y, sizes, options._replace(gamma=0.0), width)
    # `cost_fn` is applied here and not on each shard, where it could not use the arrays that it closes over.
    costs = jax.vmap(jax.vmap(cost_fn, (None, 0)), (0, 0 if width else None))
    cost = functools.reduce(lambda function, _: jax.vmap(function), x.shape[:-2], costs)(x, y)
    if cost.ndim != x.ndim:
        raise ValueError(f"cost_fn must map two points to a scalar; it returned shape {cost.shape[x.ndim :]}.")
    return _matrices.values(cost, gamma, sizes, options._replace(packed=bool(width)), columns)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _points(x: Array, y: Array, sizes: Sizes, options: Options, width: int | None) -> Inputs:
    """Returns x and y broadcast to the whole batch, with their padding hidden.

    With a `width`, y gets one more axis: for each point of x, it holds the `width` points from the start of its band.
    """
    shape = x.shape[-2], y.shape[-2]

    def _select(inputs: Inputs, _: Array, sizes: Sizes) -> Inputs:
        if not (width and (region := _examples.make_region(len(inputs[0]), shape, sizes, options))):
            return inputs
        columns = region.clipped().start[..., None] + jnp.arange(width, dtype=jnp.int32)[None, None]
        return inputs[0], jax.vmap(lambda series, at: series[at])(inputs[1], jnp.minimum(columns, shape[1] - 1))

    return _examples.over_batch(_select, (x, y), None, sizes, options)


@functools.partial(jax.jit, static_argnums=4)
def debiased(cross: Array, own_x: Array, own_y: Array, gamma: ArrayLike, points: int) -> Array:
    """Returns the divergence, given its three distances. `points` is the length of x plus that of y.

    The last bits of a distance depend on the size of its batch. So a result that rounding alone could explain is made
    0.
    """

    def _local(cross: Array, own_x: Array, own_y: Array, gamma: Array) -> Array:
        own = (jnp.broadcast_to(own_x, cross.shape) + jnp.broadcast_to(own_y, cross.shape)) / 2
        result, rounding = cross - own, jnp.finfo(cross.dtype).eps * (2 * jnp.abs(own) + gamma * points / 2)
        return result - lax.stop_gradient(jnp.where(jnp.abs(result) < rounding, result, 0))

    return _sharding.on_each_shard(_local, (cross, own_x, own_y, jnp.asarray(gamma, cross.dtype)), (0, 0, 0, 0))


def _as_series(values: ArrayLike, name: str) -> Any:
    series = _arguments.unrounded(values)
    if series.ndim < 2 or series.shape[-1] == 0:
        raise ValueError(
            f"{name} must have shape [..., time, features]; got {series.shape}. For one feature, pass {name}[:, None]."
        )
    return series


@functools.partial(jax.jit, static_argnums=4)
def _euclidean(x: Array, y: Array, gamma: Array | None, sizes: Sizes, options: Options) -> Array:
    function = differentiable(*_recursions.with_reference(options.backend, options.moves))
    return _examples.solve(function, (x, y), gamma, sizes, options, (x.shape[-2], y.shape[-2]))


def _packed_width(shape: tuple[int, int], sizes: Sizes, options: Options) -> int | None:
    """Returns the most columns that a row has within its band, or None if the whole cost matrix must be computed."""
    n, m = (np.asarray(size) for size in shape) if sizes.rows is None else sizes[:2]
    is_narrow = narrow_lanes(shape, options.widest, ragged=sizes.rows is not None)
    if not (
        is_narrow
        and options.backend in ("auto", "native", "scan")
        and _arguments.is_known(n)
        and _arguments.is_known(m)
    ):
        return None
    return int(np.minimum((m + 2 * np.int64(options.widest or 0) * np.minimum(n, m)) // n + 2, m).max(initial=1))
