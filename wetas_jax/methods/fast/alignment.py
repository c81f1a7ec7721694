"""Turns the logits of whole series into segments, by hard DTW."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import wetas_dtw
from wetas_jax.data.series import covered, runs
from wetas_jax.training.programs import Program

_OUTSIDE = -1e3  # The gain beyond a series, which no segment can afford.
_CELLS = 1 << 21  # One call's cost matrices have about this many cells.
_TILES = 64  # One call takes at most this many windows.
_FEW = 4  # Most windows have no more stretches of positive gain than this.


def aligned(
    gains: Sequence[np.ndarray], window: int, penalty: float, most: int, backend: str, longest_dip: int = 0
) -> list[np.ndarray]:
    """Marks the segments of each series that gain most, at a `penalty` for each and up to `most` in two windows.

    Each window is aligned together with half a window on either side, so that its edges do not show.
    A gap of up to `longest_dip` steps is marked too, unless it is longer than one of the segments beside it.
    """
    most, half = min(most, window), window // 2
    # The series lie one after the other, each padded to whole windows, and with an empty window on both sides.
    starts = window * np.cumsum([1, *(1 - (-len(one) // window) for one in gains)])
    padded, is_real = np.full(starts[-1], _OUTSIDE, np.float32), np.zeros(starts[-1], bool)
    for one, start in zip(gains, starts, strict=False):
        padded[start : start + len(one)], is_real[start : start + len(one)] = one, True
    # Only a window with enough gain near it can pay for a segment.
    near = np.convolve(padded.clip(0).reshape(-1, window).sum(1), np.ones(3))[1:-1]
    wanted = np.flatnonzero((near > penalty) & is_real[::window])
    tiles = np.lib.stride_tricks.sliding_window_view(padded, min(window + 2 * half, len(padded)))
    # Each segment needs a stretch of positive gains, and the DTW is quicker for a label with fewer segments.
    rises = np.cumsum(np.diff(padded > 0, prepend=False) & (padded > 0))
    is_simple = rises[wanted * window + window + half - 1] - rises[wanted * window - half] < _FEW
    marked = np.zeros((len(near), window), bool)
    for numbers, limit in ((wanted[is_simple], min(most, _FEW)), (wanted[~is_simple], most)):
        size = max(1, min(_TILES, _CELLS // ((2 * limit + 1) * 2 * window)))
        for some in (numbers[first : first + size] for first in range(0, len(numbers), size)):
            batch = tiles[np.resize(some, size) * window - half]
            spans = np.asarray(_program(limit, backend)(batch, np.float32(penalty)))[: len(some)]
            marked[some] = (_bridged(spans, longest_dip) if longest_dip else spans)[:, half : half + window]
    return [marked.ravel()[start : start + len(one)] for one, start in zip(gains, starts, strict=False)]


@functools.cache
def _program(most: int, backend: str) -> Program:
    spans = jax.jit(lambda gains, penalty: best_spans(gains, penalty, most, backend))
    return Program(spans, is_light=backend == "native")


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
