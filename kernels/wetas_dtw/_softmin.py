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


def softmin(first: Array, second: Array, gamma: Array) -> tuple[Array, Array]:
    """The soft minimum, and the first argument's share of it, which is the derivative by that argument."""
    wins = first <= second
    gap = jnp.where(wins, second - first, first - second)
    negligible = gap >= gamma * (30 if gap.dtype == jnp.float32 else 700)
    rate = -1 / jnp.where(gamma > 0, gamma, 1)
    weight = jnp.where(negligible, 0, _exp(jnp.where(negligible, 0, gap) * rate))
    minor = weight / (1 + weight)  # The loser's share. Both results follow from it, so XLA computes it once.
    return jnp.where(wins, first, second) + gamma * _log_of_rest(minor), jnp.where(wins, 1 - minor, minor)


# XLA's own exp and log cover every argument, and on CPU take most of a step. These cover what is needed.
# Coefficients run from the constant term up, with errors under 2e-7.
_EXP2 = (1.0, 6.93146978e-1, 2.40222421e-1, 5.55073374e-2, 9.67151262e-3, 1.32647272e-3)
_LOG_TOP, _LOG_BOTTOM = (1.0, -1.14392381, 0.263458327), (1.0, -1.64392736, 0.752142401, -0.0783715738)


@jax.custom_jvp
def _exp(x: Array) -> Array:
    """For x from -87 to 0."""
    if x.dtype != jnp.float32:
        return jnp.exp(x)
    power = x * math.log2(math.e)
    whole = jnp.floor(power + 0.5)
    # Adding 2^23 leaves the biased exponent in the low bits. A conversion to int would not be vectorised.
    exponent = jax.lax.bitcast_convert_type(whole + (2.0**23 + 127), jnp.int32)
    return _polynomial(power - whole, _EXP2) * jax.lax.bitcast_convert_type(exponent << 23, jnp.float32)


@jax.custom_jvp
def _log_of_rest(x: Array) -> Array:
    """log(1 - x), for x from 0 to 1/2."""
    if x.dtype != jnp.float32:
        return jnp.log1p(-x)
    # Few operations: with more, XLA splits each small step over threads, which costs more than the step.
    return -x * _polynomial(x, _LOG_TOP) / _polynomial(x, _LOG_BOTTOM)


_exp.defjvps(lambda tangent, result, _: tangent * result)
_log_of_rest.defjvps(lambda tangent, _, x: tangent / (x - 1))


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    *lower, second, highest = coefficients
    return functools.reduce(lambda total, term: total * x + term, reversed(lower), highest * x + second)
