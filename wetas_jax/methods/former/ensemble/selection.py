"""Chooses the members to average, from the labels of instances that they did not train on."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from wetas_jax.data.splits.instances import Instances
from wetas_jax.evaluation.thresholds import logistic_fit, rank_chance
from wetas_jax.methods.former.ensemble.decoding import bridged

POINTWISE = ("range", "drift", "peak")  # The members that score each point by itself, and so give exact ends.
_SLACK = 0.1  # A member whose balanced log loss is within this of the best still improves the average.
# Pointwise members get more slack, because they sharpen the ends, which no instance loss rewards.
_POINTWISE_SLACK = 0.2
# With complete labels, the best member's loss is usually this far below chance. The slacks assume it.
_USUAL_GAIN = 0.5
# Each member with a fixed range, and its twin that tolerates drift.
_TOLERANT_TWINS = {"range": "drift", "excess": "surge"}
_CLEAR = 0.03  # If the twins' losses differ by more than this on average, the worse twins are dropped.
# The weight of a validation instance, up to half of the total. Only validation shows whether a norm holds for later
# data.
_VALID_WEIGHT = 3
_SIGNIFICANT = 3  # A difference must exceed this many standard errors. Two are too few, as neighbours are correlated.
_MOST_LOST = 0.15  # At most this share of the marked points may be given up for exact ends.
_SAMPLE = 100_000  # This many points are enough for a rank statistic.


class Evidence:
    """The members' logits [instances, members, time] on the training and then the validation instances."""

    def __init__(self, names: Sequence[str], points: np.ndarray, instances: Instances, training: int) -> None:
        self._names, self._points, self._instances = names, points, instances
        self._is_valid, self._real = np.arange(len(instances)) >= training, instances.real()

    def average(self, members: Sequence[str]) -> np.ndarray:
        return self._points[:, [self._names.index(name) for name in members]].mean(1)

    def choose(self) -> list[str]:
        """Returns the members that classify about as well as the best.

        It returns only the pointwise members if the others would find nothing more, and would only blur the ends.
        """
        losses = {name: self._losses([name])[0] for name in self._names}
        if self._instances.incomplete:
            # Unlisted anomalies draw every loss towards that of chance. Undoing all of that would let noise choose.
            gain = np.clip(np.log(2) - min(losses.values()), 1e-3, _USUAL_GAIN)
            losses = {name: loss * np.sqrt(_USUAL_GAIN / gain) for name, loss in losses.items()}
        losses = _without_worse_twins(_peak_or_extent(losses))
        kept = _near_best(losses, _POINTWISE_SLACK)
        pointwise = _near_best({name: loss for name, loss in losses.items() if name in POINTWISE}, _SLACK)
        return pointwise if pointwise and self._suffice(pointwise, kept) else kept

    def _suffice(self, pointwise: list[str], kept: list[str]) -> bool:
        """Returns whether the pointwise members can replace all the kept ones.

        They must not classify significantly worse, and the points that they alone leave unmarked must look normal.
        """
        (loss, terms), (best, best_terms) = self._losses(pointwise), self._losses(kept)
        if loss - best > _SIGNIFICANT * np.std(terms - best_terms) * np.sqrt(len(terms)):
            return False
        instances, fine = self._instances, self.average(pointwise)
        marked = (self.average(kept) > 0) & self._real & instances.labels[:, None]
        own = np.concatenate([bridged(one, instances.window) > 0 for one in instances.per_series(fine)])
        disputed = fine[self._real][marked[self._real] & ~own]
        if not len(disputed):
            return True
        normal = fine[self._real & instances.normal[:, None]]
        raised = 2 * rank_chance(*(one[:: -(-len(one) // _SAMPLE)] for one in (disputed, normal))) - 1
        return len(disputed) / marked.sum() * raised < _MOST_LOST

    def _losses(self, members: Sequence[str]) -> tuple[float, np.ndarray]:
        """Returns the balanced log loss after recalibration, and the term of each instance with a trusted label."""
        p = expit(self.average(members)) * self._real
        pooled = np.log((p * p).sum(1) + 1e-12) - np.log((p * (1 - p)).sum(1) + 1e-12)
        trusted = self._instances.labelled(pooled)
        labels, is_valid = self._instances.labels[trusted], self._is_valid[trusted]
        share = min(0.5, _VALID_WEIGHT * is_valid.sum() / (len(trusted) + (_VALID_WEIGHT - 1) * is_valid.sum()))
        cells = 2 * is_valid + labels
        weights = np.where(is_valid, share, 1 - share) / 2 / np.bincount(cells)[cells]
        slope, offset = logistic_fit(pooled[trusted], labels, weights * len(trusted))
        terms = weights * np.logaddexp(0, np.where(labels, -1, 1) * (slope * pooled[trusted] + offset))
        return float(terms.sum()), terms


def _peak_or_extent(losses: dict[str, float]) -> dict[str, float]:
    """Drops either `peak` or the other pointwise members. `peak` marks too little, so it stays only if they failed."""
    others = [losses[name] for name in POINTWISE if name != "peak" and name in losses]
    if "peak" not in losses or not others:
        return losses
    worse = {"range", "drift"} if losses["peak"] < min(others) - _SLACK else {"peak"}
    return {name: loss for name, loss in losses.items() if name not in worse}


def _without_worse_twins(losses: dict[str, float]) -> dict[str, float]:
    """Drops the members with a fixed range or their drift-tolerant twins, if either kind is clearly worse.

    A fixed range raises alarms throughout a harmless shift, and a tolerant one loses a lasting anomaly.
    """
    twins = {fixed: tolerant for fixed, tolerant in _TOLERANT_TWINS.items() if {fixed, tolerant} <= losses.keys()}
    gain = np.mean([losses[fixed] - losses[tolerant] for fixed, tolerant in twins.items()] or [0])
    worse = twins.keys() if gain > _CLEAR else twins.values() if gain < -_CLEAR else ()
    return {name: loss for name, loss in losses.items() if name not in worse}


def _near_best(losses: dict[str, float], pointwise_slack: float) -> list[str]:
    best = min(losses.values(), default=0)
    return [name for name, loss in losses.items() if loss <= best + (pointwise_slack if name in POINTWISE else _SLACK)]
