"""The small networks. Each has one replica for every fold, and gives a logit for each step.

A call names the replicas that each window goes through, so a replica does no work on the fold that it leaves out.
Initial weights come from NumPy, since compiling JAX's generator would take a tenth of a small run.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from wetas_jax.data.splits.folds import FOLDS

Replicas = Int[Array, "batch replicas"]
Features = Float[Array, "batch steps features"]
Hidden = Float[Array, "batch replicas steps features"]
Logits = Float[Array, "batch replicas steps"]
FIRST_LOGIT = -2.0  # Training starts near this logit, since most points are normal.
_FIRST_COST = 8.0  # Training starts with this cost of a segment, in nats.
_PACE = 8  # The weighted sum's few parameters learn this many times faster than the other networks' weights.
_NOISE_PER_WEIGHT = 0.05  # The excess that normal data adds to the steep sum for each weight, as assumed at the start.
_QUIET = 0.03  # It is added to the steep sum, so that a step without any excess has a finite logit.


def _zeros(*shape: int) -> nnx.Param:
    return nnx.Param(np.zeros((FOLDS, *shape), np.float32))


def _exp(x: Array) -> Array:
    """Exponentiates with the library that holds `x`, so that weights in NumPy can be packed without compiling."""
    return x.__array_namespace__().exp(x)


def _chosen(parameter: nnx.Param, replicas: Replicas) -> Array:
    """Picks each window's replicas of a parameter. It multiplies, since indexing has a slower gradient."""
    return jnp.tensordot(jax.nn.one_hot(replicas, FOLDS), parameter[...], 1, precision="highest")


def _picked(every: Float[Array, "batch folds *rest"], replicas: Replicas) -> Float[Array, "batch replicas *rest"]:
    """Picks each window's replicas from results that were computed for all folds."""
    which = replicas.reshape(*replicas.shape, *[1] * (every.ndim - 2))
    return functools.reduce(jnp.add, [jnp.where(which == fold, every[:, fold, None], 0) for fold in range(FOLDS)])


class Dense(nnx.Module):
    def __init__(self, inputs: int, outputs: int, rng: np.random.Generator) -> None:
        # A layer with a single output gives a logit, so its weights start smaller.
        deviation = inputs**-0.5 if outputs > 1 else 1 / inputs
        self.kernel = nnx.Param(rng.normal(0, deviation, (FOLDS, inputs, outputs)).astype(np.float32))
        self.bias, self.outputs = _zeros(1, outputs), outputs

    def __call__(self, x: Features | Hidden, replicas: Replicas) -> Hidden:
        if x.ndim == 4:
            return x @ _chosen(self.kernel, replicas) + _chosen(self.bias, replicas)
        # The features can be many. One large product for all replicas is then quicker than a small one for each.
        every = (jax.lax.collapse(x, 0, 2) @ jnp.hstack(self.kernel[...])).reshape(*x.shape[:2], FOLDS, -1)
        return _picked(every.swapaxes(1, 2), replicas) + _chosen(self.bias, replicas)


class WeightedSum(nnx.Module):
    """The logarithm of a positively weighted sum of excesses. Any excess raises it, even one unseen in training."""

    def __init__(self, kinds: int, channels: int) -> None:
        self.kind, self.channel, self.single = _zeros(kinds, 1), _zeros(1, channels), _zeros(kinds, channels)
        self.offset = _zeros(1)

    def __call__(self, excess: Features, replicas: Replicas) -> Logits:
        weights, offset = self.terms()
        return _picked(3 * jnp.log1p(self.totals(excess, weights)) + offset[None], replicas)

    def terms(self) -> tuple[Array, ...]:
        """Returns each replica's weights, and the offset that is added to the logarithm."""
        return self.weights() / self.single[0].size ** 0.5, _PACE * self.offset[...] + FIRST_LOGIT - 1

    def weights(self) -> Float[Array, "folds features"]:
        """Returns each excess's weight, the product of a factor for its kind, one for its channel and one of its own.

        The last factor learns more slowly than the shared ones, since it could overfit.
        """
        return _exp(_PACE * (self.kind[...] + self.channel[...] + self.single[...] / 3)).reshape(FOLDS, -1)

    @staticmethod
    def totals(excess: Features, weights: Float[Array, "folds features"]) -> Float[Array, "batch folds steps"]:
        return (jax.lax.collapse(excess, 0, 2) @ weights.T).reshape(*excess.shape[:2], FOLDS).swapaxes(1, 2)


class ChainSum(WeightedSum):
    """The weighted sum that gives the chain its evidence. It also learns what a segment costs.

    A low cost suits short events. Without it they would need large weights, under which a long, faint excess would also
    add up to a segment.
    """

    def __init__(self, kinds: int, channels: int) -> None:
        super().__init__(kinds, channels)
        self.cost = _zeros(1)

    def costs(self, replicas: Replicas | None = None) -> Array:
        """Returns the nats that a segment costs: [batch, replicas] for the `replicas`, or else [folds, 1]."""
        logarithm = self.cost[...] if replicas is None else _chosen(self.cost, replicas)[..., 0]
        return _FIRST_COST * _exp(_PACE / 2 * logarithm)


class SteepSum(WeightedSum):
    """A weighted sum that learns its slope, and tells a small excess from none."""

    def __init__(self, kinds: int, channels: int) -> None:
        super().__init__(kinds, channels)
        self.slope = _zeros(1)

    def __call__(self, excess: Features, replicas: Replicas) -> Logits:
        weights, offset, slope = self.terms()
        return _picked(slope[None] * jnp.log(_QUIET + self.totals(excess, weights)) + offset[None], replicas)

    def terms(self) -> tuple[Array, ...]:
        """Returns each replica's weights, its offset and its slope."""
        weights = self.weights()
        usual = 2 * weights.mean(1, keepdims=True) + _NOISE_PER_WEIGHT * weights.sum(1, keepdims=True)
        return weights / usual, 3 * _PACE * self.offset[...] + FIRST_LOGIT + 1, 2 * _exp(_PACE * self.slope[...])


class LocalNet(nnx.Module):
    """A perceptron on each step's features, beside their means just before that step and just after it."""

    def __init__(self, inputs: int, width: int, rng: np.random.Generator) -> None:
        self.input = Dense(inputs, width, rng)
        self.hidden = Dense(3 * width, width, rng)
        self.output = Dense(width, 1, rng)

    def __call__(self, x: Features, replicas: Replicas, core: slice) -> Logits:
        """Gives the logits of the steps in `core`. The means span about a third of the context on each side."""
        means = h = jax.nn.relu(self.input(x, replicas))
        span = 1
        while 2 * span <= core.start // 2:
            means, span = (means[:, :, span:] + means[:, :, :-span]) / 2, 2 * span
        before = means[:, :, core.start - span + 1 : core.stop - span + 1]
        h = jax.nn.relu(self.hidden(jnp.concatenate([h[:, :, core], before, means[:, :, core]], axis=-1), replicas))
        return self.output(h, replicas)[..., 0] + FIRST_LOGIT


class UNet(nnx.Module):
    """Halves the steps `levels` times, and doubles them again, with one convolution at each resolution."""

    def __init__(self, inputs: int, width: int, levels: int, taps: int, rng: np.random.Generator) -> None:
        self.input, self.output, self.taps = Dense(inputs, width, rng), Dense(width, 1, rng), taps
        self.down = nnx.List([Dense(taps * width, width, rng) for _ in range(levels)])
        self.up = nnx.List([Dense(taps * width, width, rng) for _ in range(levels)])

    def __call__(self, x: Features, replicas: Replicas, core: slice) -> Logits:
        def _convolved(layer: Dense, h: Hidden) -> Hidden:
            padded = _padded(h, self.taps // 2, (self.taps - 1) // 2)
            shifted = [padded[:, :, tap : tap + h.shape[2]] for tap in range(self.taps)]
            return jax.nn.relu(layer(jnp.concatenate(shifted, axis=-1), replicas))

        h, skipped = _padded(jax.nn.relu(self.input(x, replicas)), 0, -x.shape[1] % 2 ** len(self.down)), []
        for layer in self.down:
            skipped.append(h)
            h = _convolved(layer, h.reshape(*h.shape[:2], -1, 2, h.shape[3]).mean(3))
        for layer in self.up:
            h = _convolved(layer, h.repeat(2, axis=2) + skipped.pop())
        return self.output(h[:, :, core], replicas)[..., 0] + FIRST_LOGIT


def _padded(h: Hidden, before: int, after: int) -> Hidden:
    return jnp.pad(h, ((0, 0), (0, 0), (before, after), (0, 0)))
