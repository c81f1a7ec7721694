"""How much each channel raises the logits of the marked steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wetas_jax.methods.fast.inputs import Viewed
from wetas_jax.methods.fast.steps import Grid
from wetas_jax.methods.fast.views import EXCESSES, SIGNED


def contributions(
    logits: Callable[[Viewed], Float[Array, "batch members steps"]],
    seen: Viewed,
    marks: Float[Array, "batch steps"],
    grid: Grid,
) -> Float[Array, "batch steps channels"]:
    """Returns how much each channel raises the logits of the marked steps, in each step.

    A view contributes its change from a normal value, times the gradient halfway through that change. The normal value
    is 0 for an excess, and the mean over the unmarked steps for a signed view. In each step, the members with the
    highest logits count most.
    """
    features, excess = seen.features.astype(jnp.float32), seen.excess.astype(jnp.float32)
    signed, rest = features.shape[2] - 2 * EXCESSES, 1 - marks[..., None]
    usual = (features[:, grid.core, :signed] * rest).sum(1, keepdims=True) / (1 + rest.sum(1, keepdims=True))
    change = features.at[..., :signed].add(-usual)
    halfway, backward = jax.vjp(
        lambda features, excess: logits(seen._replace(features=features, excess=excess)),
        features - change / 2,
        excess / 2,
    )
    of_features, of_excess = backward(jax.nn.softmax(halfway, axis=1) * marks[:, None])
    gains, shape = (of_features * change)[:, grid.core], (*marks.shape, -1, signed // SIGNED)
    # What the channels' joint excess adds is shared among the channels in proportion to their own excesses.
    joint, each = gains[..., signed:].reshape(*marks.shape, 2, EXCESSES, 1).sum(2), excess.reshape(shape)
    by_excess = (of_excess.reshape(shape) + joint / (each.sum(3, keepdims=True) + 1e-6)) * each
    return gains[..., :signed].reshape(shape).sum(2) + by_excess.sum(2)
