"""Finds the segments of whole series, and the evidence for each: a logit that the threshold applies to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from wetas_jax.methods.former.ensemble import decoding
from wetas_jax.methods.former.ensemble.decoding import MOST_TRIMMED, NO_EVIDENCE

_PENALTY = 6.0  # The cost of a segment, in logits, for each of the points that one smoothed logit spans.


class Found(NamedTuple):
    """The segments of one series, before the threshold removes any."""

    length: int
    bounds: np.ndarray  # [count, 2]
    evidence: np.ndarray  # [count], as logits.

    def trimmed(self, start: float, end: float) -> np.ndarray:
        """Returns the bounds, moved inwards by so many points. An end at the edge of the series stays there."""
        share = np.minimum(1, MOST_TRIMMED * np.diff(self.bounds) / max(start + end, 1e-9))
        moves = (share * [start, -end]).astype(np.int64)
        return self.bounds + np.where(self.bounds == [0, self.length], 0, moves)

    def painted(self, start: float = 0, end: float = 0) -> np.ndarray:
        """Returns for each point the evidence of its segment, or NO_EVIDENCE outside the segments."""
        edges = np.concatenate([[0], self.trimmed(start, end).ravel(), [self.length]])
        levels = np.full(len(edges) - 1, NO_EVIDENCE, np.float32)
        levels[1::2] = self.evidence
        return np.repeat(levels, np.diff(edges))


class Decoder(NamedTuple):
    window: int
    span: int  # The points that one smoothed logit spans.
    most: int  # The most segments in two windows.
    backend: str

    def find(self, logits: Sequence[np.ndarray], level: float) -> list[Found]:
        bounds = decoding.Decoder(self.window, _PENALTY * self.span, self.most, self.backend).align(logits, level)
        return [self._weigh(*pair) for pair in zip(logits, bounds, strict=True)]

    def _weigh(self, logits: np.ndarray, bounds: np.ndarray) -> Found:
        """Attaches the evidence to each segment.

        For a fine network, the evidence is the segment's peak. A coarse network is chosen where anomalies show only
        weakly, so its evidence is summed over the segment.
        """
        if not len(bounds):
            return Found(len(logits), bounds, np.empty(0))
        smoothed = np.append(uniform_filter1d(logits, self.span), np.float32(0))
        join = np.maximum if self.span == 1 else np.logaddexp
        return Found(len(logits), bounds, join.reduceat(smoothed, bounds.ravel())[::2] - np.log(self.span))
