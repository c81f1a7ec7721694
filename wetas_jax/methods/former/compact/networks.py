"""This preset's small networks. Each reads one kind of feature at one resolution."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax
from jaxtyping import Array, Bool, Float

from wetas_jax.methods.former.compact.features import MEANS_PER_STEP, Features
from wetas_jax.methods.former.compact.settings import CompactConfig

# The largest size of a logit. With this bound, the alignment loss gains by widening a segment, not by raising its peak.
BOUND = 6.0
_REPLICAS = 3  # A coarse network is cheap, so this many copies of it train separately and are averaged.
_COARSE_STEPS = 64  # The steps of a coarse network in one window.
_COARSE_SMOOTHING = 4  # The steps that its logits are averaged over, which suits an anomaly of a 16th of a window.
_FIRST_LOGIT = -3.5  # Logits start this low, because most points are normal.
_QUIET_OUTPUT = 100  # Divides the variance of the last layer, so that training starts near _FIRST_LOGIT.
_ABSENT = -30  # The logit of padding, which adds nothing to a sum of exponentials.
_LEAK = 0.1  # The slope of the leaky ReLU. The networks have too few units to let any of them die.


class Candidate(NamedTuple):
    inputs: str
    stride: int
    smoothing: int

    @property
    def name(self) -> str:
        return f"{self.inputs}-{self.stride}-{self.smoothing}"


def candidates(config: CompactConfig, window: int) -> list[Candidate]:
    """Returns the networks to train, finest first. A setting that the user gives applies to all of them."""
    coarse = max(2, window // _COARSE_STEPS)
    table = [
        ("drift", 1, 1),
        ("range", 1, 1),
        ("signed", 1, 1),
        ("signed", coarse, _COARSE_SMOOTHING),
        ("magnitude", coarse, _COARSE_SMOOTHING),
    ]
    chosen = [row for row in table if config.inputs == "auto" or row[0] in config.inputs.split("+")]
    stride = config.stride and min(config.stride, window)
    return list(
        dict.fromkeys(
            Candidate(
                inputs,
                stride or own,
                config.smoothing or (smoothing if stride is None else 1 if stride == 1 else _COARSE_SMOOTHING),
            )
            for inputs, own, smoothing in chosen
        )
    )


class WeightedExcess(nnx.Module):
    """The log of a positively weighted sum of excesses. It has few parameters, and any excess raises it."""

    _PACE = 3.0  # The shared parameters move faster than those of one channel, which could overfit.
    _USUAL = 2  # The sum of excesses at which the first logit is about 0.
    _USUAL_PER_WEIGHT = 0.05  # That sum grows by this much for each weight, because each one adds noise.
    _LEAST = 0.03  # A floor under the sum, so that a point with no excess has a finite logit.
    _SLOPE = 2  # The first slope of the logit.
    _OFFSET_GAIN = 3  # Scales the offset, so that a few hundred updates can span the range of the logits.

    def __init__(self, channels: int) -> None:
        self.channel = nnx.Param(np.zeros((3, channels), np.float32))
        self.kind = nnx.Param(np.zeros((3, 1), np.float32))
        self.affine = nnx.Param(np.zeros(2, np.float32))

    def __call__(self, blocks: list[Array]) -> Float[Array, "batch replicas steps"]:
        weights = jnp.exp(self.channel[...] + self._PACE * self.kind[...])
        usual = self._USUAL + self._USUAL_PER_WEIGHT * weights.size
        total = sum(block @ row for block, row in zip(blocks, weights / weights.mean(), strict=True))
        slope, offset = self._PACE * self.affine[...]
        return (self._SLOPE * jnp.exp(slope) * jnp.log(self._LEAST + total / usual) + self._OFFSET_GAIN * offset)[
            :, None
        ]


class SmallNet(nnx.Module):
    """A linear path beside a hidden layer with centred residual convolutions."""

    def __init__(self, blocks: int, channels: int, shape: tuple[int, int, int, int], rng: np.random.Generator) -> None:
        replicas, width, layers, taps = shape

        def _normal(shape: tuple[int, ...], fan_in: float) -> nnx.Param:
            return nnx.Param(np.asarray(rng.normal(0, fan_in**-0.5, shape), np.float32))

        self.input = _normal((blocks * channels, replicas * width), blocks * channels)
        self.linear = nnx.Param(np.zeros((blocks * channels, replicas), np.float32))
        self.convs = _normal((layers, replicas, taps * width, width), taps * width) if layers else None
        self.biases = nnx.Param(np.zeros((layers + 1, replicas, width), np.float32))
        self.output = _normal((replicas, width), _QUIET_OUTPUT * width)
        self.offset = nnx.Param(np.full(replicas, _FIRST_LOGIT, np.float32))

    def __call__(self, blocks: list[Array]) -> Float[Array, "batch replicas steps"]:
        (replicas, width), (batch, steps, _) = self.output.shape, blocks[0].shape
        both = jnp.concatenate(blocks, -1) @ jnp.concatenate([self.input[...], self.linear[...]], axis=-1)
        hidden = both[..., :-replicas].reshape(batch, steps, replicas, width).transpose(2, 0, 1, 3)
        hidden = jax.nn.leaky_relu(hidden + self.biases[0][:, None, None], _LEAK)
        for layer, kernel in enumerate(() if self.convs is None else self.convs[...], 1):
            taps = kernel.shape[1] // width
            padded = jnp.pad(hidden, ((0, 0), (0, 0), ((taps - 1) // 2, taps // 2), (0, 0)))
            around = jnp.concatenate([padded[:, :, tap : tap + steps] for tap in range(taps)], axis=-1)
            hidden += jax.nn.relu(jnp.einsum("rbsi,rio->rbso", around, kernel) + self.biases[layer][:, None, None])
        logits = (
            jnp.stack([h @ w for h, w in zip(hidden, self.output[...], strict=True)]) + self.offset[...][:, None, None]
        )
        return logits.swapaxes(0, 1) + both[..., -replicas:].swapaxes(1, 2)


class Compact(nnx.Module):
    """Holds all candidates. Each one's initial weights depend only on the seed and its own shape.

    The weights come from NumPy, since compiling JAX's generator would take a tenth of a run.
    """

    def __init__(self, channels: int, window: int, config: CompactConfig, seed: int) -> None:
        networks = dict[str, nnx.Module]()
        for candidate in candidates(config, window):
            if candidate.inputs in ("range", "drift"):
                networks[candidate.name] = WeightedExcess(channels)
                continue
            blocks = 1 if candidate.inputs == "magnitude" else 4 + min(candidate.stride, MEANS_PER_STEP)
            shape = (_REPLICAS, config.hidden_size, config.n_layers, config.kernel_size)
            if candidate.stride == 1:  # This network reads each point by itself, so it cannot blur a boundary.
                shape = (1, max(1, config.hidden_size // 2 - 1), 0, 1)
            networks[candidate.name] = SmallNet(
                blocks, channels, shape, np.random.default_rng([seed, candidate.stride, blocks])
            )
        self.networks = nnx.Dict(networks)

    def __call__(self, candidate: Candidate, features: Features) -> Float[Array, "batch replicas steps"]:
        return BOUND * jnp.tanh(
            self.networks[candidate.name](features.blocks(candidate.inputs, candidate.stride)) / BOUND
        )


def soft_peak(
    logits: Float[Array, "batch steps"], real: Bool[Array, "batch steps"], smoothing: int
) -> Float[Array, " batch"]:
    """Returns the instance logit: the log-sum-exp of the logits, each first averaged over `smoothing` steps."""
    if smoothing > 1:
        total = functools.partial(
            lax.reduce_window,
            init_value=0.0,
            computation=lax.add,
            window_dimensions=(1, smoothing),
            window_strides=(1, 1),
            padding="SAME",
        )
        logits = total(jnp.where(real, logits, 0)) / jnp.maximum(total(real.astype(logits.dtype)), 1)
    return jax.nn.logsumexp(jnp.where(real, logits, _ABSENT), axis=1) - 0.5 * math.log(logits.shape[1] / smoothing)
