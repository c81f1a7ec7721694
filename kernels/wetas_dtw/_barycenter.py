"""The average of several series under soft-DTW."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from wetas_dtw import _arguments, _centring, _collections, _examples, _lbfgs, _series
from wetas_dtw._arguments import Options, Sizes
from wetas_dtw._collections import Collection
from wetas_dtw._series import CostFunction

if TYPE_CHECKING:
    from jaxtyping import Float


def barycenter(
    series: Collection,
    *,
    weights: Float[ArrayLike, " count"] | None = None,
    init: Float[ArrayLike, "time features"] | None = None,
    gamma: ArrayLike = 1.0,
    moves: str = "standard",
    lengths: ArrayLike | None = None,
    band: ArrayLike | None = None,
    ends: str = "closed",
    backend: str = "auto",
    cost_fn: CostFunction | None = None,
    max_steps: int = 100,
    tolerance: float = 1e-4,
) -> Float[Array, "time features"]:
    """Returns the average of several series: the series with the least weighted mean `distance` to them.

    See Cuturi and Blondel (2017), "Soft-DTW: a Differentiable Loss Function for Time-Series". The problem is not
    convex, so L-BFGS finds a local minimum near `init`. `jax.grad` treats the result as a constant.

    Args:
        series: An array of shape [count, time, features], or a list of series of any lengths.
        weights: A number of at least 0 for each series. Only their ratios matter. By default they are equal.
        init: The series to start from, which also sets the length of the result. The default is the weighted mean of
            the series, each stretched to the length of the longest.
        lengths: For a padded array, the length of each series.
        max_steps: The search ends after this many steps. Each step computes one value and gradient.
        tolerance: The search also ends when a step lowers the mean distance by less than this share of the whole
            decrease so far.

    The other arguments are those of `distance`, with the barycenter as x.

    Returns:
        The barycenter, of shape [time, features].
    """
    stacked, own = _collections.stack(series, lengths, "series")
    if not len(stacked):
        raise ValueError("A barycenter needs at least one series.")
    if not isinstance(max_steps, numbers.Integral) or max_steps < 0 or not tolerance >= 0:
        raise ValueError(
            f"max_steps must be a whole number and tolerance a number, both at least 0; "
            f"got {max_steps!r} and {tolerance!r}."
        )
    start = None if init is None else _check_init(_arguments.unrounded(init), stacked)
    origin = None if cost_fn else _centring.shared_origin([stacked])
    stacked = jnp.asarray(_centring.minus(stacked, origin))
    start = None if start is None else jnp.asarray(_centring.minus(start, origin))
    like = jnp.zeros(stacked.shape[1:]) if start is None else start
    both = None if own is None else (len(like), own)
    *_, traced, sizes, options = _series.checked(like, stacked, cost_fn, gamma, moves, both, band, ends, backend)
    if sizes.band is not None and sizes.band.shape not in ((), (1,), stacked.shape[:1]):
        raise ValueError(f"band must be one integer, or one for each series; got shape {sizes.band.shape}.")
    arguments = stacked, _check_weights(weights, len(stacked)), start, traced, sizes, max_steps, tolerance
    result = (_solve if cost_fn else _compiled)(*arguments, options, cost_fn)
    return result if origin is None else result + jnp.asarray(origin.astype(result.dtype))[None]


def _check_init(init: Array, series: Array) -> Array:
    init = init[:, None] if init.ndim == 1 else init
    if init.ndim != 2 or init.shape[1] != series.shape[2]:
        raise ValueError(f"init must have shape [time, {series.shape[2]}], as one of the series has; got {init.shape}.")
    return init


def _check_weights(weights: ArrayLike | None, count: int) -> Any:
    given = np.ones(count, np.float32) if weights is None else _arguments.as_array(weights)
    if given.shape != (count,):
        raise ValueError(f"weights must have a number for each of the {count} series; got shape {given.shape}.")
    if _arguments.is_known(given) and not (np.isfinite(given).all() and given.min() >= 0 and given.max() > 0):
        raise ValueError("weights must be finite and at least 0, and one of them must be above 0.")
    return given


def _solve(
    series: Array,
    weights: Array,
    start: Array | None,
    gamma: Array | None,
    sizes: Sizes,
    max_steps: int,
    tolerance: float,
    options: Options,
    cost_fn: CostFunction | None,
) -> Array:
    dtype = _arguments.working_dtype(series, *([] if start is None else [start]))
    series, weights, start, gamma = lax.stop_gradient((series.astype(dtype), jnp.asarray(weights, dtype), start, gamma))
    # Traced weights that are all 0, as for an empty cluster, leave `init` as it is. Negative ones give NaN.
    weights = jnp.where(weights >= 0, weights, jnp.nan) / jnp.maximum(weights.sum(), jnp.finfo(dtype).tiny)
    if start is None:
        stretched = series
        if sizes.columns is not None:
            own = Sizes(None, jnp.asarray(sizes.columns), None)
            stretched = _examples.over_batch(
                lambda inputs, _, own: jax.vmap(_stretch)(inputs[0], own.columns), (series,), gamma, own, options
            )
        start = (weights[:, None, None] * stretched).sum(0)

    def _objective(centre: Array) -> Array:
        return (weights * _series.between(centre, series, gamma, sizes, options, cost_fn)).sum()

    # The curvature at a point of the barycenter is twice the number of points that are aligned with it.
    aligned = 1 + series.shape[1] / len(start)
    return lax.stop_gradient(_lbfgs.minimise(_objective, start.astype(dtype), 1 / (2 * aligned), max_steps, tolerance))


_compiled = jax.jit(_solve, static_argnums=(7, 8))


def _stretch(series: Float[Array, "time features"], length: Array) -> Float[Array, "time features"]:
    """Interpolates the first `length` points so that they fill the array."""
    at = jnp.linspace(0, 1, len(series), dtype=series.dtype) * (length - 1)
    before = at.astype(jnp.int32)
    low, high = series[before], series[jnp.minimum(before + 1, length - 1)]
    return low + (at - before)[:, None] * (high - low)
