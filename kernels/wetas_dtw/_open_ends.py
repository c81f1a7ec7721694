"""Turns a problem with ends="open" into an ordinary one, so that every back end can solve it.

The matrix gets a frame of one cell on each side. The frame's top and bottom rows cost nothing, so a path walks along
the top to the column where it begins, and along the bottom from the column where it ends. The frame's sides are
forbidden.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from wetas_dtw._region import Region

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


def frame(inputs: tuple[Array, ...], region: Region) -> tuple[tuple[Array, ...], Region]:
    """Adds the frame to a cost matrix, or a point at both ends of each of two series."""
    shape = (region.shape[0] + 2, region.shape[1] + 2)
    region = dataclasses.replace(region, rows=region.rows + 2, columns=region.columns + 2, shape=shape, open=True)
    if len(inputs) == 1:
        return (clear_frame(jnp.pad(inputs[0], ((0, 0), (1, 1), (1, 1))), region),), region
    return tuple(map(frame_series, inputs)), region


def frame_series(series: Float[Array, "batch time features"]) -> Float[Array, "batch time+2 features"]:
    return jnp.concatenate([series[:, :1], series, series[:, :1]], axis=1)


def clear_frame(cost: Float[Array, "batch rows columns"], region: Region | None) -> Float[Array, "batch rows columns"]:
    """Makes the frame's rows cost nothing, if there is a frame."""
    if region is None or not region.open:
        return cost
    return jnp.where(is_frame(jnp.arange(cost.shape[1], dtype=jnp.int32), region)[..., None], 0, cost)


def is_frame(rows: Array, region: Region) -> Bool[Array, "batch rows"]:
    return (rows[None] == 0) | (rows[None] == region.rows[:, None] - 1)


def unframe_alignment(alignment: Float[Array, "batch rows columns"], region: Region) -> Array:
    """Removes the frame from an alignment.

    In a padded example the frame's bottom row lies within the padding, so that row is set to 0 first.
    """
    return clear_frame(alignment, region)[:, 1:-1, 1:-1]


def unframe_values(values: Array, gamma: Array, moves: str) -> Array:
    """Corrects the values for paths that the frame counts more than once.

    Standard moves leave the top row in two ways and enter the bottom row in two, so each path counts four times.
    """
    return values + gamma * math.log(4) if moves == "standard" else values
