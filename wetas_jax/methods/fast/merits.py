"""Weighs the members of the fast preset by how well their held-out scores fit the labels."""

import numpy as np
from scipy.special import log_expit, logit

from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation.thresholds import logistic_fit
from wetas_jax.methods.fast.decoding import Segments, averaged
from wetas_jax.methods.fast.marking import NETWORKS

_SHARPNESS = 4  # The networks share their weight as their merits do, to this power.
_RULE_SHARPNESS = 8  # The rule and the networks share the weight as their merits do, to this power.


class Truth:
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


def weights_by_steps(logits: np.ndarray, truth: Truth) -> list[float]:
    """Returns each member's weight, given the logits [windows, members, steps]. The last member is the rule."""
    weights = _shared([truth.best_f1(logits[:, network]) for network in range(len(NETWORKS))], _SHARPNESS)
    merits = [truth.best_f1(one) for one in (averaged(logits, weights), logits[:, -1])]
    of_networks, of_rule = _shared(merits, _RULE_SHARPNESS)
    return [*(of_networks * one for one in weights), of_rule]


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


def _shared(merits: list[float], power: int) -> list[float]:
    powers = np.clip(merits, 1e-3, None) ** power
    return (powers / powers.sum()).tolist()
