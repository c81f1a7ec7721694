"""The members of this preset: which network reads which view."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from wetas_jax.methods.former.ensemble.inputs import FOLDS
from wetas_jax.methods.former.ensemble.networks import Logits, StepNet, UNet, WeightedExcess
from wetas_jax.methods.former.ensemble.settings import EnsembleConfig
from wetas_jax.methods.former.ensemble.views import Geometry, view_of
from wetas_jax.training.learner import Batch

BOUND = 8.0  # The largest size of a logit, so that no member can overrule all the others.
# These members only weigh excesses over the normal range. The others can learn any pattern.
MONOTONE = ("range", "drift", "peak", "excess", "surge")
_FIRST_TRUST = -1.5  # The value of `Ensemble.trust` at the start of training.
_TRUST_PACE = 3  # Scales its parameter, so that it is learnt faster.
# Training varies each channel's log gain with this deviation, since sensors and subjects differ by about as much.
_GAIN_JITTER = 0.15
# Training adds random offsets to a whole instance, so that a network cannot recognise it by a small change of level.
_SHARED_NOISE = 0.3  # The deviation of the offset that all features share.
_OWN_NOISE = 0.3  # The deviation of each feature's own offset.
# A table of noise, in which an instance's seed picks a place.
_NOISE = np.random.default_rng(0).standard_normal(1 << 14).astype(np.float32)


class Ensemble(nnx.Module):
    """Holds all members. Each one's initial weights depend only on the seed and its own name."""

    def __init__(self, config: EnsembleConfig, channels: int, window: int, seed: int) -> None:
        self.geometry = nnx.static(geometry := Geometry.of(config, window))

        def _network(name: str) -> nnx.Module:
            kinds, rng = geometry.layout(name).kinds, np.random.default_rng([seed, *name.encode()])
            if name in MONOTONE:
                return WeightedExcess(kinds, channels)
            if name == "shape":
                return UNet(kinds * channels, config.hidden_size, geometry.levels, config.kernel_size, rng)
            return StepNet(kinds * channels, config.hidden_size, rng)

        self.members = nnx.Dict({name: _network(name) for name in config.trained})
        if config.incomplete_labels:
            self.listing = nnx.Param(np.zeros((), np.float32))

    def trust(self) -> Array:
        """Returns how complete the labels are, as a logit. It is learnt from how often clear anomalies are listed."""
        return _TRUST_PACE * self.listing[...] + _FIRST_TRUST

    def __call__(self, name: str, batch: Batch, *, training: bool = False) -> Logits:
        """Returns a member's logits at its own stride. In training, the U-Net gives those of one replica only."""
        network, view, (stride, halo, _) = (
            self.members[name],
            batch.extra.views[view_of(name)],
            self.geometry.layout(name),
        )
        if name == "shape":
            replica = (
                (batch.extra.fold + 1 + (batch.seed % (FOLDS - 1)).astype(jnp.int32)) % FOLDS if training else None
            )
            gain = jnp.exp(_GAIN_JITTER * batch.noise)[:, None, None] if training else 1
            logits = network(gain * view, replica)[..., halo : halo - (-self.geometry.window // stride)]
        elif training and name not in MONOTONE:  # These views are logarithmic, so a gain is an offset.
            noise = _noise(batch.seed, 1 + view[0, 0].size)
            shared, own = noise[:, :1, None], noise[:, 1:].reshape(view[:, 0].shape)
            logits = network(
                view + (_GAIN_JITTER * batch.noise[:, None] + _SHARED_NOISE * shared + _OWN_NOISE * own)[:, None]
            )
        else:
            logits = network(view)
        return BOUND * jnp.tanh(logits / BOUND)


def _noise(seeds: Array, size: int) -> Array:
    table = jnp.asarray(np.resize(_NOISE, len(_NOISE) + size))
    starts = (seeds % len(_NOISE)).astype(jnp.int32)
    return jax.vmap(lambda start: jax.lax.dynamic_slice(table, [start], [size]))(starts)
