"""Soft-DTW on a cost matrix."""

import functools
import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wetas_dtw import _arguments, _backends
from wetas_dtw._arguments import Lengths, Options
from wetas_dtw._derivatives import Inputs, Recursions, differentiable, with_second_derivatives
from wetas_dtw._region import Region


def soft_dtw(
    cost: Float[ArrayLike, "*batch rows columns"],
    *,
    gamma: ArrayLike = 1.0,
    moves: str = "standard",
    lengths: Lengths | None = None,
    band: int | None = None,
    backend: str = "auto",
) -> Float[Array, "*batch"]:
    """The soft minimum, over all paths from the first cell to the last, of the costs along the path.

    The value is -gamma log sum_A exp(-<A, cost> / gamma) (Cuturi and Blondel, 2017). It can be negative.

    Args:
        cost: An infinite entry forbids its cell. If no path is left, the value is infinite.
        gamma: The smoothing, a scalar that may be traced and differentiated. 0 gives hard DTW.
        moves: "standard" moves right, down or diagonally. "segment" (Lee et al., 2021) never moves down,
            so each column belongs to exactly one row.
        lengths: (rows, columns) of each example, as integers shaped like the batch. The rest is ignored.
        band: Keeps paths within this many points of the diagonal, counted along the longer side.
        backend: "auto", or one of `available_backends()`.
    """
    return _call(False, cost, gamma, moves, lengths, band, backend)


def alignment(
    cost: Float[ArrayLike, "*batch rows columns"],
    *,
    gamma: ArrayLike = 1.0,
    moves: str = "standard",
    lengths: Lengths | None = None,
    band: int | None = None,
    backend: str = "auto",
) -> Float[Array, "*batch rows columns"]:
    """The probability that the path visits each cell, which is the gradient of `soft_dtw`.

    At gamma = 0 it is one optimal path: walking back from the last cell, ties go to the diagonal, then to
    the left. The arguments are those of `soft_dtw`.
    """
    return _call(True, cost, gamma, moves, lengths, band, backend)


def recursions(backend: str, moves: str) -> Recursions:
    """A back end's recursions on the inputs `(cost,)`."""

    def _run(function: str, inputs: Inputs, gamma: Array, region: Region | None) -> Array:
        (cost,) = inputs
        return _backends.dispatch(
            backend,
            moves,
            cost.shape,
            lambda name: getattr(_backends.BACKENDS[name], function)(cost, gamma, region, moves),
        )

    def _value_and_gradients(inputs: Inputs, gamma: Array, region: Region | None) -> tuple[Array, Inputs]:
        value, expected = _run("value_and_alignment", inputs, gamma, region)
        return value, (expected,)

    return Recursions(functools.partial(_run, "value"), _value_and_gradients)


def _call(
    aligned: bool,
    cost: ArrayLike,
    gamma: ArrayLike,
    moves: str,
    lengths: Lengths | None,
    band: int | None,
    backend: str,
) -> Array:
    cost = jnp.asarray(cost)
    if cost.ndim < 2:
        raise ValueError(f"cost must have shape [..., rows, columns]; got {cost.shape}.")
    options, sizes = _arguments.check(cost.shape, gamma, moves, lengths, band, backend)
    return _solve(cost, gamma if options.gamma is None else None, sizes, options, aligned)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _solve(
    cost: Array, gamma: Array | None, lengths: tuple[Array, Array] | None, options: Options, aligned: bool
) -> Array:
    dtype = _arguments.working_dtype(cost)
    prepared = _arguments.prepare(cost.shape, dtype, gamma, lengths, options)
    flat = cost.astype(dtype).reshape(math.prod(cost.shape[:-2]), *cost.shape[-2:])
    pair = recursions(options.backend, options.moves), recursions("scan", options.moves)
    if aligned:
        _, (expected,) = with_second_derivatives(*pair)((flat,), prepared.gamma, prepared.region)
        return prepared.guard(expected).reshape(cost.shape)
    return prepared.guard(differentiable(*pair)((flat,), prepared.gamma, prepared.region)).reshape(cost.shape[:-2])
