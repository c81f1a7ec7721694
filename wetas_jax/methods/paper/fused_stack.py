"""The DiCNN's residual blocks as one CPU kernel (kernels/csrc/stack.cc)."""

import functools
import os
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wetas_dtw import runtime

_FORWARD, _BACKWARD = "WetasStackForward", "WetasStackBackward"


@functools.cache
def _widest_path() -> int | None:
    try:
        return runtime.load_library("wetas_jax.methods.paper._libstack", [_FORWARD, _BACKWARD])
    except runtime.UnavailableError:
        return None


def supports(width: int) -> bool:
    return width % 32 == 0 and _widest_path() is not None


def workers() -> int:
    """Returns how many windows the kernel works on at once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(2, cores or 1)


@jax.custom_vjp
def skip_sum(
    x: Float[Array, "batch time width"],
    matrices: Float[Array, "blocks taps+2 width width"],
    biases: Float[Array, "blocks 2 width"],
) -> Float[Array, "batch time width"]:
    """Returns the sum of the skip branches, without their biases. kernels/csrc/stack.h gives the layout."""
    return _call(_FORWARD, (x.shape, matrices.shape), x, matrices, biases)[0]


def _forward(x: Array, matrices: Array, biases: Array) -> tuple[Array, tuple[Array, Array]]:
    saved_shape = (len(x), len(matrices), 2, *x.shape[1:])
    skip, _, saved = _call(_FORWARD, (x.shape, matrices.shape, saved_shape), x, matrices, biases)
    return skip, (saved, matrices)


def _backward(residuals: tuple[Array, Array], skip_grad: Array) -> tuple[Array, Array, Array]:
    saved, matrices = residuals
    parts = min(len(saved), workers())
    shapes = (
        skip_grad.shape,
        matrices.shape,
        (parts, *matrices.shape),
        (parts, len(matrices), 2, saved.shape[-1]),
    )
    x_grad, _, matrices_grad, biases_grad = _call(_BACKWARD, shapes, saved, matrices, skip_grad)
    return x_grad, functools.reduce(jnp.add, matrices_grad), biases_grad.sum(0)


skip_sum.defvjp(_forward, _backward)


def _call(handler: str, shapes: Sequence[tuple[int, ...]], *arguments: Array) -> Sequence[Array]:
    outputs = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    path = np.int64(runtime.vector_path(_widest_path() or 0))
    return jax.ffi.ffi_call(handler, outputs, vmap_method="sequential")(*arguments, path=path)
