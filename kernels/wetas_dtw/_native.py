"""Back end `native`: the vectorised, threaded CPU kernel in kernels/csrc."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wetas_dtw import _library
from wetas_dtw._region import Region

_HANDLER = "WetasDtw"


@functools.cache
def _load() -> int | str:
    """The widest vector path, or why the kernel cannot be used."""
    try:
        return _library.load("wetas_dtw._libdtw", [_HANDLER])
    except _library.UnavailableError as error:
        return str(error)


def problem() -> str | None:
    """Why the kernel cannot be used; None if it can."""
    loaded = _load()
    return loaded if isinstance(loaded, str) else None


def vector_path() -> int:
    return _library.vector_path(int(_load()))


def dependent_steps(rows: int, columns: int) -> int:
    """The whole recursion is one call."""
    return 1


def value(cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str) -> Array:
    return solve([cost], gamma, region, moves, gradients=False)[0]


def value_and_alignment(
    cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str
) -> tuple[Float[Array, " batch"], Float[Array, "batch rows columns"]]:
    result, alignment = solve([cost], gamma, region, moves, gradients=True)
    return result, alignment


def solve(
    inputs: Sequence[Array], gamma: Array, region: Region | None, moves: str, *, gradients: bool
) -> Sequence[Array]:
    """The value, then its gradient by each input: one cost matrix, or two series at squared distance."""
    gammas = jnp.broadcast_to(gamma, inputs[0].shape[:1])
    bounds = [] if region is None else [region.bounds]
    outputs = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (gammas, *(inputs if gradients else ()))]
    return jax.ffi.ffi_call(_HANDLER, outputs, vmap_method="broadcast_all")(
        gammas,
        *inputs,
        *bounds,
        standard=moves == "standard",
        bounded=bool(bounds),
        path=np.int64(vector_path()),
    )
