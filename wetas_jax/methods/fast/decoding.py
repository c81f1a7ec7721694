"""The fast preset's segments of whole series."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import grey_closing, uniform_filter1d

from wetas_jax.data.series import runs
from wetas_jax.methods.fast.spans import best_spans

NO_EVIDENCE = -20.0  # Far below any bounded logit.
_PENALTY = 6.0  # Per segment, in logits times the points that one smoothed logit spans.
_DIPS_PER_WINDOW = 24  # A dip shorter than this part of a window lies within a burst.
_MOST_TRIMMED = 0.7  # Of a segment, so that a short one survives trims that were fitted to long ones.
_OUTSIDE = -1e3  # The gain beyond a series, which no segment can afford.
_CELLS = 1 << 21  # Of one call's cost matrices.


def bridged(logits: np.ndarray, window: int) -> np.ndarray:
    """Fills short dips, so that bursts form one segment. No outer boundary moves."""
    size = 2 * max(1, window // (2 * _DIPS_PER_WINDOW)) + 1
    return grey_closing(np.pad(logits, size, constant_values=NO_EVIDENCE), size)[size:-size]


class Found(NamedTuple):
    """One series' segments, before the threshold."""

    length: int
    bounds: np.ndarray  # [count, 2]
    evidence: np.ndarray  # [count], as logits.

    def trimmed(self, start: float, end: float) -> np.ndarray:
        """The bounds moved inwards. A segment keeps its contact with an edge."""
        share = np.minimum(1, _MOST_TRIMMED * np.diff(self.bounds) / max(start + end, 1e-9))
        moves = (share * [start, -end]).astype(np.int64)
        return self.bounds + np.where(self.bounds == [0, self.length], 0, moves)

    def painted(self, start: float = 0, end: float = 0) -> np.ndarray:
        """Each point's segment's evidence."""
        edges = np.concatenate([[0], self.trimmed(start, end).ravel(), [self.length]])
        levels = np.full(len(edges) - 1, NO_EVIDENCE, np.float32)
        levels[1::2] = self.evidence
        return np.repeat(levels, np.diff(edges))


class Decoder(NamedTuple):
    window: int
    span: int  # The points that one smoothed logit spans.
    most: int  # Segments in two windows.
    backend: str

    def find(self, logits: Sequence[np.ndarray], level: float) -> list[Found]:
        """Aligns each window together with half a window on either side, so its edges are like any other point."""
        marked = [np.zeros(len(one), bool) for one in logits]
        most, half = min(self.most, self.window), self.window // 2
        size = max(1, min(64, _CELLS // ((2 * most + 1) * 2 * self.window)))
        tiles = list(self._tiles(logits, level))
        for first in range(0, len(tiles), size):
            gains = np.full((size, self.window + 2 * half), _OUTSIDE, np.float32)
            for row, (owner, start) in zip(gains, tiles[first : first + size], strict=False):
                part = logits[owner][max(start - half, 0) : start + self.window + half] - level
                row[max(half - start, 0) :][: len(part)] = part
            spans = np.asarray(best_spans(gains, _PENALTY * self.span, most, self.backend))
            for row, (owner, start) in zip(spans, tiles[first : first + size], strict=False):
                centre = marked[owner][start : start + self.window]
                centre[:] = row[half : half + len(centre)]
        return [self._weigh(one, runs(marks)) for one, marks in zip(logits, marked, strict=True)]

    def _tiles(self, logits: Sequence[np.ndarray], level: float) -> Iterator[tuple[int, int]]:
        """The windows near enough gain to pay for a segment."""
        for owner, one in enumerate(logits):
            starts = np.arange(0, len(one), self.window)
            gain = np.add.reduceat((one - level).clip(0), starts)
            near = np.convolve(gain, np.ones(3))[1:-1]
            yield from ((owner, start) for start in starts[near > _PENALTY * self.span].tolist())

    def _weigh(self, logits: np.ndarray, bounds: np.ndarray) -> Found:
        """A fine network's evidence is its peak. A coarse one is chosen for weak signs, so its evidence adds up."""
        if not len(bounds):
            return Found(len(logits), bounds, np.empty(0))
        smoothed = np.append(uniform_filter1d(logits, self.span), np.float32(0))
        join = np.maximum if self.span == 1 else np.logaddexp
        return Found(len(logits), bounds, join.reduceat(smoothed, bounds.ravel())[::2] - np.log(self.span))
