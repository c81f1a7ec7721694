"""Back end `native`: the vectorised, threaded CPU kernel in kernels/csrc."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wetas_dtw import _library, _sharding
from wetas_dtw._region import Region

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_BATCH = "WetasDtw"
_PAIRS = "WetasDtwPairs"
_NO_BAND = -1
_Result = tuple[tuple[int, ...], np.dtype]  # The shape of one example's result, and its type.


@functools.cache
def _load() -> int | str:
    """Loads the kernel. Returns the index of the widest vector path, or the reason why the kernel cannot be used."""
    try:
        return _library.load("wetas_dtw._libdtw", [_BATCH, _PAIRS])
    except _library.UnavailableError as error:
        return str(error)


def problem() -> str | None:
    """Returns why the kernel cannot be used, or None if it can."""
    loaded = _load()
    return loaded if isinstance(loaded, str) else None


def vector_path() -> int:
    return _library.vector_path(int(_load()))


def dependent_steps(rows: int, columns: int) -> int:
    """The whole recursion is one call."""
    return 1


def solve(
    inputs: Sequence[Array], gamma: Array, region: Region | None, moves: str, *, gradients: bool
) -> Sequence[Array]:
    """Returns the value and, if `gradients`, its gradient by each input.

    `inputs` is one cost matrix, or two series whose cost is the squared Euclidean distance.
    """
    return _call(inputs, gamma, region, moves, [(one.shape[1:], one.dtype) for one in inputs if gradients])


def path(
    cost: Float[Array, "batch rows columns"], region: Region | None, moves: str, steps: int
) -> Int[Array, "batch steps 2"]:
    """Returns the cells of each cheapest path, in room for `steps` of them. The frame of open ends is left out."""
    return _call([cost], jnp.zeros((), cost.dtype), region, moves, [((steps, 2), np.dtype(np.int32))])[1]


def _call(
    inputs: Sequence[Array], gamma: Array, region: Region | None, moves: str, results: Sequence[_Result]
) -> Sequence[Array]:
    """Runs the kernel on a batch. Returns the value, and then the `results`, which tell the kernel what to compute."""

    def _kernel(inputs: Sequence[Array], gamma: Array, region: Region | None) -> Sequence[Array]:
        sizes = []
        if region is not None:
            band = jnp.full_like(region.rows, _NO_BAND) if region.band is None else region.band
            sizes = [jnp.stack([region.rows, region.columns, band], axis=1)]
        outputs = [jax.ShapeDtypeStruct((len(gamma), *shape), dtype) for shape, dtype in (((), gamma.dtype), *results)]
        return jax.ffi.ffi_call(_BATCH, outputs)(
            gamma,
            *inputs,
            *sizes,
            path=np.int64(vector_path()),
            standard=moves == "standard",
            open=region is not None and region.open,
            packed=region is not None and region.packed,
            sized=region is not None,
        )

    return _sharding.per_example(_kernel, inputs, gamma, region)


def all_pairs(
    series: Sequence[Array],
    lengths: Sequence[Array],
    gamma: Array,
    band: Array | None,
    moves: str,
    *,
    is_open: bool,
    symmetric: bool,
) -> Float[Array, "x_count y_count"]:
    """Returns the distance from each series of one collection to each series of another.

    `symmetric` says that both are the same collection, so that each pair is solved only once.
    """
    counts, ranks = tuple(map(len, series)), (2, 0, 2, 0, 0, 0)

    def _kernel(*operands: Array) -> Array:
        *batch, height, width = _sharding.batch_shape(operands, ranks)
        size = math.prod(batch)
        x, rows = _sharding.rebatch(operands[:2], ranks[:2], (*batch, height, 1), (size, height))
        y, columns = _sharding.rebatch(operands[2:4], ranks[2:4], (*batch, 1, width), (size, width))
        values = jax.ffi.ffi_call(_PAIRS, jax.ShapeDtypeStruct((size, height, width), x.dtype))(
            *_sharding.rebatch(operands[4:], ranks[4:], (*batch, 1, 1), (size,)),
            x,
            jnp.clip(rows, 1, x.shape[2]),
            y,
            jnp.clip(columns, 1, y.shape[2]),
            path=np.int64(vector_path()),
            standard=moves == "standard",
            open=is_open,
            symmetric=symmetric and (height, width) == counts,  # A device may have only a part of the result.
        )
        return values.reshape(*batch, height, width)

    reach = jnp.asarray(_NO_BAND if band is None else band, jnp.int32)
    x, y = (series[0][:, None], lengths[0][:, None]), (series[1][None], lengths[1][None])
    return _sharding.partitioned(_kernel, (*x, *y, gamma[None, None], reach[None, None]), ranks)
