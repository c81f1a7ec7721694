"""This preset's networks. Each has a replica for every fold, and gives logits [batch, replicas, steps].

Weights come from NumPy, since compiling JAX's generator would take a tenth of a small run.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.methods.former.ensemble.bank import HALO
from wetas_jax.methods.former.ensemble.inputs import FOLDS

View = Float[Array, "batch steps kinds channels"]
Logits = Float[Array, "batch replicas steps"]
_FIRST_LOGIT = -2.0  # Logits start this low, because most points are normal.
_QUIET_OUTPUT = 0.1  # Scales down the last layer, so that training starts near _FIRST_LOGIT.


def _normal(rng: np.random.Generator, *shape: int, gain: float = 1) -> nnx.Param:
    """Returns normally distributed weights [replicas, ..., inputs, outputs]."""
    return nnx.Param(rng.normal(0, gain / shape[-2] ** 0.5, (FOLDS, *shape)).astype(np.float32))


def _zeros(*shape: int) -> nnx.Param:
    return nnx.Param(np.zeros((FOLDS, *shape), np.float32))


class WeightedExcess(nnx.Module):
    """The log of a positively weighted sum of excesses. Any excess raises it, even of a kind that training lacked."""

    # A pace scales a parameter, so that shared weights move faster than single ones, which could overfit. This is the
    # pace of the weight of each kind of excess.
    _KIND_PACE = 3
    _CHANNEL_PACE = 2  # The pace of each channel's weight.
    _PACE = 3  # The pace of the slope.
    _USUAL = 2  # The sum of excesses at which the first logit is about _FIRST_LOGIT.
    _USUAL_PER_WEIGHT = 0.05  # That sum grows by this much for each weight, because each one adds noise.
    _LEAST = 0.03  # A floor under the sum, so that a point with no excess has a finite logit.
    _SLOPE = 2  # The first slope of the logit.
    _OFFSET_GAIN = 9  # Scales the offset, so that a few hundred updates can span the range of the logits.

    def __init__(self, kinds: int, channels: int) -> None:
        self.kind, self.channel, self.single = _zeros(kinds, 1), _zeros(1, channels), _zeros(kinds, channels)
        self.slope, self.offset = _zeros(1), _zeros(1)

    def __call__(self, view: View) -> Logits:
        logs = self._KIND_PACE * self.kind[...] + self._CHANNEL_PACE * self.channel[...] + self.single[...]
        weights = jnp.exp(logs).reshape(FOLDS, -1)
        usual = weights.mean(1, keepdims=True) * (self._USUAL + self._USUAL_PER_WEIGHT * weights.shape[1])
        total = (jax.lax.collapse(view, 2) @ (weights / usual).T).swapaxes(1, 2)
        slope = self._SLOPE * jnp.exp(self._PACE * self.slope[None])
        return slope * jnp.log(self._LEAST + total) + self._OFFSET_GAIN * self.offset[None] + _FIRST_LOGIT


class StepNet(nnx.Module):
    """A linear path beside a hidden layer with one residual convolution. Its logits leave out the halo's steps."""

    def __init__(self, inputs: int, width: int, rng: np.random.Generator) -> None:
        self.input, self.linear, self.conv = (
            _normal(rng, inputs, width),
            _zeros(inputs, 1),
            _normal(rng, 3 * width, width),
        )
        self.input_bias, self.conv_bias, self.offset = _zeros(1, width), _zeros(1, width), _zeros(1)
        self.output = _normal(rng, width, 1, gain=_QUIET_OUTPUT)

    def __call__(self, view: View) -> Logits:
        batch, steps = len(view), view.shape[1] - 2 * HALO
        first = jnp.concatenate([self.input[...], self.linear[...]], axis=2)
        both = jnp.einsum("bsi,rio->rbso", jax.lax.collapse(view, 2), first)
        hidden = jax.nn.relu(both[..., :-1] + self.input_bias[:, None])
        taps = [hidden[:, :, start : start + steps].reshape(FOLDS, batch * steps, -1) for start in (0, HALO, 2 * HALO)]
        hidden = taps[1] + jax.nn.relu(jnp.concatenate(taps, axis=2) @ self.conv[...] + self.conv_bias[...])
        logits = (hidden @ self.output[...]).reshape(FOLDS, batch, steps) + both[:, :, HALO:-HALO, -1]
        return logits.swapaxes(0, 1) + self.offset[None] + _FIRST_LOGIT


class UNet(nnx.Module):
    """Convolutions at a few resolutions, with added skips. The length must be a multiple of 2 ** levels."""

    def __init__(self, inputs: int, width: int, levels: int, taps: int, rng: np.random.Generator) -> None:
        self.input, self.convs = _normal(rng, inputs, width), _normal(rng, 2 * levels + 1, taps * width, width)
        self.biases, self.offset = _zeros(2 * levels + 2, 1, width), _zeros(1, 1)
        self.output = _normal(rng, width, 1, gain=_QUIET_OUTPUT)

    def __call__(self, view: View, replica: Array | None = None) -> Logits:
        """Returns the logits. If `replica` [batch] is given, each instance passes through only that replica."""
        weights = self.input[...], self.convs[...], self.biases[...], self.output[...], self.offset[...]
        x = jax.lax.collapse(view, 2)
        if replica is not None:
            return jax.vmap(_unet)(x, *(one[replica] for one in weights))[:, None]
        return jax.lax.map(lambda own: jax.vmap(lambda one: _unet(one, *own))(x), weights).swapaxes(0, 1)


def _unet(x: Array, first: Array, convs: Array, biases: Array, output: Array, offset: Array) -> Float[Array, " time"]:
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
