"""The batches of this preset, which hold each member's view of an instance and the instance's fold."""

import functools
from typing import Any, NamedTuple

import numpy as np

from wetas_jax.data.splits.instances import LARGEST, Instances
from wetas_jax.methods.fast.points import UNSAID, point_targets, repeats
from wetas_jax.methods.former.ensemble import drift
from wetas_jax.methods.former.ensemble.norms import Norm, Norms
from wetas_jax.methods.former.ensemble.settings import EnsembleConfig
from wetas_jax.methods.former.ensemble.views import Geometry, Views, view_of
from wetas_jax.training.learner import Batch, Inputs

FOLDS = 3  # For each fold, a network has one replica that never trains on it, and so scores its instances without bias.
_FOLD_RUN = 4  # Neighbouring instances resemble each other, so up to this many share a fold.
_CACHED_BYTES = {"train": 600 << 20, "valid": 200 << 20}  # Views beyond these are computed anew in each epoch.


class Seen(NamedTuple):
    """A batch's `extra`."""

    views: dict[str, Any]  # By name: [batch, steps, kinds, channels].
    fold: Any  # [batch]: the fold of a training instance, and -1 for any other instance.


class Targets(NamedTuple):
    """A training batch's `targets`."""

    points: Any  # [batch, time], int8: 1, 0 or UNSAID.
    weight: Any  # [batch]: the weight of the instance's own label, which is 0 if the label is unknown.


class EnsembleInputs(Inputs):
    """Makes batches of views. The networks read nothing else, so a batch has no `x`."""

    def __init__(
        self, instances: Instances, norms: Norms, split: str | None, geometry: Geometry, config: EnsembleConfig
    ) -> None:
        norm_of = functools.cache(norms.norm)
        # The pieces of a series with gaps share the norm of the first that is long enough to have one.
        first = {one.name: one for one in instances.series[::-1] if len(one) >= 2 * instances.window}
        self.instances, self._geometry, self._names = (
            instances,
            geometry,
            list(dict.fromkeys(map(view_of, config.trained))),
        )
        self._own, self._pooled = (
            [norm_of(first.get(one.name, one)) for one in instances.series],
            Norm(norms.pooled, norms.pooled_ranges),
        )
        self._lengths = np.array([len(one) for one in instances.series])[instances.owner]
        centre, spread = np.array([norm.scale for norm in self._own], np.float64)[instances.owner].swapaxes(0, 1)
        baselines = ((drift.baselines(instances) - centre) / spread).clip(-LARGEST, LARGEST)
        # A series of one window gets no baseline of its own, because an anomaly may fill most of it.
        self._baselines = (baselines * (self._lengths > instances.window)[:, None]).astype(np.float32)
        self._folds = np.full(len(instances), -1, np.int32)
        if split == "train":
            self._folds[:] = folds(instances, by_series=norms.kind == "part")
        self._targets = point_targets(instances, config.supervision) if split == "train" else None
        # Some instances are drawn repeatedly for their point labels. `targets` divides their own label's weight by
        # this.
        self._repeats = repeats(instances)
        self._room, self._cache = _CACHED_BYTES.get(split or "", 0), dict[int, list[np.ndarray]]()

    def batch(self, indices: np.ndarray) -> Batch:
        views = zip(*map(self._views, indices.tolist()), strict=True)
        seen = Seen(dict(zip(self._names, map(np.stack, views), strict=True)), self._folds[indices])
        real = np.arange(self.instances.window) < (self._lengths - self.instances.start)[indices, None]
        return Batch(None, real, self.instances.labels[indices], extra=seen)

    def targets(self, indices: np.ndarray) -> Targets | None:
        if self._targets is None:
            return None
        points = self._targets[indices]
        # Where points have labels and none is anomalous, the anomaly of a longer incident may well lie elsewhere.
        listed = self.instances.labels[indices] & ((points == 1).any(1) | (points == UNSAID).all(1))
        return Targets(points, ((listed | self.instances.normal[indices]) / self._repeats[indices]).astype(np.float32))

    def _views(self, index: int) -> list[np.ndarray]:
        if (views := self._cache.get(index)) is None:
            own = self._own[self.instances.owner[index]]
            source = Views(self._geometry, self.instances, index, own, self._pooled, self._baselines[index])
            views = [getattr(source, name)() for name in self._names]
            if (size := sum(view.nbytes for view in views)) <= self._room:
                self._room, self._cache[index] = self._room - size, views
        return views


def folds(train: Instances, *, by_series: bool) -> np.ndarray:
    """Returns each instance's fold, such that every fold has both classes.

    It deals out whole series if there are enough, and otherwise runs of neighbouring instances with the same label.
    """
    if by_series and len(set(train.owner[train.labels])) >= 2 * FOLDS:
        units = train.owner
    else:
        changes = np.diff(2 * train.owner + train.labels, prepend=-1) != 0
        within = np.arange(len(train)) - np.flatnonzero(changes)[np.cumsum(changes) - 1]
        longest = np.where(train.labels, train.labels.sum(), (~train.labels).sum()) // (2 * FOLDS)
        units = np.cumsum(within % longest.clip(1, _FOLD_RUN) == 0) - 1
    anomalous = np.bincount(units, train.labels) > 0
    return (np.where(anomalous, np.cumsum(anomalous), np.cumsum(~anomalous)) % FOLDS)[units]
