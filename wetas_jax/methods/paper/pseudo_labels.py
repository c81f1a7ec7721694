"""Turns point logits into a sequential pseudo-label (equations 6 and 7)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def activation_map(logits: Float[Array, "batch time"]) -> Float[Array, "batch time"]:
    """Scales the logits to [0, 1] within each window. A constant window maps to 0."""
    logits = jax.lax.stop_gradient(logits)
    low, high = logits.min(1, keepdims=True), logits.max(1, keepdims=True)
    return (logits - low) / jnp.where(high > low, high - low, 1)


def pseudo_label(
    activation: Float[Array, "batch time"], label_length: int, threshold: float | None
) -> Bool[Array, "batch labels"]:
    """Returns whether the activation reaches the threshold in each of L intervals of ceil(T / L) points.

    A 0 stands before and after these L labels, so that a segment need not touch an edge.
    """
    assert threshold is not None, "only the fast preset chooses its threshold"
    batch, time = activation.shape
    interval = -(-time // label_length)
    padded = jnp.pad(activation, ((0, 0), (0, interval * label_length - time)), constant_values=-jnp.inf)
    return jnp.pad(padded.reshape(batch, label_length, interval).max(2) >= threshold, ((0, 0), (1, 1)))
