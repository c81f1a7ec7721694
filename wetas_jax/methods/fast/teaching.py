"""The batches from which the fast preset learns: cached views, with each window's fold and targets."""

from collections.abc import Callable

import numpy as np

from wetas_jax.data.splits.folds import deal
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation import rule
from wetas_jax.methods.fast.extents import Extents
from wetas_jax.methods.fast.inputs import KernelInputs, MeasuredInputs, Networks, Targets
from wetas_jax.methods.fast.measuring import as_new, measure
from wetas_jax.methods.fast.references import References, recordings
from wetas_jax.methods.fast.sampling import repeats
from wetas_jax.training.inputs import Beliefs, Inputs, Scores

_ALIGNMENT = 64  # The multiple of bytes at which XLA wants an array to start.
_CACHED_BYTES = 1 << 30  # Training keeps the views of as many windows as fit in this, and computes the others anew.
_LARGE_FLEET = 24  # With this many series, each replica can spare a third of them, and is judged on those.
_MOST_REHEARSED = 64  # No more series than this are also shown as new ones, since each is compared with all others.


class TrainingInputs(MeasuredInputs):
    """Its first windows are those that it was given. Copies of some follow, which are measured as new series are."""

    def __init__(
        self, windows: Windows, references: References, supervision: str, networks: Networks | None = None
    ) -> None:
        """With `networks`, the CPU kernel scores its parts."""
        parts = measure(references, shown := references.shown(windows, training=True), training=True)
        series, origins = list(windows.series), [np.arange(len(windows))]  # A copy's origin is the window it repeats.
        for group in _rehearsed(windows, references):
            owners = np.unique(windows.owner[group])
            parts += as_new(references, Windows([shown.series[owner] for owner in owners], windows.window))
            series += [windows.series[owner] for owner in owners]
            origins.append(group)
        every = Windows(series, windows.window, incomplete=windows.incomplete) if len(origins) > 1 else windows
        super().__init__(every, parts, references)
        by_series = references.kind != "series" or len(references.known) >= _LARGE_FLEET
        folds, self._origins = deal(windows, by_series=by_series), np.concatenate(origins)
        self.folds, self._repeats = folds[self._origins], repeats(self.windows)
        self._rules = rule.fit(shown, by_points=supervision == "points", folds=folds) + self._rules
        self._networks, self._extents = networks, Extents(windows, supervision)
        # This assumes as many unlisted anomalies as listed ones.
        self._unlisted = np.float32(windows.incomplete * len(windows.bags) / len(windows))
        fitting = _CACHED_BYTES // sum(one.nbytes for one in super()._views(np.arange(1)))
        self._cached = super()._views(np.arange(min(len(self.windows), fitting)))

    def _views(self, indices: np.ndarray) -> list[np.ndarray]:
        if (cached := indices < len(self._cached[0])).all():
            return [_taken(one, indices) for one in self._cached]
        arrays = [np.empty((len(indices), *one.shape[1:]), one.dtype) for one in self._cached]
        for array, kept, computed in zip(arrays, self._cached, super()._views(indices[~cached]), strict=True):
            array[cached], array[~cached] = kept[indices[cached]], computed
        return arrays

    def part(self, windows: Windows, first: int) -> Inputs:
        return (
            super().part(windows, first)
            if self._networks is None
            else KernelInputs(self, windows, first, self._networks)
        )

    def beliefs(self, epochs: int) -> Beliefs:
        return self._extents.initial(epochs)

    def revised(self, beliefs: Beliefs, done: int, epochs: int, score: Callable[[np.ndarray], Scores]) -> Beliefs:
        return self._extents.revised(beliefs, done, epochs, lambda indices: score(indices).points)

    def targets(self, indices: np.ndarray, beliefs: Beliefs) -> Targets:
        counts, shares = self._extents.labels(beliefs, self._origins[indices])
        weight = (counts / self._repeats[indices]).astype(np.float32)
        return Targets(weight=weight, unlisted=np.full(len(indices), self._unlisted), points=shares)


def _rehearsed(windows: Windows, references: References) -> list[np.ndarray]:
    """Returns the windows of the recordings that training also measures as if they were new.

    A machine that joins a fleet later has no norm of its own, and the networks must know what it then looks like.
    Half of the fleet is enough for that.
    """
    if references.kind != "series" or len(references.known) < 2:
        return []
    groups = sorted(recordings(windows).values(), key=lambda group: not windows.labels[group].any())
    return groups[:: max(2, -(-len(groups) // _MOST_REHEARSED))]


def _taken(array: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Returns `array[indices]` at an aligned address. On a CPU, XLA reads such an array in place, and copies others."""
    size = len(indices) * array[0].nbytes
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    result = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(array.dtype).reshape(-1, *array.shape[1:])
    return array.take(indices, axis=0, out=result, mode="clip")  # The default mode would write through a buffer.
