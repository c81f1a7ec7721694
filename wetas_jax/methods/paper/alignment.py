"""Aligns a sequential label with a window, which gives a cost and a segmentation."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

import wetas_dtw


def cost_matrix(
    order: Bool[Array, "batch labels"], logits: Float[Array, "batch time"]
) -> Float[Array, "batch labels time"]:
    """Returns -log p(label given point) for each label and point (equation 3)."""
    return jnp.where(order[:, :, None], jax.nn.softplus(-logits)[:, None], jax.nn.softplus(logits)[:, None])


def alignment_cost(
    order: Bool[Array, "batch labels"], logits: Float[Array, "batch time"], gamma: float, backend: str
) -> Float[Array, " batch"]:
    """Returns the soft-DTW cost of the alignment (equation 8), divided by the number of points."""
    cost = cost_matrix(order, logits)
    return wetas_dtw.soft_dtw(cost, gamma=gamma, moves="segment", backend=backend) / logits.shape[1]


def normal_alignment_cost(labels: int, logits: Float[Array, "batch time"], gamma: float) -> Float[Array, " batch"]:
    """Returns `alignment_cost` for a label of all zeros, whose C(T - 1, L - 1) paths all cost the same."""
    time = logits.shape[1]
    return (jax.nn.softplus(logits).sum(1) - gamma * math.log(math.comb(time - 1, labels - 1))) / time


def segmentation(
    order: Bool[Array, "batch labels"], logits: Float[Array, "batch time"], backend: str
) -> Bool[Array, "batch time"]:
    """Gives each point the label that hard DTW aligns it with (equation 1)."""
    path = wetas_dtw.alignment(cost_matrix(order, logits), gamma=0.0, moves="segment", backend=backend)
    return ((path > 0.5) & order[:, :, None]).any(1)
