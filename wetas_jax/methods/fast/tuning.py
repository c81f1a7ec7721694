"""Tunes members, smoothing, level, threshold and boundaries for point F1, as far as points have labels."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wetas_jax.data.instances import Instances
from wetas_jax.data.series import covered, runs
from wetas_jax.methods.fast.calibration import SHIFTS
from wetas_jax.methods.fast.decoding import Segments, joined
from wetas_jax.methods.fast.points import UNSAID
from wetas_jax.training.learner import Decision

_LEVELS = np.arange(-5, 5.1, 0.5)
_WIDTHS = (0, 0.5, 2, 4)  # Times the smoothing so far.
_BRIDGINGS = (0, 1, 4, 12)  # Times the usual dip that is filled.
_CONVINCING = 1.0  # Standard errors that a change must gain, so that a few odd spans do not undo what the rest show.
_ROUNDS = 3  # Each adds, drops or singles out one member.


class Tuned(NamedTuple):
    members: tuple[str, ...]
    decision: Decision
    found: Segments
    f1: float


class Judge:
    """Estimates point F1. Labelled anomalies stand for all anomalous instances, and normal instances for themselves."""

    def __init__(self, instances: Instances, targets: np.ndarray) -> None:
        real, shown = instances.real(), (targets == 1).any(1)
        scale = max(1, instances.labels.sum() / max(shown.sum(), 1))
        said = np.where(shown, scale, 1)[:, None] * (targets != UNSAID)
        self._weights = np.where(instances.normal[:, None], 1, said)[real]
        self._truth = self._weights * (targets[real] == 1)
        self._sums = [np.concatenate([[0], np.cumsum(one)]) for one in (self._truth, self._weights)]
        self._offsets = np.cumsum([0, *map(len, instances.series)])
        # The instances of one anomaly succeed or fail together.
        firsts = ~shown | ~np.roll(shown, 1) | (instances.start == 0)
        self._units = (self._offsets[instances.owner] + instances.start)[firsts]

    def f1_by_threshold(self, found: Segments) -> tuple[np.ndarray, np.ndarray]:
        """The segments' peaks in falling order, and the F1 of keeping all down to each."""
        starts, stops = (found.bounds + self._offsets[found.owner, None]).T
        stops = np.maximum.accumulate(stops)
        starts = np.maximum(starts, np.append(0, stops[:-1]))
        order = np.argsort(-found.peaks, kind="stable")
        hits, claims = (np.cumsum((sums[stops] - sums[starts])[order]) for sums in self._sums)
        return found.peaks[order], 2 * hits / (claims + self._sums[0][-1] + 1e-9)

    def f1(self, found: Segments) -> float:
        return float(self.f1_by_threshold(found)[1][-1]) if len(found.peaks) else 0.0

    def prefers(self, new: Tuned, old: Tuned) -> bool:
        """By the delta method, from each unit's part in the gain."""
        if new.f1 <= old.f1:
            return False
        parts = self._influence(new) - self._influence(old)
        return bool(new.f1 - old.f1 > _CONVINCING * np.sqrt(np.square(parts).sum()))

    def _influence(self, tuned: Tuned) -> np.ndarray:
        marked = covered(tuned.found.bounds + self._offsets[tuned.found.owner, None], len(self._truth))
        hits, sizes = (
            np.add.reduceat(one, self._units) for one in (marked * self._truth, marked * self._weights + self._truth)
        )
        return (2 * hits - tuned.f1 * sizes) / sizes.sum()


class Tuner:
    """`points` holds the logits [instances, members, time] of the members `names`, none of which trained on them."""

    def __init__(self, names: Sequence[str], points: np.ndarray, instances: Instances, targets: np.ndarray) -> None:
        self._names, self._points, self._instances = names, points, instances
        self._judge = Judge(instances, targets)

    def tune(
        self, members: Sequence[str], decision: Decision, *, trim: bool, fixed_level: bool
    ) -> tuple[tuple[str, ...], Decision]:
        """From what instance labels chose, one convincing change at a time."""
        self._trim, self._levels = trim, [] if fixed_level else _LEVELS.tolist()
        found = self._segments(self._logits(members, decision), decision["level"], decision["smoothing"])
        found = found.above(decision["threshold"]).moved(decision["trim_start"], decision["trim_end"])
        best = Tuned(tuple(members), decision, found, self._judge.f1(found))
        best = self._better(best, [self._fitted(best.members, decision)])
        for _ in range(_ROUNDS):
            before, best = (
                best,
                self._better(best, (self._fitted(one, best.decision) for one in self._others(best.members))),
            )
            if best is before:
                break
        widths = {max(1, int(factor * best.decision["smoothing"])) for factor in _WIDTHS}
        for name, values in (("smoothing", sorted(widths)), ("bridging", _BRIDGINGS)):
            best = self._better(best, [self._fitted(best.members, best.decision | {name: one}) for one in values])
        return best.members, best.decision

    def _better(self, old: Tuned, candidates: Iterable[Tuned | None]) -> Tuned:
        new = max(filter(None, candidates), key=lambda one: one.f1, default=old)
        return new if self._judge.prefers(new, old) else old

    def _others(self, members: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
        sets = [other for name in self._names for other in ({name} ^ set(members), {name})]
        ordered = (tuple(name for name in self._names if name in one) for one in sets if one)
        return (one for one in dict.fromkeys(ordered) if one != members)

    def _logits(self, members: Sequence[str], decision: Decision) -> list[np.ndarray]:
        average = self._points[:, [self._names.index(name) for name in members]].mean(1)
        return joined(average, self._instances, decision["smoothing"], decision["bridging"])

    def _fitted(self, members: tuple[str, ...], decision: Decision) -> Tuned | None:
        """With the best level, ends and threshold for these logits."""
        logits, results = self._logits(members, decision), []
        for level in [decision["level"], *self._levels]:
            if len((found := self._segments(logits, level, decision["smoothing"])).peaks):
                results.append(self._at_level(members, decision | {"level": level}, found))
        return max(results, key=lambda one: one.f1, default=None)

    def _at_level(self, members: tuple[str, ...], decision: Decision, found: Segments) -> Tuned:
        def _threshold(start: float, end: float) -> float:
            peaks, f1 = self._judge.f1_by_threshold(found.moved(start, end))
            return float(np.append(peaks, decision["level"])[f1.argmax() :][:2].mean())

        start, end = decision["trim_start"], decision["trim_end"]
        if self._trim:
            kept = found.above(_threshold(start, end))
            grid = sorted(SHIFTS * kept.usual_length, key=abs)
            start = max([start, *grid], key=lambda one: self._judge.f1(kept.moved(one, end)))
            end = max([end, *grid], key=lambda one: self._judge.f1(kept.moved(start, one)))
        decision = decision | {"threshold": _threshold(start, end), "trim_start": float(start), "trim_end": float(end)}
        found = found.above(decision["threshold"]).moved(start, end)
        return Tuned(members, decision, found, self._judge.f1(found))

    def _segments(self, logits: Sequence[np.ndarray], level: float, penalty: float) -> Segments:
        """The runs above the level that gain the penalty: nearly what DTW finds, in a hundredth of the time."""
        lengths = np.array([len(one) for one in logits])
        gains = np.concatenate([part for one in logits for part in (one - np.float32(level), np.float32([-1]))])
        bounds, offsets = runs(gains > 0), np.cumsum([0, *lengths + 1])
        if len(bounds):
            bounds = bounds[np.add.reduceat(gains, bounds.ravel())[::2] > penalty]
        peaks = np.maximum.reduceat(gains, bounds.ravel())[::2] + level if len(bounds) else np.empty(0)
        owner = np.searchsorted(offsets, bounds[:, 0], "right") - 1
        return Segments(lengths, owner, bounds - offsets[owner, None], peaks)
