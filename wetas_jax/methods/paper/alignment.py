"""Aligning a sequential label with an instance: its cost, and the segmentation it gives."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

import wetas_dtw


def cost_matrix(
    order: Bool[Array, "batch labels"], logits: Float[Array, "batch time"]
) -> Float[Array, "batch labels time"]:
    """-log p(label | point), equation 3."""
    return jnp.where(order[:, :, None], jax.nn.softplus(-logits)[:, None], jax.nn.softplus(logits)[:, None])


def alignment_cost(
    order: Bool[Array, "batch labels"], logits: Float[Array, "batch time"], gamma: float, backend: str
) -> Float[Array, " batch"]:
    """Soft-DTW (equation 8) per point."""
    cost = cost_matrix(order, logits)
    return wetas_dtw.soft_dtw(cost, gamma=gamma, moves="segment", backend=backend) / logits.shape[1]


def normal_alignment_cost(labels: int, logits: Float[Array, "batch time"], gamma: float) -> Float[Array, " batch"]:
    """`alignment_cost` of an all-zero label: each of its C(T - 1, L - 1) paths costs the same."""
    time = logits.shape[1]
    return (jax.nn.softplus(logits).sum(1) - gamma * math.log(math.comb(time - 1, labels - 1))) / time


def segmentation(
    order: Bool[Array, "batch labels"], logits: Float[Array, "batch time"], backend: str
) -> Bool[Array, "batch time"]:
    """Gives each point the label that hard DTW aligns it with (equation 1)."""
    path = wetas_dtw.alignment(cost_matrix(order, logits), gamma=0.0, moves="segment", backend=backend)
    return ((path > 0.5) & order[:, :, None]).any(1)
