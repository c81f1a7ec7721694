"""The batches of the fast preset: the views of each window, laid out for the networks, and the window's fold."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast import kernel, sampling
from wetas_jax.methods.fast.excerpts import Excerpts, Measured
from wetas_jax.methods.fast.marking import MEMBERS, Context
from wetas_jax.methods.fast.measuring import measure
from wetas_jax.methods.fast.references import References
from wetas_jax.methods.fast.sampling import UNSAID, point_targets, repeats
from wetas_jax.methods.fast.short_events import Sources
from wetas_jax.methods.fast.steps import Grid, describe
from wetas_jax.methods.fast.views import EXCESSES, SIGNED, Shared, Views, views
from wetas_jax.training.feeding import OnHost
from wetas_jax.training.inputs import Batch, Inputs, Part, Scores
from wetas_jax.training.steps import Params, Steps

Networks = Callable[[Steps, Params], kernel.Struct]  # It lays out a model's weights for the kernel.
_VIEWS_AT_ONCE = 1 << 20
_ALIGNMENT = 64  # The multiple of bytes at which XLA wants an array to start.
_CACHED_BYTES = 1 << 30  # Training keeps the views of as many windows as fit in this, and computes the others anew.


class Viewed(NamedTuple):
    """A batch's `extra`."""

    # [batch, steps with context, features]: the signed views of each channel, then for each kind of excess
    # its largest value and its total over the channels.
    features: Any
    excess: Any  # [batch, steps, EXCESSES * channels]
    fold: Any  # [batch]: that of a window which training has, and otherwise -1.


class Targets(NamedTuple):
    """A training batch's `targets`."""

    weight: Any  # [batch]: that of the window's own label, which is 0 if the label is unknown.
    unlisted: Any  # [batch]: the chance that an anomalous window of a batch is labelled normal.
    # [batch, steps, 2]: the shares of a step's points labelled normal and anomalous. None if no point has a label.
    points: Any


def feature_count(channels: int) -> int:
    return SIGNED * channels + 2 * EXCESSES


def laid_out(seen: Views, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The `features` and the `excess` of some windows."""
    (signed, beyond), count = seen, len(seen.signed)
    features = np.concatenate([signed.reshape(count, -1, signed.shape[3]), beyond.max(2), np.log1p(beyond.sum(2))], 1)
    return features.swapaxes(1, 2), beyond[..., grid.core].reshape(count, -1, grid.steps).swapaxes(1, 2)


def _taken(array: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Returns `array[indices]` at an aligned address. On a CPU, XLA reads such an array in place, and copies others."""
    size = len(indices) * array[0].nbytes
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    result = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(array.dtype).reshape(-1, *array.shape[1:])
    return array.take(indices, axis=0, out=result, mode="clip")  # The default mode would write through a buffer.


class MeasuredInputs(Inputs):
    """Batches of windows that have been measured. The networks read the views alone, so a batch has no `x`."""

    def __init__(self, windows: Windows, parts: Sequence[Measured], shared: Shared) -> None:
        """The `parts` hold the measures of the `windows`, in their order."""
        self.windows, self._parts, self._shared, self.grid = windows, parts, shared, Grid(windows.window)
        self._sources = Sources.of(parts)
        self._remaining = np.array([len(one) for one in windows.series])[windows.owner] - windows.start
        self.folds = np.full(len(windows), -1, np.int32)

    def batch(self, indices: np.ndarray) -> Batch:
        real = np.arange(self.windows.window) < self._remaining[indices, None]
        features, excess = self._views(indices)
        seen = Viewed(features, excess, self.folds[indices])
        return Batch(None, real, self.windows.labels[indices], extra=seen)

    def completed(self, scores: Scores, indices: np.ndarray) -> Scores:
        return scores._replace(extra=Context(self._sources.take(indices)))

    def _views(self, indices: np.ndarray) -> list[np.ndarray]:
        """The `features` and the `excess` of these windows."""
        grid, channels = self.grid, len(self._shared.typical)
        shapes = (grid.steps + 2 * grid.margin, feature_count(channels)), (grid.steps, EXCESSES * channels)
        features, excess = (np.empty((len(indices), *shape), jnp.bfloat16) for shape in shapes)
        size = max(_VIEWS_AT_ONCE // (math.prod(shapes[0]) + math.prod(shapes[1])), 1)
        for some in (np.s_[first : first + size] for first in range(0, len(indices), size)):
            if kernel.is_available():
                both = self.call("WetasFeatures", (features[0].size + excess[0].size,), indices[some])
                # The kernel has rounded its values to bfloat16, so dropping their lower halves is exact, and quick.
                both = (both.view(np.uint32) >> 16).astype(np.uint16).view(jnp.bfloat16)
                parts = np.split(both, [features[0].size], axis=1)
                features[some], excess[some] = (one.reshape(-1, *to) for one, to in zip(parts, shapes, strict=True))
            else:
                self._view_in_numpy(indices[some], features[some], excess[some])
        return [features, excess]

    def _view_in_numpy(self, indices: np.ndarray, features: np.ndarray, excess: np.ndarray) -> None:
        sources = self._sources.take(indices)
        for number in np.unique(sources.part):
            (excerpt, norm, baselines), rows = self._parts[number], sources.part == number
            places = sources.place[rows]
            seen = views(describe(Excerpts([excerpt]), places), baselines.take(places), norm, self._shared, self.grid)
            features[rows], excess[rows] = laid_out(seen, self.grid)

    @functools.cached_property
    def _structs(self) -> tuple[kernel.Struct, kernel.Struct, kernel.Struct]:
        windows, packed = [], {id(one.norm): one.norm for one in self._parts}
        norms = {key: (one.packed(), one.season.period, one.season.profile.shape[1]) for key, one in packed.items()}
        for excerpt, norm, baselines in self._parts:
            windows.append(kernel.windows(excerpt.values, excerpt.starts, (*baselines, *norms[id(norm)])))
        return self.grid.struct(len(self._shared.typical)), kernel.joined(windows), self._shared.struct()

    def call(self, name: str, shape: tuple[int, ...], indices: np.ndarray, *rest: Any) -> np.ndarray:
        """Runs a function of the CPU kernel on these windows."""
        grid, windows, shared = self._structs
        return kernel.call(name, shape, grid, windows._replace(fields=windows.fields[indices]), shared, *rest)


class KernelInputs(Part[MeasuredInputs], OnHost):
    """Measured windows, which the CPU kernel takes from their values to their logits."""

    def __init__(self, whole: MeasuredInputs, windows: Windows, first: int, networks: Networks) -> None:
        super().__init__(whole, windows, first)
        self._networks, self._grid = networks, whole.grid

    def scores(self, steps: Steps, params: Params, indices: np.ndarray) -> Scores:
        """Returns what `FastLearner.scores` does. New windows get only the steps' logits."""
        networks, places, count = self._networks(steps, params), indices + self.first, self._grid.steps
        if ((folds := self.whole.folds[places]) < 0).any():
            return Scores(self.whole.call("WetasLogits", (len(MEMBERS), count), places, networks), None, None)
        logits = self.whole.call("WetasHeldOut", (len(MEMBERS), count + 1), places, networks, folds)
        window, signs = logits[..., -1], np.where(self.windows.labels[indices, None], np.float32(-1), np.float32(1))
        return Scores(logits[..., :-1], window, np.logaddexp(np.float32(0), signs * window))

    def contributions(self, steps: Steps, params: Params, indices: np.ndarray, marks: np.ndarray) -> np.ndarray:
        networks, shape = self._networks(steps, params), (self._grid.steps, steps.learner.channels)
        by_step = self.whole.call("WetasContributions", shape, indices + self.first, networks, self._grid.shares(marks))
        windows, rows = marks.nonzero()
        return by_step[windows, rows // self._grid.stride]


class TrainingInputs(MeasuredInputs):
    """It keeps the views for later epochs, and gives each window its fold and its targets."""

    def __init__(
        self, windows: Windows, references: References, supervision: str, networks: Networks | None = None
    ) -> None:
        """With `networks`, the CPU kernel scores its parts."""
        super().__init__(windows, measure(references, windows, training=True), references.shared)
        self._networks = networks
        self.folds = sampling.deal(windows, by_series=references.kind != "series")
        self._points, self._repeats = point_targets(windows, supervision), repeats(windows)
        fitting = _CACHED_BYTES // sum(one.nbytes for one in super()._views(np.arange(1)))
        self._cached = super()._views(np.arange(min(len(windows), fitting)))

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

    def targets(self, indices: np.ndarray) -> Targets:
        windows, shares = self.windows, None
        known = windows.labels[indices] | windows.normal[indices]
        if self._points is not None:
            points = self._points[indices]
            # Where points have labels and none is anomalous, the anomaly of a longer incident may well lie elsewhere.
            known &= windows.normal[indices] | (points == 1).any(1) | (points == UNSAID).all(1)
            shares = np.stack([self.grid.shares(points == label) for label in (0, 1)], axis=-1)
        # This assumes as many unlisted anomalies as listed ones.
        unlisted = np.full(len(indices), windows.incomplete * len(windows.bags) / len(windows), np.float32)
        return Targets(weight=(known / self._repeats[indices]).astype(np.float32), unlisted=unlisted, points=shares)
