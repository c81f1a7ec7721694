"""The fast preset's training loss and its gradient as one CPU kernel (kernels/csrc/fast_losses.h)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wetas_dtw import runtime
from wetas_jax.methods.fast.ensemble import Ensemble, noise
from wetas_jax.training.learner import Batch

_HANDLER = "WetasFastGradient"
# The threads take the parts of a batch in turn. Each part has a gradient of its own, so many would cost more than they
# save. Their number is fixed, so that the result does not depend on the number of cores.
_PARTS = 4


class Terms(NamedTuple):
    """What the loss needs to know about each window. Each field has the shape [batch]."""

    fold: Array
    real_steps: Array  # The steps before the end of the series.
    label: Array
    unlisted: Array  # The share of the anomalous windows that are not listed.
    weight: Array  # The weight of the loss on the window's label.


@functools.cache
def _widest_path() -> int | None:
    try:
        return runtime.load_library(f"{__package__}._libfast", [_HANDLER])
    except runtime.UnavailableError:
        return None


def is_available() -> bool:
    return _widest_path() is not None


def total_loss(network: Ensemble, batch: Batch, *, point_weight: float) -> Float[Array, ""]:
    """Returns the weighted sum of the first of `FastLearner.losses`. It has a gradient for the network's weights."""
    seen, weight, targets = batch.extra, batch.weight, batch.targets
    scale = point_weight * weight / jnp.maximum(targets.points.sum((1, 2)), 1)
    points, weight = targets.points * scale[:, None, None], weight * targets.weight
    real_steps = batch.real[:, :: network.grid.stride].sum(1)
    terms = Terms(fold=seen.fold, real_steps=real_steps, label=batch.label, unlisted=targets.unlisted, weight=weight)
    given = (
        seen.features,
        seen.excess,
        jnp.stack(noise(batch.seed, seen.features.shape[2], network.signed), axis=1),
        jnp.stack([one.astype(jnp.float32) for one in terms], axis=1),
        points,
    )
    return _loss(network.packed(), given, network.layout())


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _loss(weights: Array, given: tuple[Array, ...], layout: tuple[int, ...]) -> Array:
    return _forward(weights, given, layout)[0]


def _forward(weights: Array, given: tuple[Array, ...], layout: tuple[int, ...]) -> tuple[Array, Array]:
    """Returns the loss and its gradient, which the kernel finds in one pass."""
    shape = jax.ShapeDtypeStruct((min(len(given[0]), _PARTS), weights.size + 1), jnp.float32)
    path, sizes = np.int64(runtime.vector_path(_widest_path() or 0)), np.array([weights.shape[1], *layout], np.int64)
    parts = jax.ffi.ffi_call(_HANDLER, shape, vmap_method="sequential")(weights, *given, layout=sizes, path=path)
    sums = functools.reduce(jnp.add, parts)
    # The kernel's clipping can hide a weight that has overflowed, and training must notice one.
    return jnp.where(jnp.isfinite(weights).all(), sums[-1], jnp.nan), sums[:-1].reshape(weights.shape)


def _backward(layout: tuple[int, ...], gradient: Array, of_loss: Array) -> tuple[Array, None]:
    return of_loss * gradient, None


_loss.defvjp(_forward, _backward)
