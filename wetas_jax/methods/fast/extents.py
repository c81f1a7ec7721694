"""Learns, while the networks train, which part of each entry is anomalous.

Training passes through three phases. The networks first take each entry as anomalous throughout, which shows whether
the list's starts and ends are exact. If they are not, the networks next learn only that each entry holds an anomaly,
and so find its core. From then on, a step of an entry counts as anomalous if its score is a good part of the entry's
highest. Those scores come from networks that never saw the entry, so a wrong guess cannot confirm itself.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import grey_closing
from scipy.special import expit

from wetas_jax.data.series import Standing, covered
from wetas_jax.data.splits.entries import entries_of
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast.decoding import CONTRAST, averaged, contrasted
from wetas_jax.methods.fast.marking import NETWORKS
from wetas_jax.methods.fast.merits import weights_by_windows
from wetas_jax.methods.fast.sampling import UNSAID, point_targets
from wetas_jax.methods.fast.steps import Grid
from wetas_jax.training.inputs import Beliefs

_AS_LISTED = 1 / 3  # The share of the epochs in which entries count as anomalous throughout.
_AS_BAGS = 0.6  # The share of the epochs after which the scores decide.
# A step's label turns from normal to anomalous between these shares of its entry's highest probability.
_PARTS = 0.18, 0.55
_LEAST_PART = 0.33  # The first of those shares rises to this in empty entries.
_PART_BEYOND = 0.85  # An anomaly goes on beyond its entry while it keeps this share.
_PART_BEYOND_LOOSE = 0.45  # The same for an entry whose ends the user did not give.
_DIP = 0.1  # A dip in the scores is part of an anomaly if it is shorter than this share of a window.
# The usual entry has room up to the first of these shares, and is well filled from the second.
_FILLED = 0.13, 0.25
_ROOM_WITHOUT_ENDS = 0.6  # Whole windows and moments keep this much room however they are filled.
_DEEP = 3  # A list errs by no more than this many usual entries, so steps further inside an entry are anomalous.
_STRIDE = 0.06  # The scores are compared across an end at this share of the entry's length on either side.
_SHORTEST = 4  # An entry needs this many steps to show where its scores change.
# The starts, or the ends, are exact if the scores change this many times as much across them as just inside them, and
# by this many standard errors more. Less is asked of both together, provided that each leans that way.
_STEEPER_ALONE = 1.2, 2.0
_STEEPER_TOGETHER = 1.1, 1.3
_WITH_CONTEXT = [float(name in ("local", "unet")) for name in NETWORKS]  # Only these can learn any end that shows.
_WHOLE = 100  # Beliefs are percentages.


class Extents:
    """The labels of the steps of some windows: those that the user gave, and those that are inferred for entries.

    Its `Beliefs` hold `anomalous` [windows, steps], each step's percentage or `UNSAID`, and `exact` [2], which says
    whether the list's starts and its ends are exact. Bounds count steps through all the windows in turn.
    """

    def __init__(self, windows: Windows, supervision: str) -> None:
        self._windows, self.grid = windows, (grid := Grid(windows.window))
        found = [entries_of(one, windows.window) for one in windows.series]
        listed = windows.per_window(
            [covered(one.bounds, len(series)) for one, series in zip(found, windows.series, strict=True)]
        )
        # Without --supervision=points, a label column says only which windows hold an anomaly. Each is an entry.
        has_column = [one.incidents is None and one.point_labels is not None for one in windows.series]
        by_window = np.array(has_column)[windows.owner] & (supervision == "windows")
        whole, real = np.flatnonzero(by_window & windows.labels), windows.real()
        listed[whole] = real[whole]
        self.real, self._listed = grid.shares(real), grid.shares(listed)

        firsts = np.searchsorted(windows.owner, range(len(found)))
        rows = np.concatenate([one.bounds + first * windows.window for one, first in zip(found, firsts, strict=True)])
        steps = (rows - [0, 1]) // grid.window * grid.steps + (rows - [0, 1]) % grid.window // grid.stride + [0, 1]
        ends = np.stack([np.zeros(len(whole), np.int64), (self.real[whole] > 0).sum(1)], axis=1)
        self._bounds = np.concatenate([steps, whole[:, None] * grid.steps + ends])
        self._is_loose = np.concatenate([*(one.is_loose for one in found), np.ones(len(whole), bool)])
        self._owner = np.where(self.real > 0, windows.owner[:, None], -1).ravel()
        self._count_listed = len(steps)

        plain = windows.per_window([one.stands(Standing.PLAIN, Standing.NORMAL) for one in windows.series])
        trusted = windows.labels if windows.incomplete else ~by_window | windows.normal
        self._normal = grid.shares(plain & ~listed & trusted[:, None])
        self._has_entry = (self._listed > 0).any(1)
        self._surely_holds = windows.labels & (by_window | ~self._has_entry)
        self._likely_holds = 2 * self._listed.sum(1) >= self.real.sum(1)
        self._likely_holds[self._bounds.mean(1).astype(np.int64) // grid.steps] = True
        points = point_targets(windows, supervision)
        self._given = None if points is None else np.stack([grid.shares(points == one) for one in (0, 1)], axis=-1)

    def __len__(self) -> int:
        return len(self._bounds)

    def initial(self, epochs: int) -> Beliefs:
        """Returns the beliefs of the first epoch."""
        exact = np.zeros(2, bool)
        if not self._epochs_as_listed(epochs):
            return self._undecided(exact)
        return {"anomalous": (_WHOLE * self._listed).round().astype(np.int8), "exact": exact}

    def revised(self, beliefs: Beliefs, done: int, epochs: int, score: Callable[[np.ndarray], np.ndarray]) -> Beliefs:
        """Returns the beliefs after `done` epochs. `score` gives some windows' held-out logits, as in `Scores`."""
        exact, first = beliefs["exact"], self._epochs_as_listed(epochs)
        if done < first or done == epochs or not len(self) or (exact.all() and not self._is_loose.any()):
            return beliefs
        if done == first:
            near = self._near()
            exact = self._exact_sides(self._probabilities(near, score(near), _WITH_CONTEXT))
        if done < round(_AS_BAGS * epochs):
            return self._undecided(exact)
        return self.inferred(exact, score)

    def inferred(self, exact: np.ndarray, score: Callable[[np.ndarray], np.ndarray]) -> Beliefs:
        """Returns the beliefs that the networks' scores give."""
        anomalous = np.zeros(self._listed.size, np.float32)
        if len(self):
            near, normal = self._near(), np.flatnonzero(self._windows.normal)
            chosen = np.union1d(near, normal[:: -(-len(normal) // len(near))])
            logits = score(chosen)[:, : len(NETWORKS)]
            weights = weights_by_windows(logits, self._windows, chosen)

            def _cut(room: float) -> np.ndarray:
                """The ends of a well-filled entry keep the networks from blurring its anomaly, but in an entry with
                `room` nothing does. There the chain, which blurs nothing, counts for more, and the cut is higher."""
                own = [weights[0] * (1 + room * (len(NETWORKS) - 1)), *weights[1:]]
                contrast = room * CONTRAST * (1 - own[0] / sum(own))
                return self._anomalous(self._probabilities(chosen, logits, own, contrast), exact, room)

            filled = np.median(self._lengths(anomalous := _cut(1)) / np.diff(self._bounds)[:, 0])
            if filled > _FILLED[0]:
                anomalous = _cut(float(np.interp(filled, _FILLED, [1, 0 if self._has_ends() else _ROOM_WITHOUT_ENDS])))
        return {"anomalous": (_WHOLE * anomalous).round().astype(np.int8).reshape(self._listed.shape), "exact": exact}

    def labels(self, beliefs: Beliefs, indices: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Returns whether each window's own label counts, and the shares of its steps that are normal and anomalous."""
        percent, windows = beliefs["anomalous"][indices], self._windows
        anomalous, is_said = percent.clip(0) / np.float32(_WHOLE), percent != UNSAID
        normal = (is_said * (self._normal[indices] + self._listed[indices]) - anomalous).clip(0)
        shares = np.stack([normal, anomalous], axis=-1)
        holds = (
            self._surely_holds[indices] | (anomalous >= 0.5).any(1) | (self._likely_holds[indices] & ~is_said.all(1))
        )
        counts = np.where(
            windows.labels[indices], holds, windows.normal[indices] & (is_said & (anomalous < 0.5)).all(1)
        )
        if self._given is not None:
            given = self._given[indices]
            shares = given + (1 - given.sum(-1, keepdims=True)).clip(0) * shares
            # Where the user labelled points and none is anomalous, the anomaly of a longer entry may lie elsewhere.
            is_anomalous = given[..., 1].any(1)
            counts = is_anomalous | (counts & (windows.normal[indices] | ~given.any((1, 2))))
        return counts, shares

    def sizes(self, beliefs: Beliefs) -> dict[str, float]:
        """Returns the share of the listed time that is anomalous, and the anomalous points of the usual entry."""
        if not len(self):
            return {}
        anomalous = beliefs["anomalous"].ravel() / _WHOLE
        lengths = self._lengths(anomalous)
        beyond = (anomalous.sum() - lengths.sum()) / len(self)
        share = float(min(lengths.sum() / self._listed.sum(), 1))
        return {"entry_share": share, "anomaly_length": float((np.median(lengths) + beyond) * self.grid.stride)}

    def _lengths(self, anomalous: np.ndarray) -> np.ndarray:
        """Returns the number of anomalous steps in each entry."""
        return np.diff(np.append(0, anomalous.cumsum(dtype=np.float64))[self._bounds])[:, 0]

    def _epochs_as_listed(self, epochs: int) -> int:
        """Returns the length of the first phase, which only a list with ends to test has."""
        return int(_AS_LISTED * epochs) * self._has_ends()

    def _has_ends(self) -> bool:
        return any(len(self._testable(side)) for side in (0, 1))

    def _undecided(self, exact: np.ndarray) -> Beliefs:
        """Returns beliefs that leave the entries open, apart from what is known without any score."""
        listed, known = self._listed.ravel(), self._deep()
        known |= covered(self._bounds[~self._is_loose & exact.all()], len(listed))
        # The anomaly of a loose entry may well go on beyond it.
        loose = self._bounds[: self._count_listed][self._is_loose[: self._count_listed]]
        is_open = (listed > 0) | covered(loose + np.diff(loose) * np.array([-1, 1]), len(listed))
        percent = np.where(known | ~is_open, (_WHOLE * listed).round(), UNSAID)
        return {"anomalous": percent.astype(np.int8).reshape(self._listed.shape), "exact": exact}

    def _anomalous(self, probabilities: np.ndarray, exact: np.ndarray, room: float = 0) -> np.ndarray:
        """Returns the share of each step that is anomalous, given each step's held-out probability."""
        probabilities = grey_closing(probabilities, int(_DIP * self.grid.steps) | 1)
        parts = _PARTS[0] + room * (_LEAST_PART - _PARTS[0]), _PARTS[1]
        peaks = np.array([probabilities[start:stop].max() for start, stop in self._bounds.tolist()])
        # The faint part of a strong anomaly is measured against the usual anomaly, and not against its own peak.
        usual, result = float(np.median(peaks)), np.zeros(len(probabilities), np.float32)
        for (start, stop), peak, is_loose in zip(self._bounds.tolist(), peaks, self._is_loose, strict=True):
            own = np.interp(probabilities[start:stop] / min(peak, usual), parts, [0, 1])
            if exact[0] and not is_loose:
                own = np.maximum.accumulate(own[::-1])[::-1]
            if exact[1] and not is_loose:
                own = np.maximum.accumulate(own)
            result[start:stop] = 1 if exact.all() and not is_loose else np.maximum(result[start:stop], own)
        result = np.maximum(result, self._deep()) * self._listed.ravel()
        for index, (start, stop) in enumerate(self._bounds[: self._count_listed].tolist()):
            for side, (edge, way) in enumerate(((start, -1), (stop - 1, 1))):
                if self._is_loose[index] or not exact[side]:
                    path = (edge + way * np.arange(self.grid.steps)).clip(0, len(result) - 1)
                    part = _PART_BEYOND_LOOSE if self._is_loose[index] else _PART_BEYOND
                    is_high = probabilities[path] >= part * max(peaks[index], usual)
                    path = path[np.logical_and.accumulate(is_high & (self._owner[path] == self._owner[edge]))]
                    result[path] = self.real.ravel()[path]
        return result

    def _exact_sides(self, probabilities: np.ndarray) -> np.ndarray:
        """Returns whether the list's starts are exact, and whether its ends are.

        The signal changes where an anomaly begins or ends. So the scores change most across an exact end, whereas a
        rough one lies on a long slope, which is as steep further inside the entry.
        """
        places, changes = np.arange(len(probabilities)), {}
        for side, inwards in enumerate((1, -1)):
            if len(bounds := self._testable(side)):
                lengths = np.diff(bounds)
                stride = np.maximum(_STRIDE * np.minimum(lengths, 2 * np.median(lengths)), 0.75) * inwards
                around = np.interp(bounds[:, side, None] - 0.5 + stride * [[-1, 1, 3]], places, probabilities)
                changes[side] = np.abs(np.diff(around)).T

        def _is_steeper(change: np.ndarray, factor: float, errors: float) -> bool:
            across, inside = change
            return bool((across - factor * inside).sum() > errors * np.linalg.norm(across - inside))

        leans = all(_is_steeper(one, _STEEPER_TOGETHER[0], 0) for one in changes.values())
        if leans and _is_steeper(np.hstack(list(changes.values())), *_STEEPER_TOGETHER):
            return np.ones(2, bool)
        return np.array([side in changes and _is_steeper(changes[side], *_STEEPER_ALONE) for side in (0, 1)])

    def _testable(self, side: int) -> np.ndarray:
        """Returns the entries whose start (side 0) or end (side 1) the user gave, and that the series goes beyond."""
        bounds = self._bounds[~self._is_loose & (np.diff(self._bounds)[:, 0] >= _SHORTEST)]
        owner = np.append(self._owner, -1)
        return bounds[owner[bounds[:, side] - 1] == owner[bounds[:, side]]]

    def _deep(self) -> np.ndarray:
        """Returns whether each step lies too far inside the listed time to be an error of the list."""
        listed = self._bounds[: self._count_listed]
        inner = listed + round(_DEEP * np.median(np.diff(listed)) if len(listed) else 0) * np.array([1, -1])
        return covered(inner[inner[:, 0] < inner[:, 1]], self._listed.size)

    def _near(self) -> np.ndarray:
        """Returns the windows that hold a part of an entry, and their neighbours."""
        return np.flatnonzero(np.convolve(self._has_entry, np.ones(3))[1:-1])

    def _probabilities(
        self, indices: np.ndarray, logits: np.ndarray, weights: list[float], contrast: float = 0
    ) -> np.ndarray:
        """Returns each step's mean probability, given the `logits` of some windows. That of the others is 0."""
        result = np.zeros(self._listed.shape, np.float32)
        mean = averaged(logits, weights)
        result[indices] = expit(contrasted(mean, contrast, self.grid))
        return result.ravel()
