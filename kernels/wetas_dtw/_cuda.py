"""Back end `cuda`: the kernel in kernels/csrc/block.h, with a block of threads for each example."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wetas_dtw import _library, _memory, _sharding
from wetas_dtw._region import Region

if TYPE_CHECKING:
    from jaxtyping import Float

HANDLER, LIBRARY = "WetasDtwCuda", "wetas_dtw._libdtwcuda"
_THREADS = 256


@functools.cache
def problem() -> str | None:
    """Returns why the kernel cannot be used, or None if it can. The first call loads the kernel."""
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


def is_wasteful(batch: int, rows: int, columns: int) -> bool:
    """Whether the cost matrices would crowd the device. `scan` finds the distance of two series without them."""
    return 4 * batch * rows * columns > _memory.device_bytes()


def value(cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str) -> Array:
    return _sharding.per_example(functools.partial(_solve, moves, False), [cost], gamma, region)[0]


def value_and_alignment(
    cost: Float[Array, "batch rows columns"], gamma: Array, region: Region | None, moves: str
) -> tuple[Float[Array, " batch"], Float[Array, "batch rows columns"]]:
    return _sharding.per_example(functools.partial(_solve, moves, True), [cost], gamma, region)


def _solve(moves: str, gradients: bool, inputs: Sequence[Array], gamma: Array, region: Region | None) -> tuple:
    """Runs the kernel, and returns the value and, if `gradients`, the alignment.

    The kernel's scratch arrays are declared as results too, so that XLA allocates them.
    """
    (cost,), standard = inputs, moves == "standard"
    batch, rows, columns = cost.shape
    shapes = [(batch,), (batch, columns), cost.shape, (batch, 1 + standard, rows, columns)]
    outputs = [jax.ShapeDtypeStruct(shape, cost.dtype) for shape in shapes[: 4 if gradients else 2]]
    bounds = [] if region is None else [jnp.stack([region.start, region.stop], axis=-1)]
    results = jax.ffi.ffi_call(HANDLER, outputs)(gamma, cost, *bounds, standard=standard, threads=np.int64(_THREADS))
    return tuple(results[::2])
