"""The soft minimum and its gradient, shared by the back ends written in JAX.

Each formula is an identity on whichever side of a tie it is evaluated, so autodiff through it is right
at every order. At gamma = 0 ties go to the earliest argument. NaN always propagates.
"""

import functools
import math
from collections.abc import Sequence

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


def _weigh(first: Array, second: Array, gamma: Array) -> tuple[Array, Array]:
    """Whether the first is the minimum, and the other's weight relative to it: exp(-gap / gamma), 0 at gamma = 0."""
    wins = first <= second
    gap = jnp.where(wins, second - first, first - second)
    negligible = gap >= gamma * (87 if gap.dtype == jnp.float32 else 700)
    rate = -1 / jnp.where(gamma > 0, gamma, 1)
    return wins, jnp.where(negligible, 0, _exp(jnp.where(negligible, 0, gap) * rate))


def softmin(first: Array, second: Array, gamma: Array) -> Array:
    wins, weight = _weigh(first, second, gamma)
    return jnp.where(wins, first, second) - gamma * _log1p(weight)


def first_share(first: Array, second: Array, gamma: Array) -> Array:
    """The derivative of `softmin` by its first argument."""
    wins, weight = _weigh(first, second, gamma)
    return jnp.where(wins, 1, weight) / (1 + weight)


# XLA's own exp and log cover every argument, and on CPU take most of a step. These cover what is needed.


@jax.custom_jvp
def _exp(x: Array) -> Array:
    """For x from -87 to 0."""
    if x.dtype != jnp.float32:
        return jnp.exp(x)
    power = x * math.log2(math.e)
    whole = (power - 0.5).astype(jnp.int32)
    fraction = power - whole.astype(jnp.float32)
    mantissa = _polynomial(fraction, (1.32647272e-3, 9.67151262e-3, 5.55073374e-2, 2.40222421e-1, 6.93146978e-1, 1.0))
    return mantissa * jax.lax.bitcast_convert_type((whole + 127) << 23, jnp.float32)


@jax.custom_jvp
def _log1p(x: Array) -> Array:
    """For x from 0 to 1, as 2 atanh(x / (2 + x))."""
    if x.dtype != jnp.float32:
        return jnp.log1p(x)
    ratio = x / (2 + x)
    return ratio * _polynomial(ratio * ratio, [2 / n for n in (13, 11, 9, 7, 5, 3, 1)])


_exp.defjvps(lambda tangent, result, _: tangent * result)
_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    return functools.reduce(
        lambda total, next_: total * x + next_, coefficients[2:], coefficients[0] * x + coefficients[1]
    )
