"""The fast preset's pooling and losses, apart from the chain's."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

import wetas_dtw


def linear_softmax(logits: Float[Array, "*batch steps"], real: Bool[Array, "*batch steps"]) -> Float[Array, " *batch"]:
    """Returns the logit of the steps' mean probability, with each step weighted by its own (Wang et al., 2019).

    In an anomalous window, its gradient raises the steps above half of that mean and lowers the others. So the networks
    learn to mark an anomaly's whole extent.
    """
    p = jnp.where(real, jax.nn.sigmoid(logits), 0)
    return jnp.log((p * p).sum(-1) + 1e-12) - jnp.log((p * (1 - p)).sum(-1) + 1e-12)


def listed_logit(logit: Float[Array, " *batch"], unlisted: Float[Array, " *batch"]) -> Float[Array, " *batch"]:
    """Turns the log-odds that a window is anomalous into the log-odds that it is listed as anomalous.

    `unlisted` is the share of the anomalous windows that are not listed.
    """
    return jnp.log1p(-unlisted) - jnp.logaddexp(jnp.log(unlisted), -logit)


def point_loss(logits: Float[Array, "*batch steps"], shares: Float[Array, "*batch steps 2"]) -> Float[Array, " *batch"]:
    """Returns the mean cross-entropy of the labelled points.

    `shares` holds the share of each step's points that is labelled normal, and the share that is labelled anomalous.
    """
    terms = shares[..., 0] * jax.nn.softplus(logits) + shares[..., 1] * jax.nn.softplus(-logits)
    return terms.sum(-1) / jnp.maximum(shares.sum((-2, -1)), 1)


def span_alignment_loss(
    logits: Float[Array, "batch steps"],
    is_anomalous: Bool[Array, " batch"],
    margin: float,
    gamma: float,
    backend: str,
) -> Float[Array, " batch"]:
    """Returns the paper's alignment loss (equation 9) for the pseudo-label (0, 1, 0) against all zeros.

    The costs are those of equation 3 less the cost of label 0, which every path pays alike. An extra column at each
    end lets the segment touch an edge.
    """
    steps = logits.shape[1]
    cost = jnp.pad(-logits[:, None], ((0, 0), (1, 1), (1, 1)))
    as_anomalous = wetas_dtw.soft_dtw(cost, gamma=gamma, moves="segment", backend=backend) / steps
    as_normal = -gamma * math.log(math.comb(steps + 1, 2)) / steps
    return jax.nn.relu(jnp.where(is_anomalous, 1, -1) * (as_anomalous - as_normal) + margin)
