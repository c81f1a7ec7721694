"""The likelihood of a window's label, summed over all ways to lay segments on the window.

It is the paper's alignment at gamma 1, with a free number of segments. A layout's weight is the exponential of the
evidence in the steps that it covers, less a `cost` for each segment. The layout without a segment has weight 1.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

IMPOSSIBLE = -50.0  # The evidence of a step that cannot lie in a segment.


def window_logit(evidence: Float[Array, "*batch steps"], cost: Float[Array, " *batch"]) -> Float[Array, " *batch"]:
    """Returns the log-odds that the window holds a segment: the log of the total weight of all layouts with one."""
    odds = _filtered(evidence, cost)
    gains = jax.nn.softplus(odds)
    # The total weight grows by the factor 1 + exp(odds) in each step, and these increments add up to the result.
    before = jnp.cumsum(gains, axis=0) - gains
    return jax.nn.logsumexp(odds + before, axis=0)


def step_logits(evidence: Float[Array, "*batch steps"], cost: Float[Array, " *batch"]) -> Float[Array, "*batch steps"]:
    """Returns the log-odds that each step lies in a segment, given the evidence before it and after it."""
    forward, backward = jnp.moveaxis(_filtered(jnp.stack([evidence, evidence[..., ::-1]]), cost[None]), 0, -1)
    return forward + backward[..., ::-1] - evidence + cost[..., None]


def _filtered(evidence: Array, cost: Array) -> Array:
    """Returns the log-odds [steps, *batch] that each step lies in a segment, given the evidence up to that step."""

    def _step(odds: Array, x: Array) -> tuple[Array, Array]:
        odds = jnp.logaddexp(odds, -cost) - jax.nn.softplus(odds) + x
        return odds, odds

    return jax.lax.scan(_step, jnp.full_like(evidence[..., 0], IMPOSSIBLE), jnp.moveaxis(evidence, -1, 0))[1]
