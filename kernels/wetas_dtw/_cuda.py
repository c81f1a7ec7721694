"""Back end `cuda`: the kernel in kernels/csrc/block.h, with a block of threads for each example."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wetas_dtw import _library
from wetas_dtw._region import Region

HANDLER, LIBRARY = "WetasDtwCuda", "wetas_dtw._libdtwcuda"
_THREADS = 256


@functools.cache
def problem() -> str | None:
    """Why the kernel cannot be used; None if it can."""
    try:
        jax.local_devices(backend="cuda")
    except RuntimeError:
        return "JAX finds no NVIDIA GPU"
    try:
        _library.register(_library.path_of(LIBRARY, "nvcc"), [HANDLER], "CUDA")
    except _library.UnavailableError as error:
        return str(error)
    return None


def dependent_steps(rows: int, columns: int) -> int:
    """The whole recursion is one launch."""
    return 1


def value(cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str) -> Array:
    return _solve(cost, gamma, region, moves, gradients=False)[0]


def value_and_alignment(
    cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str
) -> tuple[Float[Array, " batch"], Float[Array, "batch rows columns"]]:
    result, _, alignment, _ = _solve(cost, gamma, region, moves, gradients=True)
    return result, alignment


def _solve(cost: Array, gamma: Array, region: Region | None, moves: str, *, gradients: bool) -> Sequence[Array]:
    """The kernel's scratch memory is among the results, so that XLA plans it."""
    (batch, rows, columns), standard = cost.shape, moves == "standard"
    shapes = [(batch,), (batch, columns), cost.shape, (batch, 1 + standard, rows, columns)]
    outputs = [jax.ShapeDtypeStruct(shape, cost.dtype) for shape in shapes[: 4 if gradients else 2]]
    return jax.ffi.ffi_call(HANDLER, outputs, vmap_method="broadcast_all")(
        jnp.broadcast_to(gamma, (batch,)),
        cost,
        *([] if region is None else [region.bounds]),
        standard=standard,
        threads=np.int64(_THREADS),
    )
