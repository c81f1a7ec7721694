"""Tunes members, smoothing, level, threshold and boundaries for point F1, as far as points have labels."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wetas_jax.data.series import runs
from wetas_jax.data.splits.instances import Instances
from wetas_jax.evaluation.metrics import overlap
from wetas_jax.methods.fast.points import UNSAID
from wetas_jax.methods.former.ensemble.calibration import SHIFTS, peak_threshold
from wetas_jax.methods.former.ensemble.decoding import Segments, joined
from wetas_jax.training.learner import Decision

_STEPS = 0, -0.5, 0.5, -1, 1, -2, 2  # The changes to try in the level that instance labels chose.
_WIDTHS = (0, 0.5, 2, 4)  # The factors to try on the smoothing.
_BRIDGINGS = (0, 1, 4, 12)  # The factors to try on the usual length of the dips that are filled.
# A change must gain this many standard errors, so that a few odd spans do not undo what the rest show.
_CONVINCING = 1.5
# A change of members must gain this many times as much, since the best of many sets gains by luck.
_OTHER_MEMBERS = 5 / 3
_MOST_LOST = 0.02  # A change may lower instance F1 by at most this much.
_WORTHWHILE = 0.002  # A change must gain this much point F1 on top of the standard errors.
# Point labels count as sparse if the anomalous instances outnumber those with labelled points by more than this factor.
_SPARSE = 1.5
_ROUNDS = 2  # Each round adds one member, drops one, or keeps one alone.


class Tuned(NamedTuple):
    members: tuple[str, ...]
    decision: Decision
    found: Segments
    f1: float


class Judge:
    """Estimates point F1 from the points that have labels.

    The instances with labelled anomalous points are weighted up to stand for all anomalous instances. Each normal
    instance counts once.
    """

    def __init__(self, instances: Instances, targets: np.ndarray) -> None:
        real, shown = instances.real(), (targets == 1).any(1)
        self._instances, self._scale = instances, max(1, instances.labels.sum() / max(shown.sum(), 1))
        said = np.where(shown, self._scale, 1)[:, None] * (targets != UNSAID)
        weights = np.where(instances.normal[:, None], 1, said)[real]
        truth = weights * (targets[real] == 1)
        self._sums = [np.concatenate([[0], np.cumsum(one)]) for one in (truth, weights, weights == 0)]
        self._offsets = np.cumsum([0, *map(len, instances.series)])
        # The instances of one anomaly succeed or fail together.
        firsts = ~shown | ~np.roll(shown, 1) | (instances.start == 0)
        self._units = (self._offsets[instances.owner] + instances.start)[firsts]
        self._truths = np.add.reduceat(truth, self._units)

    def threshold(self, found: Segments, level: float) -> float:
        """Returns the peak that a segment must reach.

        Sparse point labels cannot show which anomalies a high value would lose, so instance labels then choose it.
        """
        if self._scale > _SPARSE:
            return peak_threshold(found, self._instances, level)
        order, (_, hits, claims) = np.argsort(-found.peaks, kind="stable"), self._counts(found)
        best = np.argmax(np.cumsum(hits[order]) / (np.cumsum(claims[order]) + self._truths.sum()))
        return float(np.append(found.peaks[order], level)[best : best + 2].mean())

    def f1(self, found: Segments) -> float:
        _, hits, claims = self._counts(found)
        return float(2 * hits.sum() / (claims.sum() + self._truths.sum()))

    def prefers(self, new: Tuned, old: Tuned) -> bool:
        """Returns whether `new` is convincingly better than `old`.

        The standard error comes from each unit's part in the gain, by the delta method. Where point labels are sparse,
        a change that clearly lowers instance F1 is refused.
        """
        convincing = _CONVINCING
        if self._scale > _SPARSE:
            convincing *= 1 if new.members == old.members else _OTHER_MEMBERS
            if self._instance_f1(new.found) < self._instance_f1(old.found) - _MOST_LOST:
                return False
        parts = self._influence(new) - self._influence(old)
        return bool(new.f1 - old.f1 > convincing * np.sqrt(np.square(parts).sum()) + _WORTHWHILE)

    def _instance_f1(self, found: Segments) -> float:
        return (
            overlap(*self._instances.labelled_scores(np.isfinite(found.instance_peaks(self._instances))))["f1"] or 0.0
        )

    def _influence(self, tuned: Tuned) -> np.ndarray:
        middles, *counts = self._counts(tuned.found)
        units = np.searchsorted(self._units, middles, "right") - 1
        hits, claims = (np.bincount(units, one, len(self._units)) for one in counts)
        return (2 * hits - tuned.f1 * (claims + self._truths)) / (claims + self._truths).sum()

    def _counts(self, found: Segments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each segment's middle, its correctly marked points (hits) and all its marked points (claims).

        The unlabelled points of a segment count as claims only if it has a hit.
        """
        starts, stops = (found.bounds + self._offsets[found.owner, None]).T
        stops = np.maximum.accumulate(stops)
        starts = np.maximum(starts, np.append(0, stops)[:-1])
        hits, claims, unsaid = (sums[stops] - sums[starts] for sums in self._sums)
        return (starts + stops) // 2, hits, claims + self._scale * unsaid * (hits > 0)


class Tuner:
    """Tunes a decision. `points` holds the held-out logits [instances, members, time] of the members `names`."""

    def __init__(self, names: Sequence[str], points: np.ndarray, instances: Instances, targets: np.ndarray) -> None:
        self._names, self._points, self._instances = names, points, instances
        self._judge = Judge(instances, targets)

    def tune(
        self, members: Sequence[str], decision: Decision, *, trim: bool, fixed_level: bool
    ) -> tuple[tuple[str, ...], Decision]:
        """Starts from what instance labels chose, and makes one convincing change at a time."""
        self._trim, self._levels = trim, [decision["level"] + step for step in _STEPS[: 1 if fixed_level else None]]
        found = self._segments(self._logits(members, decision), decision["level"], decision["smoothing"])
        found = found.above(decision["threshold"]).moved(decision["trim_start"], decision["trim_end"])
        best = Tuned(tuple(members), decision, found, self._judge.f1(found))
        best = self._better(best, [self._fitted(best.members, decision)])
        for _ in range(_ROUNDS):
            others = [self._fitted(one, best.decision) for one in self._others(best.members)]
            if (better := self._better(best, others)) is best:
                break
            best = better
        widths = {max(1, int(factor * best.decision["smoothing"])) for factor in _WIDTHS}
        for name, values in (("smoothing", sorted(widths)), ("bridging", _BRIDGINGS)):
            best = self._better(best, [self._fitted(best.members, best.decision | {name: one}) for one in values])
        return best.members, best.decision

    def _better(self, old: Tuned, candidates: Iterable[Tuned | None]) -> Tuned:
        preferred = [one for one in candidates if one and one.f1 > old.f1 and self._judge.prefers(one, old)]
        return max(preferred, key=lambda one: one.f1, default=old)

    def _others(self, members: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
        sets = [other for name in self._names for other in ({name} ^ set(members), {name})]
        ordered = (tuple(name for name in self._names if name in one) for one in sets if one)
        return (one for one in dict.fromkeys(ordered) if one != members)

    def _logits(self, members: Sequence[str], decision: Decision) -> list[np.ndarray]:
        average = self._points[:, [self._names.index(name) for name in members]].mean(1)
        return joined(average, self._instances, decision["smoothing"], decision["bridging"])

    def _fitted(self, members: tuple[str, ...], decision: Decision) -> Tuned | None:
        """Returns the result for these members with the best level, ends and threshold, or None without segments."""
        logits, results = self._logits(members, decision), []
        for level in self._levels:
            if len((found := self._segments(logits, level, decision["smoothing"])).peaks):
                results.append(self._at_level(members, decision | {"level": level}, found))
        return max(results, key=lambda one: one.f1, default=None)

    def _at_level(self, members: tuple[str, ...], decision: Decision, found: Segments) -> Tuned:
        start, end = decision["trim_start"], decision["trim_end"]
        if self._trim:
            kept = found.above(self._judge.threshold(found.moved(start, end), decision["level"]))
            grid = sorted(SHIFTS[::2] * kept.usual_length, key=abs)
            start = max([start, *grid], key=lambda one: self._judge.f1(kept.moved(one, end)))
            end = max([end, *grid], key=lambda one: self._judge.f1(kept.moved(start, one)))
        threshold = self._judge.threshold(found.moved(start, end), decision["level"])
        decision = decision | {"threshold": threshold, "trim_start": float(start), "trim_end": float(end)}
        found = found.above(decision["threshold"]).moved(start, end)
        return Tuned(members, decision, found, self._judge.f1(found))

    def _segments(self, logits: Sequence[np.ndarray], level: float, penalty: float) -> Segments:
        """Returns the runs above the level whose gain exceeds the penalty, as a quick approximation of DTW's."""
        lengths = np.array([len(one) for one in logits])
        gains = np.concatenate([part for one in logits for part in (one - np.float32(level), -np.ones(1, np.float32))])
        bounds, offsets = runs(gains > 0), np.cumsum([0, *lengths + 1])
        if len(bounds):
            bounds = bounds[np.add.reduceat(gains, bounds.ravel())[::2] > penalty]
        peaks = np.maximum.reduceat(gains, bounds.ravel())[::2] + level if len(bounds) else np.empty(0)
        owner = np.searchsorted(offsets, bounds[:, 0], "right") - 1
        return Segments(lengths, owner, bounds - offsets[owner, None], peaks)
