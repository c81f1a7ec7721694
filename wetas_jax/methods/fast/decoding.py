"""Averages the members' logits, and finds the segments in them, measured in steps."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import maximum_filter1d

from wetas_jax.data.series import covered, runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.alignment import aligned
from wetas_jax.methods.fast.steps import Grid

PENALTY = 3.0  # A segment must gain this many nats above the level, and a gap between two must lose as many.
_DIP = 1 / 6  # A gap between two segments may be filled if it lasts at most this share of a window.
CONTRAST = 0.25  # The level rises by this share of the highest logit nearby, since a confident network blurs ends.
_NEARBY = 5  # The steps on each side that count as nearby.


class Segments(NamedTuple):
    """The segments of some windows. Their bounds count steps through all those windows in turn."""

    bounds: np.ndarray  # [count, 2]
    limits: np.ndarray  # [count, 2]: the bounds of each one's series.
    shape: tuple[int, ...]  # (windows, steps)

    def moved(self, start: float, end: float) -> Self:
        """Moves the ends inwards by these steps, or outwards where negative, and drops segments that vanish.

        An end at the edge of its series stays, since the anomaly may go on beyond it.
        """
        moves = np.where(self.bounds == self.limits, 0, [round(start), -round(end)])
        bounds = (self.bounds + moves).clip(self.limits[:, :1], self.limits[:, 1:])
        kept = bounds[:, 0] < bounds[:, 1]
        return self._replace(bounds=bounds[kept], limits=self.limits[kept])

    def bridged(self, longest: float) -> Self:
        """Joins the segments of a series that lie at most this many steps apart."""
        is_joined = (self.bounds[1:, 0] - self.bounds[:-1, 1] <= longest) & (self.limits[1:, 0] == self.limits[:-1, 0])
        if not is_joined.any():
            return self
        is_first, is_last = np.append(True, ~is_joined), np.append(~is_joined, True)
        bounds = np.stack([self.bounds[is_first, 0], self.bounds[is_last, 1]], axis=1)
        return self._replace(bounds=bounds, limits=self.limits[is_first])

    def windows(self) -> np.ndarray:
        """Returns the first window that each segment touches, and the one after the last: [count, 2]."""
        return (self.bounds + np.array([0, self.shape[1] - 1])) // self.shape[1]

    def marks(self) -> np.ndarray:
        """Whether each step lies in a segment: [windows, steps]."""
        return covered(self.bounds, self.shape[0] * self.shape[1]).reshape(self.shape)

    def followed_by(self, other: Self) -> Self:
        """Returns these segments and the `other` ones together, with the other's windows placed after these."""
        offset = self.shape[0] * self.shape[1]
        return type(self)(
            np.concatenate([self.bounds, other.bounds + offset]),
            np.concatenate([self.limits, other.limits + offset]),
            (self.shape[0] + other.shape[0], self.shape[1]),
        )


def averaged(logits: np.ndarray, weights: Sequence[float]) -> np.ndarray:
    """Returns the logit of the members' weighted mean probability: [windows, members, steps] to [windows, steps]."""
    # NumPy's exponential is several times faster than SciPy's `expit`. The logits are bounded, so it cannot overflow.
    shares = (weight / (1 + np.exp(-logits[:, member], dtype=np.float64)) for member, weight in enumerate(weights))
    mean = np.asarray(sum(shares)) / sum(weights)
    return np.log(mean / (1 - mean)).astype(np.float32)


def decode(
    logits: np.ndarray,
    windows: Windows,
    level: float,
    most: int,
    backend: str,
    sharp: float = 0,
    penalty: float = PENALTY,
) -> Segments:
    """Finds the segments in logits [windows, steps], with up to `most` of them in two windows.

    `sharp` is the chain's weight in the logits. The chain blurs no ends, so `CONTRAST` applies only to the rest.
    """
    grid, lengths = Grid(windows.window), np.array([len(one) for one in windows.series])
    firsts = np.searchsorted(windows.owner, np.arange(len(lengths))) * grid.steps
    stops = firsts + lengths // grid.window * grid.steps - (-(lengths % grid.window) // grid.stride)
    gains = [
        contrasted(logits.ravel()[first:stop], CONTRAST * (1 - sharp), grid) - np.float32(level)
        for first, stop in zip(firsts, stops, strict=True)
    ]
    marked = aligned(gains, grid.steps, penalty, most, backend, longest_dip=int(_DIP * grid.steps))
    found = [runs(marks) + first for marks, first in zip(marked, firsts, strict=True)]
    limits = np.stack([firsts, stops], axis=1).repeat([len(one) for one in found], axis=0)
    return Segments(np.concatenate(found), limits, logits.shape)


def contrasted(logits: np.ndarray, contrast: float, grid: Grid) -> np.ndarray:
    """Lowers the logits [..., steps] by the share `contrast` of the highest one nearby."""
    return logits - np.float32(contrast) * maximum_filter1d(logits.clip(0), 2 * min(_NEARBY, grid.margin) + 1)
