"""This design's networks, as functions of their stored weights. Each weight's first axis counts the replicas."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.stored.ensemble.bank import HALO

# These members only weigh excesses over the normal range. The others could learn any pattern.
MONOTONE = ("range", "drift", "peak", "excess", "surge")
_FIRST_LOGIT = -2.0  # The logit of an untrained network.
# A pace scaled a weight, so that shared weights moved faster in training than single ones.
_KIND_PACE = 3
_CHANNEL_PACE = 2
_SLOPE_PACE = 3
_USUAL = 2  # The sum of excesses at which an untrained logit is about _FIRST_LOGIT.
_USUAL_PER_WEIGHT = 0.05  # That sum grows by this much for each weight, because each one adds noise.
_LEAST = 0.03  # A floor under the sum, so that a point with no excess has a finite logit.
_SLOPE = 2  # The slope of an untrained logit.
_OFFSET_GAIN = 9  # Scales the offset.


def weight_names(member: str) -> str:
    """Returns the names of a member's weights, in the order in which its function takes them."""
    if member in MONOTONE:
        return "kind channel single slope offset"
    if member == "shape":
        return "input convs biases output offset"
    return "input linear input_bias conv conv_bias output offset"


def logits(
    member: str, network: nnx.Dict, view: Float[Array, "batch steps kinds channels"]
) -> Float[Array, "batch replicas steps"]:
    """Returns a logit for each step of the view. Those of its halo mean nothing."""
    x, weights = jax.lax.collapse(view, 2), [network[name][...] for name in weight_names(member).split()]
    if member == "shape":
        return jax.lax.map(lambda own: jax.vmap(lambda one: _unet(one, *own))(x), weights).swapaxes(0, 1)
    if member in MONOTONE:
        return _weighted_excess(x, *weights)
    return jnp.pad(_step_net(x, *weights), ((0, 0), (0, 0), (HALO, HALO)))


def _weighted_excess(x: Array, kind: Array, channel: Array, single: Array, slope: Array, offset: Array) -> Array:
    """Returns the log of a positively weighted sum of excesses."""
    weights = jax.lax.collapse(jnp.exp(_KIND_PACE * kind + _CHANNEL_PACE * channel + single), 1)
    usual = weights.mean(1, keepdims=True) * (_USUAL + _USUAL_PER_WEIGHT * weights.shape[1])
    total, gain = (x @ (weights / usual).T).swapaxes(1, 2), _SLOPE * jnp.exp(_SLOPE_PACE * slope[None])
    return gain * jnp.log(_LEAST + total) + _OFFSET_GAIN * offset[None] + _FIRST_LOGIT


def _step_net(
    x: Array, first: Array, linear: Array, bias: Array, conv: Array, conv_bias: Array, output: Array, offset: Array
) -> Array:
    """Returns the sum of a linear path and a hidden layer with one residual convolution, without the halo's steps."""
    replicas, batch, steps = len(first), len(x), x.shape[1] - 2 * HALO
    both = jnp.einsum("bsi,rio->rbso", x, jnp.concatenate([first, linear], axis=2))
    hidden = jax.nn.relu(both[..., :-1] + bias[:, None])
    taps = [hidden[:, :, start : start + steps].reshape(replicas, batch * steps, -1) for start in (0, HALO, 2 * HALO)]
    hidden = taps[1] + jax.nn.relu(jnp.concatenate(taps, axis=2) @ conv + conv_bias)
    last = (hidden @ output).reshape(replicas, batch, steps) + both[:, :, HALO:-HALO, -1]
    return last.swapaxes(0, 1) + offset[None] + _FIRST_LOGIT


def _unet(x: Array, first: Array, convs: Array, biases: Array, output: Array, offset: Array) -> Float[Array, " time"]:
    """Returns one replica's logits for one window, from convolutions at a few resolutions with added skips."""
    levels, taps = len(convs) // 2, convs.shape[1] // convs.shape[2]

    def _conv(hidden: Array, layer: int) -> Array:
        padded = jnp.pad(hidden, (((taps - 1) // 2, taps // 2), (0, 0)))
        around = jnp.concatenate([padded[tap : tap + len(hidden)] for tap in range(taps)], axis=1)
        return jax.nn.relu(around @ convs[layer] + biases[layer + 1])

    hidden, skips = jax.nn.relu(x @ first + biases[0]), []
    for level in range(levels):
        skips.append(_conv(hidden, level))
        hidden = skips[-1].reshape(len(hidden) // 2, 2, -1).mean(1)
    hidden = _conv(hidden, levels)
    for level in range(levels):
        hidden = _conv(hidden.repeat(2, axis=0) + skips.pop(), levels + 1 + level)
    return (hidden @ output + offset)[:, 0] + _FIRST_LOGIT
