"""Soft-DTW between two series."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wetas_dtw import _arguments, _backends, _matrices, _native, _scan
from wetas_dtw._arguments import Lengths, Options
from wetas_dtw._derivatives import Inputs, Recursions, differentiable
from wetas_dtw._region import Region

CostFunction = Callable[[Float[Array, " features"], Float[Array, " features"]], Float[Array, ""]]


def distance(
    x: Float[ArrayLike, "*batch rows features"],
    y: Float[ArrayLike, "*batch columns features"],
    *,
    gamma: ArrayLike = 1.0,
    moves: str = "standard",
    lengths: Lengths | None = None,
    band: int | None = None,
    backend: str = "auto",
    cost_fn: CostFunction | None = None,
) -> Float[Array, "*batch"]:
    """`soft_dtw` of the costs between the points of x and those of y. Batch axes broadcast.

    `cost_fn` maps a point of x and a point of y to a scalar, and may close over parameters. The default is
    the squared Euclidean distance. The other arguments are those of `soft_dtw`.
    """
    x, y = _as_series(x, "x"), _as_series(y, "y")
    try:
        batch = jnp.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    except ValueError:
        raise ValueError(f"The batch axes of x {x.shape} and y {y.shape} do not broadcast.") from None
    if cost_fn is None and x.shape[-1] != y.shape[-1]:
        raise ValueError(f"x has {x.shape[-1]} features and y has {y.shape[-1]}; features are the last axis.")
    options, sizes = _arguments.check((*batch, x.shape[-2], y.shape[-2]), gamma, moves, lengths, band, backend)
    if cost_fn is None:
        return _euclidean(x, y, gamma if options.gamma is None else None, sizes, options)
    x, y = _flatten(x, y, sizes)
    cost = jax.vmap(jax.vmap(jax.vmap(cost_fn, (None, 0)), (0, None)))(x, y)
    if cost.ndim != 3:
        raise ValueError(f"cost_fn must map two points to a scalar; it returned shape {cost.shape[3:]}.")
    cost = cost.reshape(*batch, *cost.shape[1:])
    return _matrices.soft_dtw(cost, gamma=gamma, moves=moves, lengths=sizes, band=band, backend=backend)


def divergence(
    x: Float[ArrayLike, "*batch rows features"],
    y: Float[ArrayLike, "*batch columns features"],
    *,
    gamma: ArrayLike = 1.0,
    moves: str = "standard",
    lengths: Lengths | None = None,
    band: int | None = None,
    backend: str = "auto",
    cost_fn: CostFunction | None = None,
) -> Float[Array, "*batch"]:
    """distance(x, y) - (distance(x, x) + distance(y, y)) / 2, which is 0 where x equals y.

    See Blondel, Mensch and Vert (2021). The arguments are those of `distance`.
    """
    between = functools.partial(distance, gamma=gamma, moves=moves, band=band, backend=backend, cost_fn=cost_fn)
    cross = between(x, y, lengths=lengths)

    def _own(series: ArrayLike, side: int) -> Array:
        if lengths is None:
            return jnp.broadcast_to(between(series, series), cross.shape)
        series = jnp.broadcast_to(jnp.asarray(series), (*cross.shape, *jnp.shape(series)[-2:]))
        return between(series, series, lengths=(lengths[side], lengths[side]))

    return cross - (_own(x, 0) + _own(y, 1)) / 2


def _as_series(values: ArrayLike, name: str) -> Array:
    series = jnp.asarray(values)
    if series.ndim < 2 or series.shape[-1] == 0:
        raise ValueError(
            f"{name} must have shape [..., time, features]; got {series.shape}. For one feature, pass {name}[:, None]."
        )
    return series


def _flatten(x: Array, y: Array, lengths: tuple[Array, Array] | None) -> tuple[Array, Array]:
    """One batch axis, the working precision, and the first point in place of padding.

    The padding may hold NaN, and a real point is safe for any cost function where zeros are not.
    """
    batch, dtype = jnp.broadcast_shapes(x.shape[:-2], y.shape[:-2]), _arguments.working_dtype(x, y)

    def _one(series: Array, side: int) -> Array:
        shape = series.shape[-2:]
        flat = jnp.broadcast_to(series.astype(dtype), (*batch, *shape)).reshape(math.prod(batch), *shape)
        if lengths is None:
            return flat
        length = jnp.broadcast_to(lengths[side], batch).reshape(-1, 1, 1)
        real = jnp.arange(shape[0], dtype=jnp.int32)[None, :, None] < length
        return jnp.where(real, flat, lax.stop_gradient(flat[:, :1]))

    return _one(x, 0), _one(y, 1)


@functools.partial(jax.jit, static_argnums=4)
def _euclidean(x: Array, y: Array, gamma: Array | None, lengths: tuple[Array, Array] | None, options: Options) -> Array:
    batch = jnp.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    x, y = _flatten(x, y, lengths)
    prepared = _arguments.prepare((*batch, x.shape[1], y.shape[1]), x.dtype, gamma, lengths, options)
    value = differentiable(_recursions(options.backend, options.moves), _recursions("scan", options.moves))
    return prepared.guard(value((x, y), prepared.gamma, prepared.region)).reshape(batch)


def _recursions(backend: str, moves: str) -> Recursions:
    """A back end's recursions on the inputs `(x, y)`. None builds a [rows, columns, features] tensor."""

    def _value(inputs: Inputs, gamma: Array, region: Region | None) -> Array:
        x, y = inputs

        def _run(name: str) -> Array:
            if name == "native":
                return _native.solve(inputs, gamma, region, moves, gradients=False)[0]
            if name == "scan":
                shape = (*x.shape[:2], y.shape[1])
                return _scan.lazy_value(lambda i, j: ((x[:, i] - y[:, j]) ** 2).sum(-1), shape, gamma, region, moves)
            return _backends.BACKENDS[name].value(_squared_distances(x, y), gamma, region, moves)

        return _backends.dispatch(backend, moves, (*x.shape[:2], y.shape[1]), _run)

    def _value_and_gradients(inputs: Inputs, gamma: Array, region: Region | None) -> tuple[Array, Inputs]:
        x, y = inputs

        def _run(name: str) -> tuple[Array, Inputs]:
            if name == "native":
                value, *gradients = _native.solve(inputs, gamma, region, moves, gradients=True)
                return value, tuple(gradients)
            cost, pull_back = jax.vjp(_squared_distances, x, y)
            value, expected = _backends.BACKENDS[name].value_and_alignment(cost, gamma, region, moves)
            return value, pull_back(expected)

        return _backends.dispatch(backend, moves, (*x.shape[:2], y.shape[1]), _run)

    return Recursions(_value, _value_and_gradients)


@jax.custom_jvp
def _squared_distances(x: Array, y: Array) -> Float[Array, "batch rows columns"]:
    """Summed a feature at a time: |x|^2 + |y|^2 - 2 x.y would cancel exactly where the path runs."""

    def _add(total: Array, feature: tuple[Array, Array]) -> tuple[Array, None]:
        return total + (feature[0][:, :, None] - feature[1][:, None, :]) ** 2, None

    start = jnp.zeros((*x.shape[:2], y.shape[1]), x.dtype)
    return lax.scan(_add, start, (jnp.moveaxis(x, 2, 0), jnp.moveaxis(y, 2, 0)), unroll=8)[0]


@_squared_distances.defjvp
def _squared_distances_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (dx, dy), centre = tangents, lax.stop_gradient(primals[0].mean(1, keepdims=True))
    x, y = primals[0] - centre, primals[1] - centre
    # By default a TPU multiplies in bfloat16 and a GPU in TF32, which this difference cannot afford.
    outer = functools.partial(jnp.einsum, "bnd,bmd->bnm", precision=lax.Precision.HIGHEST)
    own = (x * dx).sum(-1)[:, :, None] + (y * dy).sum(-1)[:, None, :]
    return _squared_distances(*primals), 2 * (own - outer(dx, y) - outer(x, dy))
