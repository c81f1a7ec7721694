"""Turns the logits of whole series into segments, by hard DTW."""

import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import wetas_dtw
from wetas_jax.data.series import covered, runs

_OUTSIDE = -1e3  # The gain beyond a series, which no segment can afford.
_CELLS = 1 << 21  # One call's cost matrices have about this many cells.


def aligned(
    gains: Sequence[np.ndarray], window: int, penalty: float, most: int, backend: str, longest_dip: int = 0
) -> list[np.ndarray]:
    """Marks the segments of each series that gain most, at a `penalty` for each and up to `most` in two windows.

    Each window is aligned together with half a window on either side, so that its edges do not show.
    A gap of up to `longest_dip` steps is marked too, unless it is longer than one of the segments beside it.
    """
    marked = [np.zeros(len(one), bool) for one in gains]
    most, half = min(most, window), window // 2
    size = max(1, min(64, _CELLS // ((2 * most + 1) * 2 * window)))
    tiles = list(_tiles(gains, window, penalty))
    for first in range(0, len(tiles), size):
        batch = np.full((size, window + 2 * half), _OUTSIDE, np.float32)
        for row, (owner, start) in zip(batch, tiles[first : first + size], strict=False):
            part = gains[owner][max(start - half, 0) : start + window + half]
            row[max(half - start, 0) :][: len(part)] = part
        spans = np.asarray(best_spans(batch, float(penalty), most, backend))
        if longest_dip:
            spans = _bridged(spans, longest_dip)
        for row, (owner, start) in zip(spans, tiles[first : first + size], strict=False):
            centre = marked[owner][start : start + window]
            centre[:] = row[half : half + len(centre)]
    return marked


@functools.partial(jax.jit, static_argnums=(2, 3))
def best_spans(gains: Float[Array, "batch time"], penalty: float, most: int, backend: str) -> Bool[Array, "batch time"]:
    """Up to `most` segments that maximise the sum of their gains, less `penalty` for each.

    One hard DTW with the label (0, 1, 0, ..., 1, 0) also finds how many there are. After the data, each 1
    has a spare column that refunds the penalty, and the 1s that the path does not need wait for those.
    """
    time, row = gains.shape[1], jnp.arange(2 * most + 1)[:, None]
    is_one = row % 2 == 1
    spare = jnp.where(is_one, jnp.where(row == row.T, -penalty, jnp.inf), 0).astype(gains.dtype)
    spare = jnp.broadcast_to(spare, (len(gains), *spare.shape))
    cost = jnp.concatenate([spare[..., :1], jnp.where(is_one[None], -gains[:, None], 0), spare], axis=2)
    path = wetas_dtw.alignment(cost, gamma=0.0, moves="segment", backend=backend)
    return path[:, 1::2, 1 : time + 1].sum(1) > 0.5


def _bridged(spans: np.ndarray, longest: int) -> np.ndarray:
    """Fills the dips of up to `longest` steps in each row of `spans`."""
    apart = np.pad(spans, ((0, 0), (0, longest + 1)))
    found = runs(apart.ravel())
    gaps, lengths = found.ravel()[1:-1].reshape(-1, 2), np.diff(found)[:, 0]
    dips = np.diff(gaps)[:, 0] <= np.minimum(np.minimum(lengths[:-1], lengths[1:]), longest)
    return spans | covered(gaps[dips], apart.size).reshape(apart.shape)[:, : spans.shape[1]]


def _tiles(gains: Sequence[np.ndarray], window: int, penalty: float) -> Iterator[tuple[int, int]]:
    """The series and the start of each window that has enough gain near it to pay for a segment."""
    for owner, one in enumerate(gains):
        starts = np.arange(0, len(one), window)
        near = np.convolve(np.add.reduceat(one.clip(0), starts), np.ones(3))[1:-1]
        yield from ((owner, start) for start in starts[near > penalty].tolist())
