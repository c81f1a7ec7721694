"""Diagonal Gaussians, for the variational baselines."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

_LEAST_DEVIATION = 1e-4


class Gaussian(NamedTuple):
    mean: Array
    deviation: Array

    def sample(self, noise: Array) -> Array:
        return self.mean + self.deviation * noise

    def surprise(self, value: Array) -> Array:
        """Returns the negative log density, summed over the last axis."""
        squares = ((value - self.mean) / self.deviation) ** 2
        return (0.5 * (squares + math.log(2 * math.pi)) + jnp.log(self.deviation)).sum(-1)


def standard_surprise(value: Array) -> Array:
    return Gaussian(jnp.zeros_like(value), jnp.ones_like(value)).surprise(value)


def from_outputs(mean: Array, raw_deviation: Array) -> Gaussian:
    # This is softplus without log1p, which XLA does not vectorise on CPU. Its error is far below _LEAST_DEVIATION.
    capped = jnp.minimum(raw_deviation, 20)
    return Gaussian(mean, jnp.log(1 + jnp.exp(capped)) + (raw_deviation - capped) + _LEAST_DEVIATION)


class GaussianLayer(nnx.Module):
    """A linear layer for the mean, and one with a softplus for the deviation."""

    def __init__(self, inputs: int, outputs: int, rngs: nnx.Rngs) -> None:
        self.mean = nnx.Linear(inputs, outputs, rngs=rngs)
        self.deviation = nnx.Linear(inputs, outputs, rngs=rngs)

    def __call__(self, hidden: Array) -> Gaussian:
        return from_outputs(self.mean(hidden), self.deviation(hidden))
