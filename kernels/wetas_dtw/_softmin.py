"""The soft minimum and its gradient, shared by the back ends written in JAX.

Where a formula branches on which argument is smaller, both branches are the same function. So autodiff gives the right
derivatives of every order, even at a tie. At gamma = 0 ties go to the first argument. NaN always propagates.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array


def forbidden(like: Array) -> float:
    """Returns the number that stands for an infinite cost. It is finite, so that the difference of two is not NaN."""
    return 1e30 if like.dtype == jnp.float32 else 1e290


def bounded(cost: Array) -> Array:
    return jnp.where(cost > forbidden(cost), forbidden(cost), cost)


def finish(total: Array) -> tuple[Array, Array]:
    """Returns the value and the seed, given R at the last cell.

    The seed is the last cell's probability, from which the backward pass starts. It is 1 if a path exists. Otherwise it
    is 0, and the value is infinite.
    """
    blocked = total > forbidden(total) / 2
    seed = jnp.where(jnp.isnan(total), jnp.nan, (~blocked).astype(total.dtype))
    return jnp.where(blocked, jnp.inf, total), seed


def softmin(first: Array, second: Array, gamma: Array) -> tuple[Array, Array]:
    """Returns the soft minimum, and the first argument's share of it, which is the derivative by that argument."""
    wins = first <= second
    gap = jnp.where(wins, second - first, first - second)
    negligible = gap >= gamma * (30 if gap.dtype == jnp.float32 else 700)
    rate = -1 / jnp.where(gamma > 0, gamma, 1)
    weight = jnp.where(negligible, 0, _exp(jnp.where(negligible, 0, gap) * rate))
    # This is the larger argument's share. Both results follow from it, so XLA computes it once.
    minor = weight / (1 + weight)
    return jnp.where(wins, first, second) + gamma * _log_of_rest(minor), jnp.where(wins, 1 - minor, minor)


# XLA's own exp and log accept any argument, and on CPU take most of a step's time. The approximations below are
# quicker, and cover only the ranges that `softmin` needs. Their coefficients run from the constant term up, and their
# errors are under 2e-7.
_EXP2 = (1.0, 6.93146978e-1, 2.40222421e-1, 5.55073374e-2, 9.67151262e-3, 1.32647272e-3)
_LOG_TOP = (1.0, -1.14392381, 0.263458327)
_LOG_BOTTOM = (1.0, -1.64392736, 0.752142401, -0.0783715738)


@jax.custom_jvp
def _exp(x: Array) -> Array:
    """Returns exp(x), for x from -87 to 0."""
    if x.dtype != jnp.float32:
        return jnp.exp(x)
    power = x * math.log2(math.e)
    whole = jnp.floor(power + 0.5)
    # Adding 2^23 leaves the biased exponent in the low bits. A conversion to int would not be vectorised.
    exponent = jax.lax.bitcast_convert_type(whole + (2.0**23 + 127), jnp.int32)
    return _polynomial(power - whole, _EXP2) * jax.lax.bitcast_convert_type(exponent << 23, jnp.float32)


@jax.custom_jvp
def _log_of_rest(x: Array) -> Array:
    """Returns log(1 - x), for x from 0 to 1/2."""
    if x.dtype != jnp.float32:
        return jnp.log1p(-x)
    # A ratio of polynomials needs few operations. With more of them, XLA splits each small step over threads, which
    # costs more than the step.
    return -x * _polynomial(x, _LOG_TOP) / _polynomial(x, _LOG_BOTTOM)


_exp.defjvps(lambda tangent, result, _: tangent * result)
_log_of_rest.defjvps(lambda tangent, _, x: tangent / (x - 1))


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    *lower, second, highest = coefficients
    return functools.reduce(lambda total, term: total * x + term, reversed(lower), highest * x + second)
