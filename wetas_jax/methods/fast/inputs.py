"""The batches of the fast preset: the views of each window, laid out for the networks, and the window's fold."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from wetas_jax.data.splits.folds import FOLDS
from wetas_jax.data.splits.windows import Windows
from wetas_jax.explaining.traces import Usual
from wetas_jax.methods.fast import kernel
from wetas_jax.methods.fast.excerpts import Excerpts, Measured
from wetas_jax.methods.fast.marking import NETWORKS, Context
from wetas_jax.methods.fast.references import References
from wetas_jax.methods.fast.short_events import Sources
from wetas_jax.methods.fast.steps import Grid, describe
from wetas_jax.methods.fast.usual import usual
from wetas_jax.methods.fast.views import EXCESSES, SIGNED, Views, views
from wetas_jax.training.feeding import OnHost
from wetas_jax.training.inputs import Batch, Inputs, Part, Scores
from wetas_jax.training.steps import Params, Steps

Networks = Callable[[Steps, Params], kernel.Struct]  # It lays out a model's weights for the kernel.
_VIEWS_AT_ONCE = 1 << 20
BOUND = 8.0  # The logit of a replica or of the rule is kept within this, so that it cannot overrule the others.


class Viewed(NamedTuple):
    """A batch's `extra`."""

    # [batch, steps with context, features]: the signed views of each channel, then for each kind of excess
    # its largest value and its total over the channels.
    features: Any
    excess: Any  # [batch, steps, EXCESSES * channels]
    fold: Any  # [batch]: that of a window which training has, which may be EVERY_FOLD, and otherwise -1.


class Targets(NamedTuple):
    """A training batch's `targets`."""

    weight: Any  # [batch]: that of the window's own label, which is 0 if the label is unknown.
    unlisted: Any  # [batch]: the chance that an anomalous window of a batch is labelled normal.
    # [batch, steps, 2]: the shares of a step's points labelled normal and anomalous.
    points: Any


def feature_count(channels: int) -> int:
    return SIGNED * channels + 2 * EXCESSES


def laid_out(seen: Views, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The `features` and the `excess` of some windows."""
    (signed, beyond), count = seen, len(seen.signed)
    features = np.concatenate([signed.reshape(count, -1, signed.shape[3]), beyond.max(2), np.log1p(beyond.sum(2))], 1)
    return features.swapaxes(1, 2), beyond[..., grid.core].reshape(count, -1, grid.steps).swapaxes(1, 2)


class MeasuredInputs(Inputs):
    """Batches of windows that have been measured. The networks read the views alone, so a batch has no `x`."""

    def __init__(self, windows: Windows, parts: Sequence[Measured], references: References) -> None:
        """The `parts` hold the measures of the `windows`, in their order."""
        self.windows, self._parts, self._shared, self.grid = windows, parts, references.shared, Grid(windows.window)
        self._sources, self._clues = Sources.of(parts), references.evidence.clues
        self._remaining = np.array([len(one) for one in windows.series])[windows.owner] - windows.start
        self.folds = np.full(len(windows), -1, np.int32)
        # The rule for each fold. A new window has the fold -1, and so gets the last rule.
        self._rules = [references.rule] if references.rule else []

    def batch(self, indices: np.ndarray) -> Batch:
        real = np.arange(self.windows.window) < self._remaining[indices, None]
        features, excess = self._views(indices)
        seen = Viewed(features, excess, self.folds[indices])
        return Batch(None, real, self.windows.labels[indices], extra=seen)

    def completed(self, scores: Scores, indices: np.ndarray) -> Scores:
        """Adds the rule's logits to the networks', and the windows' values for `decide`."""
        logits = [scores.points, self._rule_logits(indices)[:, None]] if self._rules else [scores.points]
        return scores._replace(points=np.concatenate(logits, axis=1), extra=Context(self._sources.take(indices)))

    def by_source(self, shares: np.ndarray, indices: np.ndarray, marks: np.ndarray) -> np.ndarray:
        """After the channels' own shares come, for each clue, the parts of its share that are due to each channel.

        With a rule, two more columns count the points that it marks, and all points.
        """
        shares = self._through_clues(shares, indices, marks) if self._clues else shares
        if not self._rules:
            return shares
        is_marked = self.grid.rows(self._rule_logits(indices) > 0)[marks]
        return np.column_stack([shares, is_marked, np.ones_like(is_marked)])

    def _through_clues(self, shares: np.ndarray, indices: np.ndarray, marks: np.ndarray) -> np.ndarray:
        count, sources = shares.shape[1] - len(self._clues), self._sources.take(indices)
        blames = []
        for part, place, own in zip(sources.part, sources.place, marks, strict=True):
            excerpt = self._parts[part].excerpt
            at, values = excerpt.starts[place] + np.flatnonzero(own), excerpt.values[:, :count]
            blames.append(np.stack([clue.blame(values, at, excerpt.window) for clue in self._clues], axis=1))
        blame = np.concatenate(blames)
        passed = shares[:, count:, None] * blame / (blame.sum(2, keepdims=True) + 1e-30)
        return np.hstack([shares[:, :count], passed.reshape(len(shares), -1)])

    def usual(self, owner: int, start: int, values: np.ndarray) -> Usual:
        index, row = np.searchsorted(self.windows.owner, owner) + start // self.grid.window, start % self.grid.window
        return usual(
            self._parts[self._sources.part[index]], self._sources.place[index] * self.grid.window + row, values
        )

    def _rule_logits(self, indices: np.ndarray) -> np.ndarray:
        """Returns the rule's logit at the middle of each step: [windows, steps]."""
        grid, sources, folds = self.grid, self._sources.take(indices), self.folds[indices]
        middles, result = np.arange(grid.steps) * grid.stride + grid.stride // 2, np.empty((len(indices), grid.steps))
        order = np.lexsort([folds, sources.part])
        for own in np.split(order, np.flatnonzero(np.diff(sources.part[order]) | np.diff(folds[order])) + 1):
            excerpt = self._parts[sources.part[own[0]]].excerpt
            points = (excerpt.starts[sources.place[own], None] + middles).clip(max=len(excerpt.values) - 1)
            result[own] = self._rules[folds[own[0]]].logits(excerpt.values, points)
        is_real = middles - grid.stride // 2 < self._remaining[indices, None]
        return np.where(is_real, result.clip(-BOUND, BOUND), -BOUND).astype(np.float32)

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
            return Scores(self.whole.call("WetasLogits", (len(NETWORKS), count), places, networks), None, None)
        logits = self.whole.call("WetasHeldOut", (len(NETWORKS), count + 1), places, networks, folds % FOLDS)
        window, signs = logits[..., -1], np.where(self.windows.labels[indices, None], np.float32(-1), np.float32(1))
        return Scores(logits[..., :-1], window, np.logaddexp(np.float32(0), signs * window))

    def contributions(self, steps: Steps, params: Params, indices: np.ndarray, marks: np.ndarray) -> np.ndarray:
        networks, shape = self._networks(steps, params), (self._grid.steps, steps.learner.channels)
        by_step = self.whole.call("WetasContributions", shape, indices + self.first, networks, self._grid.shares(marks))
        windows, rows = marks.nonzero()
        return by_step[windows, rows // self._grid.stride]
