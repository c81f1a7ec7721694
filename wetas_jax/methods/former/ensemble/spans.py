"""The pooling and the losses that only this preset has."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# At least this share of a batch's anomalous instances is listed, since half of the batch is drawn from listed ones.
_LEAST_LISTED = 0.7
_ANOMALOUS_WEIGHT = 2  # The weight of an anomalous point. Such points are a minority even in anomalous instances.


def listed_logit(logit: Float[Array, " *batch"], trust: Float[Array, ""]) -> Float[Array, " *batch"]:
    """Turns the logit of being anomalous into that of being listed, so that an unlisted anomaly costs little.

    `trust` is the logit of how far the listing rate lies from its least value towards 1.
    """
    unlisted = math.log(1 - _LEAST_LISTED) + jax.nn.log_sigmoid(-trust)
    return jnp.log1p(-jnp.exp(unlisted)) - jnp.logaddexp(unlisted, -logit)


def point_loss(
    logits: Float[Array, "batch members steps"], targets: Int[Array, "batch time"], stride: int
) -> Float[Array, "batch members"]:
    """Returns the mean cross-entropy of the points with a label of 0 or 1. Each logit covers `stride` points."""
    padded = jnp.pad(targets, ((0, 0), (0, logits.shape[2] * stride - targets.shape[1])), constant_values=-1)
    normal, anomalous = ((padded == label).reshape(len(targets), 1, -1, stride).sum(3) for label in (0, 1))
    terms = normal * jax.nn.softplus(logits) + _ANOMALOUS_WEIGHT * anomalous * jax.nn.softplus(-logits)
    return terms.sum(2) / jnp.maximum((normal + anomalous).sum(2), 1)


def log_sum_exp(logits: Float[Array, "*batch steps"], real: Bool[Array, "*batch steps"]) -> Float[Array, " *batch"]:
    """Returns an instance logit that one step can raise. It finds a few points among many, but not their extent."""
    return jax.nn.logsumexp(logits, axis=-1, where=real) - 0.5 * math.log(logits.shape[-1])
