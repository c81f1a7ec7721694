"""The fast preset's pooling, alignment loss and DTW segmentation.

Costs here are those of equation 3 less the cost of label 0, which every path pays alike: 0 for a normal
label, and minus the logit for an anomalous one. Extra columns at both ends let a segment touch an edge.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

import wetas_dtw

_LEAST_LISTED = 0.7  # Of the anomalous instances in a batch, half of which is drawn from the listed ones.
_ANOMALOUS_WEIGHT = 2  # Of a point. They are the fewer even in anomalous instances.


def span_alignment_loss(
    logits: Float[Array, "batch steps"],
    is_anomalous: Bool[Array, " batch"],
    margin: float,
    gamma: float,
    backend: str,
) -> Float[Array, " batch"]:
    """Equation 9 for the pseudo-label (0, 1, 0) against all zeros."""
    steps = logits.shape[1]
    cost = jnp.pad(-logits[:, None], ((0, 0), (1, 1), (1, 1)))
    as_anomalous = wetas_dtw.soft_dtw(cost, gamma=gamma, moves="segment", backend=backend) / steps
    as_normal = -gamma * math.log(math.comb(steps + 1, 2)) / steps
    return jax.nn.relu(jnp.where(is_anomalous, 1, -1) * (as_anomalous - as_normal) + margin)


@functools.partial(jax.jit, static_argnums=(2, 3))
def best_spans(gains: Float[Array, "batch time"], penalty: float, most: int, backend: str) -> Bool[Array, "batch time"]:
    """Up to `most` segments that maximise the sum of their gains, less `penalty` for each.

    One hard DTW with the label (0, 1, 0, ..., 1, 0) also finds how many there are. After the data, each 1
    has a spare column that refunds the penalty, and the 1s that the path does not need wait for those.
    """
    time, row = gains.shape[1], jnp.arange(2 * most + 1)[:, None]
    is_one = row % 2 == 1
    spare = jnp.where(is_one, jnp.where(row == row.T, -penalty, jnp.inf), 0).astype(gains.dtype)
    spare = jnp.broadcast_to(spare, (len(gains), *spare.shape))
    cost = jnp.concatenate([spare[..., :1], jnp.where(is_one[None], -gains[:, None], 0), spare], axis=2)
    path = wetas_dtw.alignment(cost, gamma=0.0, moves="segment", backend=backend)
    return path[:, 1::2, 1 : time + 1].sum(1) > 0.5


def linear_softmax(logits: Float[Array, "*batch steps"], real: Bool[Array, "*batch steps"]) -> Float[Array, " *batch"]:
    """The instance logit: of the mean probability, with each step weighted by its own (Wang et al., 2019).

    In an anomalous instance it raises the steps above half of that mean and lowers the others, so it marks extents.
    """
    p = jnp.where(real, jax.nn.sigmoid(logits), 0)
    return jnp.log((p * p).sum(-1) + 1e-12) - jnp.log((p * (1 - p)).sum(-1) + 1e-12)


def listed_logit(logit: Float[Array, " *batch"], trust: Float[Array, ""]) -> Float[Array, " *batch"]:
    """From the chance of being anomalous to that of being listed, so that an unlisted anomaly costs little.

    `trust` is the logit of how far the listing rate lies from its least value towards 1.
    """
    unlisted = math.log(1 - _LEAST_LISTED) + jax.nn.log_sigmoid(-trust)
    return jnp.log1p(-jnp.exp(unlisted)) - jnp.logaddexp(unlisted, -logit)


def point_loss(
    logits: Float[Array, "batch members steps"], targets: Int[Array, "batch time"], stride: int
) -> Float[Array, "batch members"]:
    """The mean cross-entropy of the points that have a label, 0 or 1. A step's logit holds for `stride` points."""
    padded = jnp.pad(targets, ((0, 0), (0, logits.shape[2] * stride - targets.shape[1])), constant_values=-1)
    normal, anomalous = ((padded == label).reshape(len(targets), 1, -1, stride).sum(3) for label in (0, 1))
    terms = normal * jax.nn.softplus(logits) + _ANOMALOUS_WEIGHT * anomalous * jax.nn.softplus(-logits)
    return terms.sum(2) / jnp.maximum((normal + anomalous).sum(2), 1)


def log_sum_exp(logits: Float[Array, "*batch steps"], real: Bool[Array, "*batch steps"]) -> Float[Array, " *batch"]:
    """An instance logit that one step can raise alone. It finds a few points among many, but not their extent."""
    return jax.nn.logsumexp(logits, axis=-1, where=real) - 0.5 * math.log(logits.shape[-1])
