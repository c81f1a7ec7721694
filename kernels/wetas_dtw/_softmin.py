"""The soft minimum and its gradient, shared by the back ends written in JAX.

Each formula is an identity on whichever side of a tie it is evaluated, so autodiff through it is right
at every order. At gamma = 0 ties go to the earliest argument. NaN always propagates.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def forbidden(like: Array) -> float:
    """Stands for an infinite cost. Finite, so that the difference of two is not NaN."""
    return 1e30 if like.dtype == jnp.float32 else 1e290


def bounded(cost: Array) -> Array:
    return jnp.where(cost > forbidden(cost), forbidden(cost), cost)


def finish(total: Array) -> tuple[Array, Array]:
    """The value, infinite if no path exists, and the probability with which the backward pass starts."""
    blocked = total > forbidden(total) / 2
    seed = jnp.where(jnp.isnan(total), jnp.nan, (~blocked).astype(total.dtype))
    return jnp.where(blocked, jnp.inf, total), seed


def _weight(gap: Array, gamma: Array) -> Array:
    """exp(-gap / gamma) for gap >= 0, and 0 at gamma = 0."""
    negligible = gap >= gamma * (100 if gap.dtype == jnp.float32 else 740)
    rate = -1 / jnp.where(gamma > 0, gamma, 1)
    return jnp.where(negligible, 0, jnp.exp(jnp.where(negligible, 0, gap) * rate))


def softmin(first: Array, second: Array, gamma: Array) -> Array:
    wins = first <= second
    low, high = jnp.where(wins, first, second), jnp.where(wins, second, first)
    return low - gamma * jax.lax.log(1 + _weight(high - low, gamma))


def first_share(first: Array, second: Array, gamma: Array) -> Array:
    """The derivative of `softmin` by its first argument."""
    wins = first <= second
    weight = _weight(jnp.where(wins, second - first, first - second), gamma)
    return jnp.where(wins, 1, weight) / (1 + weight)
