"""Fits this preset's level, threshold, boundaries and confidence from instance labels alone."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit

from wetas_jax.data.series import Standing
from wetas_jax.data.splits.instances import Instances
from wetas_jax.evaluation.thresholds import best_threshold, logistic_fit, product_threshold
from wetas_jax.methods.former.ensemble.decoding import Decoder, Segments
from wetas_jax.training.learner import Decision

# The level, as a share of the usual anomaly's peak probability. Linear-softmax pooling raises the points above half of
# that peak.
_TAU = 0.5
_BROAD = 4  # From this many members on, some of them miss each point of an anomaly, which lowers the average.
_BROAD_TAU = 0.35  # The tau for such an average.
SHIFTS = np.arange(-8, 9) / 20  # The inward shifts of an end to try, as shares of the usual segment's length.
_ERROR_COST = 2  # The cost, in nats, of each instance that the segments get wrong.
# Of the listed anomalies that pass the level, the threshold may lose at most this share. Without this limit, unlisted
# anomalies would make a high threshold look good.
_MOST_LOST = 0.1
_SHIFT_PRIOR = 20  # The prior cost, in nats, of moving an end by a whole usual length. Without evidence, ends stay.
_LEAST_PROBABILITY = 1e-3  # Keeps the level finite for a tau of 0 or 1.


def usual_tau(members: int) -> float:
    return _BROAD_TAU if members >= _BROAD else _TAU


def calibrate(
    logits: Sequence[np.ndarray], instances: Instances, training: int, decoder: Decoder, tau: float, trim: bool
) -> Decision:
    """Returns the decision for these logits.

    The first `training` instances belong to the training split, and were scored by replicas that did not see them. The
    others belong to the validation split.
    """
    bound, threshold, found = _detect(logits, instances, decoder, tau)
    start, end = _shifts(found, instances) if trim else (0.0, 0.0)
    decision = {"level": bound, "threshold": threshold, "trim_start": start, "trim_end": end}
    return decision | confidence(logits, instances, training)


def level(logits: Sequence[np.ndarray], instances: Instances, tau: float) -> float:
    """Returns the logit above which points can belong to a segment."""
    peaks = instances.peaks(logits)
    usual = expit(np.median(peaks[instances.highest_in_bags(peaks)]))
    return float(logit(np.clip(tau * usual, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)))


def usual_length(logits: Sequence[np.ndarray], instances: Instances, decoder: Decoder, tau: float) -> float:
    return _detect(logits, instances, decoder, tau)[2].usual_length


def peak_threshold(found: Segments, instances: Instances, level: float) -> float:
    """Returns the peak that a segment must reach for the best instance F1.

    Where labels are incomplete, the result is no higher than the peak that is best for precision times recall.
    """
    peaks, labels = instances.labelled_scores(found.instance_peaks(instances).clip(level))
    threshold = best_threshold(peaks, labels)[0]
    if instances.incomplete and len(listed := peaks[labels & (peaks > level)]):
        least = float(np.quantile(listed, _MOST_LOST, method="lower"))
        threshold = min(
            threshold, product_threshold(peaks, labels), (least + peaks[peaks < least].max(initial=level)) / 2
        )
    return max(float(threshold), level)


def _detect(
    logits: Sequence[np.ndarray], instances: Instances, decoder: Decoder, tau: float
) -> tuple[float, float, Segments]:
    """Returns the level, the peak that a segment must reach, and the segments that reach it."""
    found = decoder.find(logits, bound := level(logits, instances, tau))
    threshold = peak_threshold(found, instances, bound)
    return bound, threshold, found.above(threshold)


def _shifts(found: Segments, instances: Instances) -> tuple[float, float]:
    """Estimates how far segments begin before their anomalies and outlast them. A negative value means they fall short.

    Where an end lies near the edge of a window, the label of the next window says on which side the true end is. The
    result is the posterior mean over a grid.
    """
    grid = SHIFTS * found.usual_length
    if instances.incomplete:  # Only listed anomalies have known windows.
        found = found.where(found.touches(instances, instances.labels & ~instances.holding(Standing.PRESUMED)))
    errors = np.array([[_errors(found.moved(start, end), instances) for end in grid] for start in grid])
    posterior = np.exp(
        _ERROR_COST * (errors.min() - errors) - _SHIFT_PRIOR * (np.abs(SHIFTS)[:, None] + np.abs(SHIFTS))
    )
    return float(np.average(grid, weights=posterior.sum(1))), float(np.average(grid, weights=posterior.sum(0)))


def _errors(found: Segments, instances: Instances) -> int:
    touched = np.isfinite(found.instance_peaks(instances))
    so_far = np.concatenate([[0], np.cumsum(touched)])
    return int((touched & instances.normal).sum() + (np.diff(so_far[instances.bags]) == 0).sum())


def confidence(logits: Sequence[np.ndarray], instances: Instances, training: int) -> Decision:
    """Fits the probability that a validation instance is anomalous to its peak, by Platt's (1999) method."""
    trusted = instances.labelled(peaks := instances.peaks(logits))
    trusted = trusted[trusted >= training]
    labels = instances.labels[trusted]
    targets = np.where(labels, 1 - 1 / (labels.sum() + 2), 1 / ((~labels).sum() + 2))
    slope, offset = logistic_fit(peaks[trusted], targets, np.ones(len(trusted)))
    return {"confidence_slope": slope, "confidence_offset": offset}
