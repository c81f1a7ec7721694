"""The fast preset's small networks. Each sees the signal in one way and at one resolution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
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
    table = [("range", 1, 1), ("drift", 1, 1), ("signed", 1, 1), ("signed", coarse, 4), ("magnitude", coarse, 4)]
    chosen = [row for row in table if config.inputs in ("auto", row[0])]
    stride = config.stride and min(config.stride, window)
    return list(dict.fromkeys(
        Candidate(inputs, stride or own, config.smoothing or (smoothing if stride is None else 1 if stride == 1 else 4))
        for inputs, own, smoothing in chosen
    ))


def features(candidate: Candidate, x: Array, reference: Array, gain: Array) -> list[Float[Array, "batch steps _"]]:
    """Blocks of input features. `reference` is that of `data.ranges.references`; `gain` jitters the values."""
    stride, (batch, time, channels) = candidate.stride, x.shape
    steps = -(-time // stride)

    def _folded(values: Array) -> Array:
        return jnp.pad(values, ((0, 0), (0, steps * stride - time), (0, 0))).reshape(batch, steps, stride, channels)

    compressed = jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(1 + x * x)) * gain  # asinh, without its special cases.
    if candidate.inputs == "magnitude":
        return [_folded(jnp.abs(compressed)).mean(2)]
    drifts = candidate.inputs == "drift"
    offset = x - reference[:, :1] if drifts else x
    above, below = (reference[:, row, None] for row in ((3, 4) if drifts else (1, 2)))
    step = jnp.diff(x, axis=1, prepend=x[:, :1])
    level = _excess(offset / jnp.where(offset > 0, above, below))
    blocks = [jnp.where(offset > 0, level, 0), jnp.where(offset > 0, 0, level), _excess(step / reference[:, 5:])]
    blocks = [_folded(block).mean(2) for block in blocks]
    if candidate.inputs != "signed":
        return blocks
    # Up to four means per step keep the shape of the signal within it.
    parts = jnp.array_split(_folded(compressed), min(stride, 4), axis=2)
    return [*blocks, *(part.mean(2) for part in parts)]


def _excess(ratio: Array) -> Array:
    """Near 0 within the normal range, where `ratio` is under 1, and logarithmic beyond it."""
    return jnp.log(1 + jnp.minimum((1.2 * ratio) ** 2, 1e8) ** 2)


def _through(blocks: list[Array], kernel: Array) -> Array:
    """The product of the joined blocks with a kernel [blocks, channels, outputs], without joining them."""
    return sum((block @ part for block, part in zip(blocks, kernel, strict=True)), jnp.zeros((), kernel.dtype))


class WeightedExcess(nnx.Module):
    """The log of a positively weighted sum of excesses. It has few parameters, and any excess raises it."""

    _PACE = 3.0  # These few parameters must move further than a network's.

    def __init__(self, channels: int) -> None:
        self.channel = nnx.Param(jnp.zeros((3, channels), jnp.float32))
        self.kind = nnx.Param(jnp.zeros((3, 1), jnp.float32))
        self.affine = nnx.Param(jnp.zeros(2, jnp.float32))

    def __call__(self, blocks: list[Array]) -> Float[Array, "batch replicas steps"]:
        weights = jnp.exp(self._PACE * (self.channel[...] + self.kind[...]))
        usual = 2 + 0.05 * weights.size
        total = sum((block * row[None, None]).sum(-1) for block, row in zip(blocks, weights / weights.mean(), strict=True))
        slope, offset = self._PACE * self.affine[...]
        return (2 * jnp.exp(slope) * jnp.log(0.03 + total / usual) + 3 * offset)[:, None]


class SmallNet(nnx.Module):
    """A linear path beside a hidden layer with centred residual convolutions."""

    def __init__(self, blocks: int, channels: int, shape: tuple[int, int, int, int], key: Array) -> None:
        replicas, width, layers, taps = shape
        first, second, third = jax.random.split(key, 3)

        def _normal(key: Array, shape: tuple[int, ...], fan_in: float) -> nnx.Param:
            return nnx.Param(jax.random.normal(key, shape, jnp.float32) * fan_in**-0.5)

        self.input = _normal(first, (blocks, channels, replicas * width), blocks * channels)
        self.linear = nnx.Param(jnp.zeros((blocks, channels, replicas), jnp.float32))
        self.convs = _normal(second, (layers, replicas, taps * width, width), taps * width) if layers else None
        self.biases = nnx.Param(jnp.zeros((layers + 1, replicas, width), jnp.float32))
        self.output = _normal(third, (replicas, width), 100 * width)
        self.offset = nnx.Param(jnp.full(replicas, -3.5, jnp.float32))

    def __call__(self, blocks: list[Array]) -> Float[Array, "batch replicas steps"]:
        (replicas, width), (batch, steps, _) = self.output.shape, blocks[0].shape
        both = _through(blocks, jnp.concatenate([self.input[...], self.linear[...]], axis=-1))
        hidden = both[..., :-replicas].reshape(batch, steps, replicas, width).transpose(2, 0, 1, 3)
        hidden = jax.nn.leaky_relu(hidden + self.biases[0][:, None, None], 0.1)
        for layer, kernel in enumerate(() if self.convs is None else self.convs[...], 1):
            taps = kernel.shape[1] // width
            padded = jnp.pad(hidden, ((0, 0), (0, 0), ((taps - 1) // 2, taps // 2), (0, 0)))
            around = jnp.concatenate([padded[:, :, tap : tap + steps] for tap in range(taps)], axis=-1)
            hidden += jax.nn.relu(jnp.einsum("rbsi,rio->rbso", around, kernel) + self.biases[layer][:, None, None])
        logits = (hidden * self.output[...][:, None, None]).sum(-1) + self.offset[...][:, None, None]
        return logits.swapaxes(0, 1) + both[..., -replicas:].swapaxes(1, 2)


class Compact(nnx.Module):
    """All candidates. Each one's initial weights depend on the seed and its own name alone."""

    def __init__(self, channels: int, window: int, config: Config, rngs: nnx.Rngs) -> None:
        key, networks = rngs.params(), dict[str, nnx.Module]()
        for candidate in candidates(config, window):
            if candidate.inputs in ("range", "drift"):
                networks[candidate.name] = WeightedExcess(channels)
                continue
            blocks = 1 if candidate.inputs == "magnitude" else 3 + min(candidate.stride, 4)
            shape = (_REPLICAS, config.hidden_size, config.n_layers, config.kernel_size)
            if candidate.stride == 1:  # Point by point, so that it cannot blur a boundary.
                shape = (1, -(-config.hidden_size // 2), 0, 1)
            networks[candidate.name] = SmallNet(blocks, channels, shape, jax.random.fold_in(key, 8 * candidate.stride + blocks))
        self.networks = nnx.Dict(networks)

    def __call__(self, candidate: Candidate, x: Array, reference: Array, gain: Array) -> Float[Array, "batch replicas steps"]:
        return BOUND * jnp.tanh(self.networks[candidate.name](features(candidate, x, reference, gain)) / BOUND)
