"""The fast preset's small networks. Each sees the signal in one way and at one resolution."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from wetas_jax.config import Config

BOUND = 6.0  # Of a logit. With a ceiling, the alignment loss gains by widening a segment, not by raising its peak.
_REPLICAS = 3  # Of a coarse network, which is cheap. They train apart and are averaged.


class Candidate(NamedTuple):
    inputs: str
    stride: int
    smoothing: int

    @property
    def name(self) -> str:
        return f"{self.inputs}-{self.stride}-{self.smoothing}"


def candidates(config: Config, window: int) -> list[Candidate]:
    """The networks to train, finest first. A setting that is given holds for all of them."""
    coarse = max(2, window // 64)
    table = [
        ("drift", 1, 1),
        ("range", 1, 1),
        ("signed", 1, 1),
        ("signed", coarse, 4),
        ("magnitude", coarse, 4),
    ]
    chosen = [row for row in table if config.inputs == "auto" or row[0] in config.inputs.split("+")]
    stride = config.stride and min(config.stride, window)
    return list(
        dict.fromkeys(
            Candidate(
                inputs,
                stride or own,
                config.smoothing or (smoothing if stride is None else 1 if stride == 1 else 4),
            )
            for inputs, own, smoothing in chosen
        )
    )


class Features:
    """What the candidates see of a batch. `reference` is that of `data.ranges.references`.

    XLA drops whatever no candidate uses.
    """

    def __init__(self, x: Array, reference: Array, gain: Array) -> None:
        self._values = jnp.where(x < 0, -gain, gain) * _rough_log(1 + 2 * jnp.abs(x))
        inverse = 1 / reference[:, 1:, None]
        offset, change = x - reference[:, :1], (x - _delayed(x, 1)) * inverse[:, 4]
        self._slopes = jnp.clip(2 * change, -2, 2)
        # A jump counts for the point further from the baseline, so the return to normal marks nothing.
        leaves = jnp.abs(offset) >= jnp.abs(_delayed(offset, 1))
        step = _excess(jnp.maximum(jnp.where(leaves, abs(change), 0), _delayed(jnp.where(leaves, 0, abs(change)), -1)))

        def _sides(offset: Array, above: Array, below: Array) -> list[Array]:
            excess = _excess(jnp.maximum(offset * above, -offset * below))
            return [jnp.where(offset > 0, excess, 0), jnp.where(offset > 0, 0, excess), step]

        self._fixed = _sides(x, inverse[:, 0], inverse[:, 1])
        # Drift exceeds the running range only briefly, and the end of a long anomaly never exceeds the fixed one.
        running = _sides(offset, inverse[:, 2], inverse[:, 3])
        self._drifting = [*map(jnp.minimum, self._fixed[:2], running), step]

    def blocks(self, candidate: Candidate) -> list[Float[Array, "batch steps channels"]]:
        stride = candidate.stride
        if candidate.inputs == "magnitude":
            return [_means(jnp.abs(self._values), stride, 0, stride)]
        blocks = [
            _means(block, stride, 0, stride)
            for block in (self._drifting if candidate.inputs == "drift" else self._fixed)
        ]
        if candidate.inputs != "signed":
            return blocks
        # Up to four means per step keep the shape of the signal within it.
        edges = [stride * part // min(stride, 4) for part in range(min(stride, 4) + 1)]
        shape = [_means(self._values, stride, *span) for span in itertools.pairwise(edges)]
        return [*blocks, _means(self._slopes, stride, 0, stride), *shape]


@jax.custom_jvp
def _rough_log(values: Array) -> Array:
    """The logarithm, exact at powers of two and linear between them. On CPU `jnp.log` would be half of a step."""
    bits = jax.lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    return (bits - (127 << 23)).astype(jnp.float32) * (math.log(2) / 2**23)


_rough_log.defjvps(lambda tangent, _, values: tangent / values)


def _delayed(values: Array, by: int) -> Array:
    """Shifted in time by 1 or -1, with the edge repeated."""
    parts = [values[:, :1], values[:, :-1]] if by == 1 else [values[:, 1:], values[:, -1:]]
    return jnp.concatenate(parts, axis=1)


def _means(values: Array, stride: int, first: int, stop: int) -> Array:
    """The mean of points [first, stop) of each step."""
    if stride == 1:
        return values
    batch, time, channels = values.shape
    folded = jnp.pad(values, ((0, 0), (0, -time % stride), (0, 0))).reshape(batch, -1, stride, channels)
    return folded[:, :, first:stop].mean(2)


def _excess(ratio: Array) -> Array:
    """Near 0 within the normal range, where `ratio` is under 1, and logarithmic beyond it."""
    return _rough_log(1 + jnp.minimum((1.2 * ratio) ** 2, 1e8) ** 2)


class WeightedExcess(nnx.Module):
    """The log of a positively weighted sum of excesses. It has few parameters, and any excess raises it."""

    _PACE = 3.0  # The shared parameters move faster than those of one channel, which could overfit.

    def __init__(self, channels: int) -> None:
        self.channel = nnx.Param(jnp.zeros((3, channels), jnp.float32))
        self.kind = nnx.Param(jnp.zeros((3, 1), jnp.float32))
        self.affine = nnx.Param(jnp.zeros(2, jnp.float32))

    def __call__(self, blocks: list[Array]) -> Float[Array, "batch replicas steps"]:
        weights = jnp.exp(self.channel[...] + self._PACE * self.kind[...])
        usual = 2 + 0.05 * weights.size
        total = sum(block @ row for block, row in zip(blocks, weights / weights.mean(), strict=True))
        slope, offset = self._PACE * self.affine[...]
        return (2 * jnp.exp(slope) * jnp.log(0.03 + total / usual) + 3 * offset)[:, None]


class SmallNet(nnx.Module):
    """A linear path beside a hidden layer with centred residual convolutions."""

    def __init__(self, blocks: int, channels: int, shape: tuple[int, int, int, int], rng: np.random.Generator) -> None:
        replicas, width, layers, taps = shape

        def _normal(shape: tuple[int, ...], fan_in: float) -> nnx.Param:
            return nnx.Param(jnp.asarray(rng.normal(0, fan_in**-0.5, shape), jnp.float32))

        self.input = _normal((blocks * channels, replicas * width), blocks * channels)
        self.linear = nnx.Param(jnp.zeros((blocks * channels, replicas), jnp.float32))
        self.convs = _normal((layers, replicas, taps * width, width), taps * width) if layers else None
        self.biases = nnx.Param(jnp.zeros((layers + 1, replicas, width), jnp.float32))
        self.output = _normal((replicas, width), 100 * width)
        self.offset = nnx.Param(jnp.full(replicas, -3.5, jnp.float32))

    def __call__(self, blocks: list[Array]) -> Float[Array, "batch replicas steps"]:
        (replicas, width), (batch, steps, _) = self.output.shape, blocks[0].shape
        both = jnp.concatenate(blocks, -1) @ jnp.concatenate([self.input[...], self.linear[...]], axis=-1)
        hidden = both[..., :-replicas].reshape(batch, steps, replicas, width).transpose(2, 0, 1, 3)
        hidden = jax.nn.leaky_relu(hidden + self.biases[0][:, None, None], 0.1)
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
    """All candidates. Each one's initial weights depend on the seed and its own shape alone.

    They come from NumPy, since compiling JAX's generator would take a tenth of a run.
    """

    def __init__(self, channels: int, window: int, config: Config) -> None:
        networks = dict[str, nnx.Module]()
        for candidate in candidates(config, window):
            if candidate.inputs in ("range", "drift"):
                networks[candidate.name] = WeightedExcess(channels)
                continue
            blocks = 1 if candidate.inputs == "magnitude" else 4 + min(candidate.stride, 4)
            shape = (_REPLICAS, config.hidden_size, config.n_layers, config.kernel_size)
            if candidate.stride == 1:  # Point by point, so that it cannot blur a boundary.
                shape = (1, max(1, config.hidden_size // 2 - 1), 0, 1)
            networks[candidate.name] = SmallNet(
                blocks, channels, shape, np.random.default_rng([config.seed, candidate.stride, blocks])
            )
        self.networks = nnx.Dict(networks)

    def __call__(self, candidate: Candidate, features: Features) -> Float[Array, "batch replicas steps"]:
        return BOUND * jnp.tanh(self.networks[candidate.name](features.blocks(candidate)) / BOUND)
