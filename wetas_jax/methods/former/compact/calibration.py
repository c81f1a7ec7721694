"""Chooses this preset's level, trims and threshold from instance labels alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wetas_jax.data.splits.instances import Instances
from wetas_jax.evaluation.thresholds import best_threshold
from wetas_jax.methods.former.compact.decoding import Decoder, Found
from wetas_jax.methods.former.ensemble.decoding import NO_EVIDENCE

# The values of tau to try. They lie closer together near 0, where the marked extent changes fastest.
_TAUS = (0.04, 0.08, 0.13, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8)
# Scales up the estimate of `_spill`, since the points beside an anomaly score higher than those of normal instances.
_CAUTION = 1.5
_TRIMS = np.arange(0, 0.5, 0.05)  # The trims to try, as shares of the usual segment's length.
_SIGNIFICANT = 2.0  # Trimming must help by this many standard deviations.
_TRIM_PRIOR = 10  # The prior cost, in nats, of trimming a whole segment. It keeps trims small without evidence.
_PLATEAU = 0.95  # Options within this share of the best merit count as equal, since the estimate is noisy.
_WIDE_PLATEAU = 0.9  # The share that applies instead where a coarse network's segments will be trimmed.
_SPILL_STRETCHES = 500  # About this many stretches of normal points are enough to estimate a mean.


class Split(NamedTuple):
    instances: Instances
    logits: list[np.ndarray]  # Per series.


class _Option(NamedTuple):
    tau: float
    level: float
    found: list[list[Found]]  # The segments of the training split and of the validation split.
    merit: float


def calibrate(train: Split, valid: Split, decoder: Decoder, tau: float | None, trim: bool) -> dict[str, float]:
    (low, high), options = _levels(valid), []
    for share in _TAUS if tau is None else (tau,):
        level = low + share * (high - low)
        found = [decoder.find(split.logits, level) for split in (train, valid)]
        options.append(_Option(share, level, found, _precision_times_recall((train, valid), found, level)))
    merits = np.array([option.merit for option in options])
    if decoder.span > 1 and trim and merits.any():  # Prefer wide segments, since trimming can shorten them.
        best = np.argmax(merits >= _WIDE_PLATEAU * merits.max())
    else:  # Take the middle one of the options that count as equal.
        plateau = np.flatnonzero(merits >= _PLATEAU * merits.max())
        best = plateau[(len(plateau) - 1) // 2]
    tau, level, found, _ = options[best]
    trims = _trims((train.instances, valid.instances), found, level) if trim else (0.0, 0.0)
    threshold = _threshold([_evidence(valid.instances, found[1], trims)], level)
    return {"tau": tau, "level": level, "trim_start": trims[0], "trim_end": trims[1], "threshold": threshold}


def _in_bags(instances: Instances) -> list[np.ndarray]:
    """Returns for each series and point whether its instance may be anomalous."""
    return instances.per_series(np.repeat(instances.labels[:, None], instances.window, axis=1))


def _normal_logits(split: Split) -> np.ndarray:
    return np.concatenate([one[~mask] for one, mask in zip(split.logits, _in_bags(split.instances), strict=True)])


def _levels(split: Split) -> tuple[float, float]:
    """Returns the logits that stand for activations 0 and 1: the mean normal logit and the median anomalous peak."""
    low, peaks = float(_normal_logits(split).mean(dtype=np.float64)), split.instances.peaks(split.logits)
    return low, max(float(np.median(peaks[split.instances.highest_in_bags(peaks)])), low + 1)


def _precision_times_recall(splits: Sequence[Split], found: Sequence[Sequence[Found]], level: float) -> float:
    """Estimates point precision times recall, up to a constant factor (Lee and Liu, 2003).

    Every point of a normal instance is normal, which gives the rate of false alarms. The hits are the marked points of
    the anomalous instances, less the false alarms at that rate or, if they are more, the normal points that the
    segments take in at their ends.
    """
    marked, total, spilled = np.zeros(2), np.zeros(2), 0.0
    for split, segments in zip(splits, found, strict=True):
        spill = _spill(_normal_logits(split) - level, split.instances.window)
        for one, mask in zip(segments, _in_bags(split.instances), strict=True):
            marked += np.bincount(mask[one.painted() > NO_EVIDENCE], minlength=2)
            total += np.bincount(mask, minlength=2)
            spilled += 2 * _CAUTION * spill * mask[one.bounds[:, 0]].sum()
    rate = marked[0] / total[0]
    hits = max(0, marked[1] - max(rate * total[1], spilled)) / max(1 - rate, 1e-9)
    return float(hits**2 / max(marked.sum(), 1))


def _spill(gains: np.ndarray, window: int) -> float:
    """Returns how many normal points a segment takes in at one end, on average, when it maximises its gain."""
    length = min(window, len(gains))
    stretches = np.lib.stride_tricks.sliding_window_view(gains, length)[
        :: max(1, len(gains) // _SPILL_STRETCHES, length // 8)
    ]
    return float(np.pad(stretches, ((0, 0), (1, 0))).cumsum(1).argmax(1).mean())


def _evidence(instances: Instances, found: Sequence[Found], trims: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    return instances.labelled_scores(instances.peaks([one.painted(*trims) for one in found]))


def _threshold(units: Sequence[tuple[np.ndarray, np.ndarray]], level: float) -> float:
    """Returns the evidence that gives the best instance F1. An instance without a segment counts as at the level."""
    evidence, labels = (np.concatenate(parts) for parts in zip(*units, strict=True))
    return max(best_threshold(evidence.clip(level), labels)[0], level)


def _trims(splits: Sequence[Instances], found: Sequence[Sequence[Found]], level: float) -> tuple[float, float]:
    """Estimates by how many points the raised scores begin before an anomaly, and by how many they outlast it.

    A normal instance that holds only the first part of a segment shows that this part is not anomalous, and an
    anomalous one shows that it is. The result is the posterior mean over a grid.
    """

    def _units(trims: tuple[float, float]) -> list[tuple[np.ndarray, np.ndarray]]:
        return [_evidence(instances, segments, trims) for instances, segments in zip(splits, found, strict=True)]

    threshold = _threshold(_units((0, 0)), level)
    lengths = np.concatenate([np.diff(one.bounds)[one.evidence >= threshold, 0] for part in found for one in part])
    if not len(lengths):
        return 0.0, 0.0
    grid = _TRIMS * np.median(lengths)
    wrong = np.array([[np.concatenate([(e >= threshold) != y for e, y in _units((a, b))]) for b in grid] for a in grid])
    errors, changed = wrong.sum(2), (wrong != wrong[0, 0]).sum(2)
    # A sign test: trimming must mend clearly more instances than it breaks.
    if ((errors[0, 0] - errors) / np.sqrt(changed.clip(1))).max() < _SIGNIFICANT:
        return 0.0, 0.0
    posterior = np.exp(errors.min() - errors - _TRIM_PRIOR * (_TRIMS[:, None] + _TRIMS))
    return float(np.average(grid, weights=posterior.sum(1))), float(np.average(grid, weights=posterior.sum(0)))
