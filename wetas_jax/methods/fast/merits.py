"""Weighs the members of the fast preset by how well their held-out scores fit the labels."""

import numpy as np
from scipy.special import log_expit, logit

from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.thresholds import logistic_fit
from wetas_jax.methods.fast.decoding import Segments, averaged
from wetas_jax.methods.fast.marking import NETWORKS

_SHARPNESS = 4  # The networks share their weight as their merits do, to this power.
_RULE_SHARPNESS = 8  # The rule and the networks share the weight as their merits do, to this power.
_TIE_SHARPNESS = 32  # The chain's preference fades with this power of its merit over the best.


class StepLabels:
    """Rates scores and segments against the labels of steps."""

    def __init__(self, anomalous: np.ndarray, judged: np.ndarray) -> None:
        """`anomalous` and `judged` [windows, steps] say how much each step counts as anomalous, and how much at all."""
        self._anomalous, self._judged = anomalous.ravel(), judged.ravel()
        self._hits, self._claims = (np.append(0, np.cumsum(one, dtype=np.float64)) for one in (anomalous, judged))

    def f1(self, found: Segments) -> float:
        stops = np.maximum.accumulate(found.bounds[:, 1])  # Segments that were moved outwards may overlap.
        starts = np.maximum(found.bounds[:, 0], np.append(0, stops)[:-1])
        hits, claims = (float((one[stops] - one[starts]).sum()) for one in (self._hits, self._claims))
        return 2 * hits / (claims + float(self._hits[-1]) or 1)

    def best_f1(self, logits: np.ndarray) -> float:
        """Returns the point F1 of the logits [windows, steps] at their best level."""
        bins = ((logits.ravel().clip(-8, 8) + 8) * 8).astype(np.int64)
        hits, claims = (np.bincount(bins, one)[::-1].cumsum() for one in (self._anomalous, self._judged))
        return float((2 * hits / (claims + hits[-1] + 1e-9)).max())


def weights_by_steps(logits: np.ndarray, truth: StepLabels, channels: int) -> list[float]:
    """Returns each member's weight, given the logits [windows, members, steps]. The last member is the rule.

    The chain also finds a fault in a channel that never failed in training, for which no label can reward it. So
    where there are several channels and it does as well as the others, it outweighs them.
    """
    *merits, of_rule = (truth.best_f1(logits[:, member]) for member in range(logits.shape[1]))
    tie = (merits[0] / max(*merits, of_rule, 1e-3)) ** _TIE_SHARPNESS * (channels > 1)
    preference = 1 + (len(NETWORKS) - 1) * tie
    weights = _shared(merits, _SHARPNESS, preference)
    together, alone = _shared([truth.best_f1(averaged(logits, weights)), of_rule], _RULE_SHARPNESS, preference)
    return [*(together * one for one in weights), alone]


def weights_by_windows(logits: np.ndarray, windows: Windows, indices: np.ndarray) -> list[float]:
    """Returns each network's weight, given the logits of the windows at `indices`, which hold every bag."""
    peaks = np.full((len(NETWORKS), len(windows)), np.nan)
    peaks[:, indices] = logits[:, : len(NETWORKS)].max(2).T
    return _shared([explained(one, windows) for one in peaks], _SHARPNESS)


def explained(peaks: np.ndarray, windows: Windows) -> float:
    """Returns the share of the window labels' entropy that each window's highest logit explains.

    A normal window whose peak is NaN is left out.
    """
    scores, labels = windows.labelled_scores(peaks)
    scores, labels = scores[~np.isnan(scores)], labels[~np.isnan(scores)]
    slope, offset = logistic_fit(scores, labels, np.ones(len(labels)))
    signs = np.where(labels, 1, -1)
    remaining = log_expit(signs * (slope * scores + offset)).sum() / log_expit(signs * logit(labels.mean())).sum()
    return 1 - float(remaining)


def _shared(merits: list[float], power: int, preference: float = 1) -> list[float]:
    """Returns weights in proportion to a power of the merits. The first is multiplied by `preference`."""
    powers = np.clip(merits, 1e-3, None) ** power
    powers[0] *= preference
    return (powers / powers.sum()).tolist()
