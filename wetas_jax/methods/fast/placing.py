"""Places the entries of some windows among their steps."""

from typing import NamedTuple, Self

import numpy as np

from wetas_jax.data.series import covered
from wetas_jax.data.splits.entries import entries_of
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.steps import Grid

_DEEP = 3  # A list errs by no more than this many usual entries, so steps further inside an entry are anomalous.
_SHORTEST = 4  # An entry needs this many steps to show where its scores change.


class Placed(NamedTuple):
    """Entries whose bounds count steps through all the windows in turn."""

    bounds: np.ndarray  # [count, 2]: first the user's entries, and then the anomalous windows of a label column.
    is_loose: np.ndarray  # [count]: whether the entry has ends that the user did not give.
    own: int  # The number of the user's entries.
    listed: np.ndarray  # [windows, steps]: the share of each step that lies in an entry.
    real: np.ndarray  # [windows, steps]: the share of each step that is not padding.
    owner: np.ndarray  # [windows * steps]: each step's series, or -1 in the padding.

    @classmethod
    def of(cls, windows: Windows, whole: np.ndarray) -> Self:
        """`whole` has the indices of the windows that are each an entry themselves."""
        grid, found = Grid(windows.window), [entries_of(one, windows.window) for one in windows.series]
        firsts = np.searchsorted(windows.owner, range(len(found))) * grid.window
        rows = np.concatenate([one.bounds + first for one, first in zip(found, firsts, strict=True)])
        listed, real = covered(rows, len(windows) * grid.window).reshape(-1, grid.window), windows.real()
        listed[whole] = real[whole]
        shares, (window, row) = grid.shares(real), np.divmod(rows - [[0, 1]], grid.window)
        ends = np.stack([np.zeros(len(whole), np.int64), (shares[whole] > 0).sum(1)], axis=1)
        return cls(
            bounds=np.vstack([window * grid.steps + row // grid.stride + [[0, 1]], whole[:, None] * grid.steps + ends]),
            is_loose=np.concatenate([*(one.is_loose for one in found), np.ones(len(whole), bool)]),
            own=len(rows),
            listed=grid.shares(listed),
            real=shares,
            owner=np.where(shares > 0, windows.owner[:, None], -1).ravel(),
        )

    def sums(self, steps: np.ndarray) -> np.ndarray:
        """Returns the sum within each entry of a value for each step."""
        return np.diff(np.append(0, steps.cumsum(dtype=np.float64))[self.bounds])[:, 0]

    def testable(self, side: int) -> np.ndarray:
        """Returns the entries whose start (side 0) or end (side 1) the user gave, and that the series goes beyond."""
        bounds, owner = (
            self.bounds[~self.is_loose & (np.diff(self.bounds)[:, 0] >= _SHORTEST)],
            np.append(self.owner, -1),
        )
        return bounds[owner[bounds[:, side] - 1] == owner[bounds[:, side]]]

    def has_ends(self) -> bool:
        return any(len(self.testable(side)) for side in (0, 1))

    def deep(self) -> np.ndarray:
        """Returns whether each step lies too far inside an entry to be an error of the list."""
        own = self.bounds[: self.own]
        inner = own + round(_DEEP * np.median(np.diff(own)) if len(own) else 0) * np.array([1, -1])
        return covered(inner[inner[:, 0] < inner[:, 1]], self.listed.size)

    def near(self) -> np.ndarray:
        """Returns the windows that hold a part of an entry, and their neighbours."""
        return np.flatnonzero(np.convolve(self.listed.any(1), np.ones(3))[1:-1])
