"""The members of the fast preset: which network sees what, its logits, and what each channel adds to them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float, UInt32

from wetas_jax.methods.fast import chain
from wetas_jax.methods.fast.inputs import Viewed, feature_count
from wetas_jax.methods.fast.losses import linear_softmax
from wetas_jax.methods.fast.networks import FIRST_LOGIT, ChainSum, LocalNet, Replicas, SteepSum, UNet
from wetas_jax.methods.fast.settings import FastConfig
from wetas_jax.methods.fast.steps import Grid
from wetas_jax.methods.fast.views import EXCESSES, POINTWISE, SIGNED

# Training adds noise to the signed views (see views.py), so that no detail of one view can identify a window.
_NOISE = 0.3  # Each signed view is shifted by about this much throughout a window.
_DROPOUT = 0.1  # This share of the signed views is hidden.
# Training draws from these tables, since compiling JAX's generator would take a tenth of a small run.
_SHIFTS = np.random.default_rng(0).normal(0, _NOISE, 1 << 13).astype(np.float32)
_GAINS = ((np.random.default_rng(1).random(1 << 13) > _DROPOUT) / (1 - _DROPOUT)).astype(np.float32)


class Opinions(NamedTuple):
    """The log-odds that each step, and each window, is anomalous."""

    steps: Float[Array, "batch members replicas steps"]
    window: Float[Array, "batch members replicas"]


def noise(seeds: UInt32[Array, " batch"], features: int, signed: int) -> tuple[Array, Array]:
    """Returns the shifts and the gains [batch, features] of training. Only the first `signed` features get any."""
    draws = (seeds[:, None] + jnp.arange(features, dtype=jnp.uint32)[None]) % len(_SHIFTS)
    is_signed = jnp.arange(features)[None] < signed
    return jnp.where(is_signed, jnp.asarray(_SHIFTS)[draws], 0), jnp.where(is_signed, jnp.asarray(_GAINS)[draws], 1)


class Ensemble(nnx.Module):
    def __init__(self, config: FastConfig, channels: int, window: int, seed: int) -> None:
        rng, features, width = np.random.default_rng(seed), feature_count(channels), config.hidden_size
        self.grid, self.signed = nnx.static(Grid(window)), SIGNED * channels
        self.chain, self.sum = ChainSum(POINTWISE, channels), SteepSum(EXCESSES, channels)
        self.local = LocalNet(features, max(1, 2 * width // 3), rng)
        levels = min(config.n_layers, Grid(window).steps.bit_length())
        self.unet = UNet(features, width, levels, config.kernel_size, rng)

    def packed(self) -> Float[Array, "folds weights"]:
        """Returns each replica's weights in the order in which the kernel reads them (kernels/csrc/fast_networks.h)."""
        local, unet = self.local, self.unet
        layers = local.input, local.hidden, local.output, unet.input, unet.output, *unet.down, *unet.up
        offsets = [FIRST_LOGIT * (layer in (local.output, unet.output)) for layer in layers]
        pairs = [(layer.kernel[...], layer.bias[...] + offset) for layer, offset in zip(layers, offsets, strict=True)]
        sums = *self.chain.terms(), self.chain.costs(), *self.sum.terms()
        arrays = [one.reshape(len(one), -1) for part in (sums, *pairs) for one in part]
        return arrays[0].__array_namespace__().concat(arrays, axis=1)

    def layout(self) -> tuple[int, ...]:
        """Returns the sizes for the kernel: the widths of `local` and `unet`, and the U-Net's levels and taps."""
        return self.local.input.outputs, self.unet.input.outputs, len(self.unet.down), self.unet.taps

    def __call__(
        self,
        seen: Viewed,
        real: Bool[Array, "batch time"],
        replicas: Replicas,
        seeds: UInt32[Array, " batch"] | None = None,
    ) -> Opinions:
        """Returns each member's logits from the given `replicas`. With `seeds`, the features get training's noise."""
        x, excess = seen.features.astype(jnp.float32), seen.excess.astype(jnp.float32)
        if seeds is not None:
            shift, gain = noise(seeds, x.shape[2], self.signed)
            x = (x + shift[:, None]) * gain[:, None]
        real = real[:, None, :: self.grid.stride]
        pointwise = excess[..., : POINTWISE * self.signed // SIGNED]
        evidence = jnp.where(real, self.chain(pointwise, replicas), chain.IMPOSSIBLE)
        with_context = [network(x, replicas, self.grid.core) for network in (self.local, self.unet)]
        logits = jnp.stack([self.sum(excess, replicas), *with_context], axis=1)
        cost, windows = self.chain.costs(replicas), linear_softmax(logits, real[:, None])
        return Opinions(
            steps=jnp.concatenate([chain.step_logits(evidence, cost)[:, None], logits], axis=1),
            window=jnp.concatenate([chain.window_logit(evidence, cost)[:, None], windows], axis=1),
        )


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
