"""The past incidents that a model holds, and the search for those that are nearest to a segment by DTW."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from wetas_jax.explaining.traces import STEPS, Trace, traits_of

UNLIKE = "unlike any listed"
_SHORTLIST = 16  # DTW compares a segment with this many precedents, which are the nearest without warping.
_VALUES_AT_ONCE = 1 << 19
# A segment is unlike any precedent if the nearest is this many times as far as most precedents are from their own
# nearest, and also has this share of the distance between the segment and a flat, usual stretch.
_FURTHEST = 2
_UNEXPLAINED = 0.5
_SHARPNESS = 6  # A precedent's vote falls with this power of its distance.
_TRAITS = 0.7  # The traits are multiplied by this before they are compared.
_BALANCE = 0.5  # A vote is divided by this power of the number of precedents of its kind.


class Case(NamedTuple):
    """What the user's list says of one precedent."""

    series: str
    start: int
    end: int
    title: str  # When and where it was, and its note.
    kind: str  # It is empty if the list gives none.


class Match(NamedTuple):
    precedent: int  # The index of the nearest one, or -1 if none is near.
    kind: str
    confidence: float


class Precedents(NamedTuple):
    cases: Sequence[Case]
    shapes: np.ndarray  # [cases, STEPS, channels]
    traits: np.ndarray
    unit: np.ndarray  # [channels]: all series share it, since a kind of fault has its size in the data's own units.
    limit: float  # A segment that is this near to a precedent is like it.
    accuracy: dict[str, list[int]]  # For each kind, how many of its cases the others name rightly, and their number.

    @classmethod
    def of(cls, cases: Sequence[Case], traces: Sequence[Trace], unit: np.ndarray) -> Self:
        shapes, traits = _described(traces, unit)
        found, accuracy = cls(cases, shapes, traits, unit, 0, {}), dict[str, list[int]]()
        nearest, distances = found._nearest(shapes, traits, [case[:3] for case in cases])
        if len(apart := distances[np.isfinite(distances[:, 0]), 0]):
            found = found._replace(limit=_FURTHEST * float(np.quantile(apart, 0.75, method="lower")))
        for case, match in zip(cases, found._matches(shapes, nearest, distances), strict=True):
            if case.kind:
                right, count = accuracy.get(case.kind, [0, 0])
                accuracy[case.kind] = [right + (match.kind == case.kind), count + 1]
        return found._replace(accuracy=dict(sorted(accuracy.items())))

    def matches(self, traces: Sequence[Trace], places: Sequence[tuple[str, int, int]] = ()) -> list[Match]:
        """With the `places` of the segments in the training data, none is matched with its own incident."""
        if not traces:
            return []
        shapes, traits = _described(traces, self.unit)
        return self._matches(shapes, *self._nearest(shapes, traits, places))

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header = {"cases": list(map(list, self.cases)), "limit": self.limit, "accuracy": self.accuracy}
        return header, {"shapes": self.shapes, "traits": self.traits, "unit": self.unit}

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        parts: dict[str, Any] = header | arrays | {"cases": [Case(*one) for one in header["cases"]]}
        return cls(**parts)

    def _nearest(
        self, shapes: np.ndarray, traits: np.ndarray, places: Sequence[tuple[str, int, int]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the indices and the distances [segments, shortlist] of the nearest precedents, in order."""
        flat, own = (
            np.hstack([one.reshape(len(one), -1) / STEPS**0.5, rest], dtype=np.float64)
            for one, rest in ((shapes, traits), (self.shapes, self.traits))
        )
        squares = np.einsum("pf,pf->p", own, own)
        names, starts, ends = (np.array([case[part] for case in self.cases]) for part in range(3))
        size, results = max(_VALUES_AT_ONCE // (_SHORTLIST * STEPS * max(STEPS, shapes.shape[2])), 1), []
        for some in (np.s_[first : first + size] for first in range(0, len(shapes), size)):
            # The operator @ would wake BLAS threads, which spin and slow the threads that read and score.
            plain = squares - 2 * np.einsum("sf,pf->sp", flat[some], own)
            for row, (name, start, end) in zip(plain, places[some], strict=False):
                row[(starts <= end) & (ends >= start) & (names == name)] = np.inf
            near = np.argpartition(plain, min(_SHORTLIST, len(own)) - 1)[:, :_SHORTLIST]
            apart = warped(shapes[some, None], self.shapes[near])
            apart += np.square(traits[some, None] - self.traits[near]).sum(2)
            apart[np.isinf(np.take_along_axis(plain, near, 1))] = np.inf
            order = np.lexsort([near, apart])
            results.append([np.take_along_axis(one, order, 1) for one in (near, apart)])
        nearest, distances = map(np.concatenate, zip(*results, strict=True))
        return nearest, distances

    def _matches(self, shapes: np.ndarray, nearest: np.ndarray, distances: np.ndarray) -> list[Match]:
        kinds, codes, counts = np.unique([one.kind for one in self.cases], return_inverse=True, return_counts=True)
        is_like = distances[:, 0] <= np.maximum(self.limit, _UNEXPLAINED * np.square(shapes).sum(2).mean(1))
        distances = np.minimum(distances + 1e-4, 1e30)
        votes = (distances[:, :1] / distances) ** _SHARPNESS * ((kinds != "") / counts**_BALANCE)[codes[nearest]]
        totals = np.zeros((len(votes), len(kinds)))
        np.add.at(totals, (np.arange(len(votes))[:, None], codes[nearest]), votes)
        shares = totals.max(1) / (totals.sum(1) + 1e-30)
        return [
            Match(first, str(kinds[kind]), round(share, 2)) if like else Match(-1, UNLIKE, 0.0)
            for first, like, kind, share in zip(
                nearest[:, 0].tolist(), is_like, totals.argmax(1), shares.tolist(), strict=True
            )
        ]


def _described(traces: Sequence[Trace], unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.stack([one.shape(unit) for one in traces]), _TRAITS * traits_of(traces, unit)


def warped(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns the hard DTW distance per step between shapes [..., steps, channels], under squared Euclidean costs.

    The shapes are so small that NumPy has finished before a compiled program would have started.
    """
    squares = [np.einsum("...c,...c->...", one, one)[..., None] for one in (first, second)]
    ones = [np.ones_like(one) for one in squares]
    # One product gives all of |a|^2 + |b|^2 - 2ab.
    left = np.concatenate([-2 * first, squares[0], ones[0]], -1)
    right = np.concatenate([second, ones[1], squares[1]], -1)
    costs = left @ np.ascontiguousarray(right.swapaxes(-1, -2))
    *batch, steps, _ = costs.shape
    table = np.full((steps + 1, steps + 1, math.prod(batch)), np.inf, costs.dtype)
    table[0, 0], table[1:, 1:] = 0, costs.reshape(-1, steps, steps).transpose(1, 2, 0)
    cells, width = table.reshape(-1, table.shape[2]), steps + 1
    for diagonal in range(2, 2 * steps + 1):  # The cells of an anti-diagonal lie `steps` apart.
        start, stop = max(diagonal - steps, 1) * steps + diagonal, min(diagonal - 1, steps) * steps + diagonal + 1
        own, beside, above, corner = (cells[start - back : stop - back : steps] for back in (0, 1, width, width + 1))
        own += np.minimum(np.minimum(beside, above), corner)
    return cells[-1].clip(0).reshape(batch).astype(np.float64) / steps
