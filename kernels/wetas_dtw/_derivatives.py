"""Joins a forward and a backward recursion into one differentiable function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wetas_dtw._region import Region

Inputs = tuple[Array, ...]
Value = Callable[[Inputs, Array, Region | None], Array]
ValueAndGradients = Callable[[Inputs, Array, Region | None], tuple[Array, Inputs]]


class Recursions(NamedTuple):
    """A back end's two functions of (inputs, gamma, region). Both give one value for each example."""

    value: Value
    value_and_gradients: ValueAndGradients


def with_second_derivatives(fast: Recursions, reference: Recursions) -> ValueAndGradients:
    """Returns `fast.value_and_gradients` as a function that JAX differentiates through `reference`."""
    solve = jax.custom_jvp(lambda inputs, gamma, region: fast.value_and_gradients(inputs, gamma, region))

    @solve.defjvp
    def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        region = primals[2]
        return jax.jvp(lambda i, g: reference.value_and_gradients(i, g, region), primals[:2], tangents[:2])

    return solve


def differentiable(fast: Recursions, reference: Recursions) -> Value:
    """Returns `fast.value` as a function whose gradient comes from the backward recursion."""
    value = jax.custom_vjp(lambda inputs, gamma, region: fast.value(inputs, gamma, region))
    solve = with_second_derivatives(fast, reference)

    def _forward(*arguments: Any) -> tuple[Array, tuple[Inputs, Array | None]]:
        inputs, gamma, region = jax.custom_derivatives.custom_vjp_primal_tree_values(arguments)
        result, gradients = solve(inputs, gamma, region)
        slope = None
        # The derivative by gamma equals (value - <alignment, cost>) / gamma, but that subtraction loses most digits.
        if arguments[1].perturbed:
            _, slope = jax.jvp(lambda g: reference.value(inputs, g, region), (gamma,), (jnp.ones_like(gamma),))
        return result, (gradients, slope)

    def _backward(residuals: tuple[Inputs, Array | None], cotangent: Any) -> tuple[Any, Array | None, None]:
        gradients, slope = residuals
        if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
            cotangent = jnp.zeros(cotangent.shape, cotangent.dtype)
        by_gamma = None if slope is None else jnp.sum(cotangent * slope)
        return tuple(cotangent[:, None, None] * gradient for gradient in gradients), by_gamma, None

    value.defvjp(_forward, _backward, symbolic_zeros=True)
    return value
