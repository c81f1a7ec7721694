"""A small L-BFGS minimiser (Nocedal, 1980) that runs as one JAX loop, so that it works under `jit` and `vmap`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

if TYPE_CHECKING:
    from jaxtyping import Float

_MEMORY = 10  # The curvature is estimated from this many of the latest steps.
_SUFFICIENT = 1e-4  # A step is taken if it gains this share of what the slope promised (Armijo's rule).


class _State(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    move: Array  # The next step to try.
    steps: Array  # The latest steps, the newest first. Those not yet taken are 0.
    changes: Array  # How the gradient changed in each of those steps.
    scale: Array  # The inverse curvature in directions that the steps do not cover.
    evaluations: Array
    finished: Array


def minimise(
    function: Callable[[Array], Float[Array, ""]], start: Array, scale: float, evaluations: int, tolerance: float
) -> Array:
    """Returns a local minimum of `function` near `start`. The first step is `scale` times the negative gradient.

    The search ends after `evaluations` tries. It ends sooner when the last decrease, and the one that the slope
    predicts for the next step, are both under `tolerance` times the whole decrease so far. That rule does not depend on
    the function's scale or offset.
    """
    evaluate = jax.value_and_grad(function)
    first, gradient = evaluate(start)

    def _try(state: _State) -> _State:
        value, gradient = evaluate(state.point + state.move)
        slope, gain = _dot(state.gradient, state.move), state.value - value
        is_better = gain >= -_SUFFICIENT * slope
        # After a step that was too long, the next try is the lowest point of a parabola along it.
        shorter = jnp.clip(jnp.nan_to_num(slope / (2 * (slope + gain))), 0.1, 0.5) * state.move
        options = _advance(state, value, gradient), state._replace(move=shorter)
        state = jax.tree.map(lambda taken, refused: jnp.where(is_better, taken, refused), *options)
        enough = tolerance * (first - state.value) + jnp.finfo(value.dtype).eps * jnp.abs(state.value)
        goes_on = (-_dot(state.gradient, state.move) > enough) | (is_better & (gain > enough))
        return state._replace(evaluations=state.evaluations + 1, finished=~goes_on)

    history = jnp.broadcast_to(jnp.zeros_like(gradient), (_MEMORY, *start.shape))
    state = _State(
        point=start + jnp.zeros_like(gradient),
        value=first,
        gradient=gradient,
        move=-scale * gradient,
        steps=history,
        changes=history,
        scale=jnp.full_like(first, scale),
        evaluations=jnp.int32(0),
        finished=~jnp.isfinite(first),
    )
    state = lax.while_loop(lambda state: ~state.finished & (state.evaluations < evaluations), _try, state)
    return jnp.where(jnp.isfinite(first), state.point, jnp.nan)


def _advance(state: _State, value: Array, gradient: Array) -> _State:
    """Takes the step that was tried, and chooses the next."""
    change = gradient - state.gradient
    # A step along which the function does not curve upwards would corrupt the estimate, and is left out of it.
    is_convex = _dot(state.move, change) > 0
    steps, changes = (
        jnp.where(is_convex, jnp.concatenate([new[None], old[:-1]]), old)
        for new, old in ((state.move, state.steps), (change, state.changes))
    )
    scale = jnp.where(is_convex, _dot(state.move, change) / _dot(change, change), 2 * state.scale)
    curvatures = jax.vmap(_dot)(steps, changes)
    history = steps, changes, jnp.where(curvatures > 0, 1 / curvatures, 0)

    def _back(vector: Array, past: tuple) -> tuple[Array, Array]:
        weight = past[2] * _dot(past[0], vector)
        return vector - weight * past[1], weight

    def _forth(vector: Array, past: tuple) -> tuple[Array, None]:
        return vector + (past[3] - past[2] * _dot(past[1], vector)) * past[0], None

    rest, weights = lax.scan(_back, gradient, history)
    move = -lax.scan(_forth, scale * rest, (*history, weights), reverse=True)[0]
    point = state.point + state.move
    return state._replace(
        point=point, value=value, gradient=gradient, move=move, steps=steps, changes=changes, scale=scale
    )


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum()
