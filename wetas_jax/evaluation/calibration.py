"""Chooses the fast preset's point level, trims and threshold, from instance labels alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wetas_jax.data.instances import Instances
from wetas_jax.evaluation.thresholds import best_threshold
from wetas_jax.method.decoding import NO_EVIDENCE, Decoder, Found

_TAUS = (0.04, 0.08, 0.13, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8)
_TOLERANCE = 0.93  # Wider segments flatter the criterion, so the highest tau that comes this close wins.
_TRIMS = np.arange(0, 0.5, 0.05)  # Shares of the usual segment's length.
_FEWEST_MENDED = 3  # Instances that trimming must put right before it is believed.


class Split(NamedTuple):
    instances: Instances
    logits: list[np.ndarray]  # Per series.


def calibrate(train: Split, valid: Split, decoder: Decoder, tau: float | None, trim: bool) -> dict[str, float]:
    low, high = _levels(valid)
    options = []
    for share in _TAUS if tau is None else (tau,):
        found = [decoder.find(split.logits, low + share * (high - low)) for split in (train, valid)]
        options.append((share, found, _precision_times_recall((train.instances, valid.instances), found)))
    best = max(merit for _, _, merit in options)
    tau, found, _ = [option for option in options if option[2] >= _TOLERANCE * best][-1 if best > 0 else 0]
    trims = _trims((train.instances, valid.instances), found) if trim else (0.0, 0.0)
    return {
        "tau": tau,
        "level": low + tau * (high - low),
        "trim_start": trims[0],
        "trim_end": trims[1],
        "threshold": _threshold(valid.instances, found[1], trims),
    }


def _levels(split: Split) -> tuple[float, float]:
    """The logits that stand for activations 0 and 1: the usual normal point, and the usual anomalous peak."""
    instances = split.instances
    normal = instances.per_series(np.repeat(~instances.labels[:, None], instances.window, axis=1))
    low = float(np.median(np.concatenate([one[mask] for one, mask in zip(split.logits, normal, strict=True)])))
    peaks = instances.peaks(split.logits)
    return low, max(float(np.median(peaks[instances.witnesses(peaks)])), low + 1)


def _precision_times_recall(splits: Sequence[Instances], found: Sequence[Sequence[Found]]) -> float:
    """Point precision times recall, up to a constant (Lee and Liu, 2003).

    Every point of a normal instance is normal, which gives the rate of false alarms. What the anomalous
    instances have marked beyond that rate are the hits.
    """
    marked, total = np.zeros(2), np.zeros(2)
    for instances, segments in zip(splits, found, strict=True):
        inside = instances.per_series(np.repeat(instances.labels[:, None], instances.window, axis=1))
        for one, mask in zip(segments, inside, strict=True):
            marked += np.bincount(mask[one.painted() > NO_EVIDENCE], minlength=2)
            total += np.bincount(mask, minlength=2)
    rate = marked[0] / total[0]
    hits = max(0, marked[1] - rate * total[1]) / max(1 - rate, 1e-9)
    return float(hits**2 / max(marked.sum(), 1))


def _evidence(instances: Instances, found: Sequence[Found], trims: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    return instances.units(instances.peaks([one.painted(*trims) for one in found]))


def _threshold(instances: Instances, found: Sequence[Found], trims: Sequence[float]) -> float:
    return max(best_threshold(*_evidence(instances, found, trims))[0], NO_EVIDENCE / 2)


def _trims(splits: Sequence[Instances], found: Sequence[Sequence[Found]]) -> tuple[float, float]:
    """How far a segment's signs begin before it and outlast it.

    A normal instance that holds only the first part of a segment shows that this part is not anomalous,
    and an anomalous one shows that it is. The result is the posterior mean over a grid.
    """
    threshold = _threshold(splits[1], found[1], (0, 0))
    lengths = np.concatenate([np.diff(one.bounds)[one.evidence >= threshold, 0] for part in found for one in part])
    if not len(lengths):
        return 0.0, 0.0
    grid = _TRIMS * np.median(lengths)

    def _errors(trims: tuple[float, float]) -> int:
        units = (_evidence(instances, segments, trims) for instances, segments in zip(splits, found, strict=True))
        return sum(int(((evidence >= threshold) != labels).sum()) for evidence, labels in units)

    errors = np.array([[_errors((start, end)) for end in grid] for start in grid])
    if errors[0, 0] - errors.min() < _FEWEST_MENDED:
        return 0.0, 0.0
    posterior = np.exp(errors.min() - errors - 10 * (_TRIMS[:, None] + _TRIMS))
    return float(np.average(grid, weights=posterior.sum(1))), float(np.average(grid, weights=posterior.sum(0)))
