"""Keeps the labels of the steps while the networks train, and so learns which part of each entry is anomalous.

Training passes through three phases. The networks first take each entry as anomalous throughout, which shows whether
the list's starts and ends are exact. If they are not, the networks next learn only that each entry holds an anomaly,
and so find its core. From then on, their scores label the entries anew after each epoch. Those scores come from the
replica that never saw the entry, so a network cannot confirm what it has merely memorised.
"""

from collections.abc import Callable

import numpy as np

from wetas_jax.data.series import Standing, covered
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.exact_ends import exact_sides
from wetas_jax.methods.fast.filling import Opinion, anomalous_shares
from wetas_jax.methods.fast.marking import NETWORKS
from wetas_jax.methods.fast.merits import weights_by_windows
from wetas_jax.methods.fast.placing import Placed
from wetas_jax.methods.fast.sampling import UNSAID, point_targets
from wetas_jax.methods.fast.steps import Grid
from wetas_jax.training.inputs import Beliefs

Scorer = Callable[[np.ndarray], np.ndarray]  # It gives the held-out logits of some windows, as in `Scores`.
_AS_LISTED = 1 / 3  # The share of the epochs in which entries count as anomalous throughout.
# Where no end can be tested, the first phase is shorter. It only keeps the networks from starting too narrow.
_AS_LISTED_WITHOUT_ENDS = 0.15
_UNDECIDED = 0.6  # The share of the epochs after which the scores decide.
_WITH_CONTEXT = [float(name in ("local", "unet")) for name in NETWORKS]  # These networks can learn any end.
_WHOLE = 100  # Beliefs are percentages.


class Extents:
    """The labels of the steps of some windows: those that the user gave, and those that are inferred for entries.

    Its `Beliefs` hold `anomalous` [windows, steps], each step's percentage or `UNSAID`, and `exact` [2], which says
    whether the list's starts and its ends are exact.
    """

    def __init__(self, windows: Windows, supervision: str) -> None:
        self._windows, self._grid = windows, (grid := Grid(windows.window))
        # Without --supervision=points, a label column says only which windows hold an anomaly. Each is an entry.
        has_column = [one.incidents is None and one.point_labels is not None for one in windows.series]
        by_window = np.array(has_column)[windows.owner] & (supervision == "windows")
        self.entries = entries = Placed.of(windows, np.flatnonzero(by_window & windows.labels))
        unlisted = Standing.PLAIN, Standing.NORMAL, *[Standing.UNKNOWN] * windows.incomplete
        plain = windows.per_window([one.stands(*unlisted) for one in windows.series])
        trusted = ~by_window | windows.normal
        # The share of each step that is normal unless it is believed to be anomalous.
        self._known = np.maximum(grid.shares(plain & trusted[:, None]), entries.listed)
        self._surely_holds = windows.labels & (by_window | ~entries.listed.any(1))
        self._likely_holds = 2 * entries.listed.sum(1) >= entries.real.sum(1)
        self._likely_holds[entries.bounds.mean(1).astype(np.int64) // grid.steps] = True
        points = point_targets(windows, supervision)
        self._given = None if points is None else np.stack([grid.shares(points == one) for one in (0, 1)], axis=-1)

    def initial(self, epochs: int) -> Beliefs:
        """Returns the beliefs of the first epoch."""
        exact = np.zeros(2, bool)
        return self._beliefs(self.entries.listed, exact) if self._epochs_as_listed(epochs) else self._undecided(exact)

    def revised(self, beliefs: Beliefs, done: int, epochs: int, score: Scorer) -> Beliefs:
        """Returns the beliefs after `done` epochs."""
        entries, exact, first = self.entries, beliefs["exact"], self._epochs_as_listed(epochs)
        if done < first or done == epochs or not len(entries.bounds) or (exact.all() and not entries.is_loose.any()):
            return beliefs
        if done == first and entries.has_ends():
            exact = exact_sides(entries, self._opinion(score, entries.near()).probabilities(_WITH_CONTEXT))
        if done < round(_UNDECIDED * epochs):
            return self._without_suspects(self._undecided(exact), score)
        return self.inferred(exact, score)

    def inferred(self, exact: np.ndarray, score: Scorer) -> Beliefs:
        """Returns the beliefs that the networks' scores give."""
        if not len(self.entries.bounds):
            return self._beliefs(self.entries.listed, exact)
        near, normal = self.entries.near(), np.flatnonzero(self._windows.normal)
        opinion = self._opinion(score, np.union1d(near, normal[:: -(-len(normal) // len(near))]))
        weights = weights_by_windows(opinion.logits, self._windows, opinion.indices)
        beliefs = self._beliefs(anomalous_shares(self.entries, opinion, weights, exact), exact)
        return self._without_suspects(beliefs, score)

    def labels(self, beliefs: Beliefs, indices: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Returns whether each window's own label counts, and the shares of its steps that are normal and anomalous."""
        percent, is_normal = beliefs["anomalous"][indices], self._windows.normal[indices]
        anomalous, is_said = percent.clip(0) / np.float32(_WHOLE), percent != UNSAID
        shares = np.stack([(is_said * self._known[indices] - anomalous).clip(0), anomalous], axis=-1)
        is_shown, is_open = (anomalous >= 0.5).any(1), ~is_said.all(1)
        holds = self._surely_holds[indices] | is_shown | (self._likely_holds[indices] & is_open)
        counts = np.where(self._windows.labels[indices], holds, is_normal & ~is_shown & ~is_open)
        if self._given is not None:
            given = self._given[indices]
            shares = given + (1 - given.sum(-1, keepdims=True)).clip(0) * shares
            # Where the user labelled points and none is anomalous, the anomaly of a longer entry may lie elsewhere.
            counts = given[..., 1].any(1) | (counts & (is_normal | ~given.any((1, 2))))
        return counts, shares

    def sizes(self, beliefs: Beliefs) -> dict[str, float]:
        """Returns the share of the listed time that is anomalous, and the number of points in the usual anomaly."""
        if not len(self.entries.bounds):
            return {}
        lengths = self.entries.sums(anomalous := beliefs["anomalous"].ravel() / _WHOLE)
        length = np.median(lengths) + (anomalous.sum() - lengths.sum()) / len(lengths)  # Steps past an entry count too.
        share = min(lengths.sum() / self.entries.listed.sum(), 1)
        return {"entry_share": float(share), "anomaly_length": float(length * self._grid.stride)}

    def _epochs_as_listed(self, epochs: int) -> int:
        return int((_AS_LISTED if self.entries.has_ends() else _AS_LISTED_WITHOUT_ENDS) * epochs)

    def _undecided(self, exact: np.ndarray) -> Beliefs:
        """Returns beliefs that leave the entries open, apart from what is known without any score."""
        entries, listed = self.entries, self.entries.listed.ravel()
        known = entries.deep() | covered(entries.bounds[~entries.is_loose & exact.all()], len(listed))
        # The anomaly of a loose entry may well go on beyond it.
        loose = entries.bounds[: entries.own][entries.is_loose[: entries.own]]
        is_open = (listed > 0) | covered(loose + np.diff(loose) * np.array([-1, 1]), len(listed))
        return self._beliefs(np.where(known | ~is_open, listed, UNSAID / _WHOLE), exact)

    def _without_suspects(self, beliefs: Beliefs, score: Scorer) -> Beliefs:
        """Under an incomplete list, leaves open the unlisted windows that score like the listed ones."""
        if (windows := self._windows).incomplete:
            opinion, normal = self._opinion(score, np.arange(len(windows))), np.flatnonzero(windows.normal)
            weights = weights_by_windows(opinion.logits, windows, opinion.indices)
            peaks = opinion.probabilities(weights).reshape(len(windows), -1).max(1)
            # Half of all anomalies score above the usual listed one, so the unlisted ones are twice as many as those.
            count = 2 * (peaks[normal] >= np.median(peaks[windows.highest_in_bags(peaks)])).sum()
            suspects = normal[np.argsort(-peaks[normal], kind="stable")[: min(count, len(normal) // 2)]]
            beliefs["anomalous"][suspects] = UNSAID
        return beliefs

    def _beliefs(self, anomalous: np.ndarray, exact: np.ndarray) -> Beliefs:
        return {"anomalous": (_WHOLE * anomalous).round().astype(np.int8).reshape(-1, self._grid.steps), "exact": exact}

    def _opinion(self, score: Scorer, indices: np.ndarray) -> Opinion:
        return Opinion(score(indices)[:, : len(NETWORKS)], indices, len(self._windows), self._grid)
