"""The two losses of Algorithm 1, per window."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Key

from wetas_jax.methods.paper.alignment import alignment_cost, normal_alignment_cost
from wetas_jax.methods.paper.pseudo_labels import activation_map, pseudo_label
from wetas_jax.methods.paper.settings import WetasConfig


def classification_loss(logit: Float[Array, " batch"], is_anomalous: Bool[Array, " batch"]) -> Float[Array, " batch"]:
    """Binary cross entropy, equation 5."""
    return optax.sigmoid_binary_cross_entropy(logit, is_anomalous.astype(logit.dtype))


def alignment_loss(
    logits: Float[Array, "batch time"], is_anomalous: Bool[Array, " batch"], config: WetasConfig
) -> Float[Array, " batch"]:
    """Hinge loss, equation 9: the true pseudo-label must align more cheaply than the corrupted one.

    Of the two labels y * order and (1 - y) * order, one is `order` and the other is all zeros.
    """
    order = pseudo_label(activation_map(logits), config.label_length, config.threshold)
    as_anomalous = alignment_cost(order, logits, config.gamma, config.dtw_backend)
    as_normal = normal_alignment_cost(order.shape[1], logits, config.gamma)
    positive = jnp.where(is_anomalous, as_anomalous, as_normal)
    negative = jnp.where(is_anomalous, as_normal, as_anomalous)
    return jax.nn.relu(positive - negative + config.margin)


def zero_negative_loss(
    logits: Float[Array, "batch time"], is_anomalous: Bool[Array, " batch"], config: WetasConfig
) -> Float[Array, " batch"]:
    """Returns `alignment_loss` with a negative pseudo-label of all zeros.

    On a normal window both labels are then equal, so the loss is the margin.
    """
    return jnp.where(is_anomalous, alignment_loss(logits, is_anomalous, config), config.margin)


def random_negative_loss(
    logits: Float[Array, "batch time"],
    is_anomalous: Bool[Array, " batch"],
    keys: Key[Array, " batch"],
    config: WetasConfig,
) -> Float[Array, " batch"]:
    """The ablation of `alignment_loss` in which coin flips make the negative pseudo-label."""
    order = pseudo_label(activation_map(logits), config.label_length, config.threshold)
    flips = jax.vmap(lambda key: jax.random.bernoulli(key, 0.5, (config.label_length,)))(keys)
    positive = alignment_cost(order & is_anomalous[:, None], logits, config.gamma, config.dtw_backend)
    negative = alignment_cost(jnp.pad(flips, ((0, 0), (1, 1))), logits, config.gamma, config.dtw_backend)
    return jax.nn.relu(positive - negative + config.margin)
