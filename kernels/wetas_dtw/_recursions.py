"""Each back end's recursions, on a cost matrix or on two series at squared distance."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from wetas_dtw import _backends, _native, _scan, _scan_band
from wetas_dtw._derivatives import Inputs, Recursions
from wetas_dtw._open_ends import clear_frame, is_frame
from wetas_dtw._region import Region

if TYPE_CHECKING:
    from jaxtyping import Float


def with_reference(backend: str, moves: str) -> tuple[Recursions, Recursions]:
    """Returns a back end's recursions and those of `scan`. Neither builds a [rows, columns, features] tensor."""

    def _of(backend: str) -> Recursions:
        return Recursions(
            *(functools.partial(_dispatch, run, backend, moves) for run in (_value, _value_and_gradients))
        )

    return _of(backend), _of("scan")


def _dispatch(run: Any, backend: str, moves: str, inputs: Inputs, gamma: Array, region: Region | None) -> Any:
    shape = inputs[0].shape if len(inputs) == 1 else (*inputs[0].shape[:2], inputs[1].shape[1])
    narrow = region is not None and region.lanes is not None
    return _backends.dispatch(
        backend, moves, shape, lambda name: run(name, inputs, gamma, region, moves), narrow=narrow
    )


def _value(name: str, inputs: Inputs, gamma: Array, region: Region | None, moves: str) -> Array:
    if name == "native":
        return _native.solve(inputs, gamma, region, moves, gradients=False)[0]
    if name == "scan" and region is not None and region.lanes is not None:
        return _scan_band.value(inputs, gamma, region, moves)
    if name == "scan" and len(inputs) == 2:
        x, y = inputs

        def _costs(rows: Array, columns: Array) -> Float[Array, "batch lanes"]:
            costs = ((x[:, rows] - y[:, columns]) ** 2).sum(-1)
            return jnp.where(is_frame(rows, region), 0, costs) if region is not None and region.open else costs

        return _scan.lazy_value(_costs, (*x.shape[:2], y.shape[1]), gamma, region, moves)
    return _backends.BACKENDS[name].value(_matrix(region, inputs), gamma, region, moves)


def _value_and_gradients(
    name: str, inputs: Inputs, gamma: Array, region: Region | None, moves: str
) -> tuple[Array, Inputs]:
    if name == "native":
        value, *gradients = _native.solve(inputs, gamma, region, moves, gradients=True)
        return value, tuple(gradients)
    if name == "scan" and region is not None and region.lanes is not None:
        return _scan_band.value_and_gradients(inputs, gamma, region, moves)
    cost, pull_back = jax.vjp(functools.partial(_matrix, region), inputs)
    value, expected = _backends.BACKENDS[name].value_and_alignment(cost, gamma, region, moves)
    return value, pull_back(expected)[0]


def _matrix(region: Region | None, inputs: Inputs) -> Float[Array, "batch rows columns"]:
    return inputs[0] if len(inputs) == 1 else clear_frame(_squared_distances(*inputs), region)


@jax.custom_jvp
def _squared_distances(x: Array, y: Array) -> Float[Array, "batch rows columns"]:
    """Returns the squared distance between each point of x and each of y, summed one feature at a time.

    The quicker |x|^2 + |y|^2 - 2 x.y loses its digits where points are close, which is where the path runs.
    """

    def _add(total: Array, feature: tuple[Array, Array]) -> tuple[Array, None]:
        return total + (feature[0][:, :, None] - feature[1][:, None, :]) ** 2, None

    start = jnp.broadcast_to(jnp.zeros_like(x[:, :, :1]), (*x.shape[:2], y.shape[1]))
    return lax.scan(_add, start, (jnp.moveaxis(x, 2, 0), jnp.moveaxis(y, 2, 0)), unroll=8)[0]


@_squared_distances.defjvp
def _squared_distances_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (dx, dy), centre = tangents, lax.stop_gradient(primals[0].mean(1, keepdims=True))
    x, y = primals[0] - centre, primals[1] - centre
    # By default a TPU multiplies in bfloat16 and a GPU in TF32, which is too coarse for the subtraction below.
    outer = functools.partial(jnp.einsum, "bnd,bmd->bnm", precision=lax.Precision.HIGHEST)
    own = (x * dx).sum(-1)[:, :, None] + (y * dy).sum(-1)[:, None, :]
    return _squared_distances(*primals), 2 * (own - outer(dx, y) - outer(x, dy))
