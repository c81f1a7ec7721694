"""Chooses the norm that each window is measured against, for whole series and for streams alike."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from wetas_jax.data.series import runs
from wetas_jax.data.splits.instances import Instances
from wetas_jax.methods.fast import seasons
from wetas_jax.methods.fast.excerpts import Excerpt, Excerpts, Measured
from wetas_jax.methods.fast.norms import Follower, Norm, Suspects, strays
from wetas_jax.methods.fast.references import WARM_UP, References, history, norm_of, recordings
from wetas_jax.methods.fast.steps import Grid


def measure(references: References, instances: Instances, *, training: bool) -> list[Measured]:
    """Measures whole series, in the order of their windows.

    In training, no window is measured against a norm of its own series that saw it.
    """
    found: dict[int, Measured] = {}
    for name, group in recordings(instances).items():
        pieces = _pieces(instances, group)
        if training and references.kind == "series" and name in references.known:
            parts = list(_halves(references, instances, group, pieces))
        else:
            known_as = instances.series[instances.owner[group[0]]].known_as
            measurer = Measurer(references, known_as or name, may_borrow=not training)
            parts = measurer.add(pieces, is_end=True)
        places = np.cumsum([0, *(one.excerpt.size for one in parts[:-1])])
        found |= dict(zip(group[places].tolist(), parts, strict=True))
    return [found[index] for index in sorted(found)]


class Measurer:
    """Gives the windows of one series, in their order, a norm and baselines.

    A series without a stored norm gets one from its warm-up, and a new one each time that its past has doubled. For
    that, the measurer keeps a bounded part of the past. A window *strays* if it lies outside the current norm (see
    `norms.strays`), and is *calm* if neither it nor a neighbour strays. A new norm is fitted to the warm-up and the
    calm windows.
    """

    def __init__(self, references: References, name: str, *, may_borrow: bool = True) -> None:
        self._references, self._name, self._may_borrow = references, name, may_borrow
        self._norm = references.stored_norm(name) if may_borrow or references.kind == "train" else None
        self._follower: Follower | None = None
        self._waiting: list[Excerpt] = []  # The windows that came before there was a norm.
        self._count = 0  # The number of windows that have been measured.
        self._renewal = 0  # The index of the window at which the norm is next fitted, or 0 if the norm is a stored one.
        self._calm: list[Excerpt] = []  # The windows that the next norm is fitted to.
        self._past: list[Excerpt] = []  # The latest windows, from which the baselines under that norm are found.
        self._strays: list[bool] = []  # For each of the last two windows, whether it lay outside the norm.
        self.remark: str | None = None  # After the warm-up, what a user should know about the choice of the norm.

    @property
    def is_ready(self) -> bool:
        """Whether the warm-up is over."""
        return self._norm is not None

    def add(self, excerpts: Sequence[Excerpt], *, is_end: bool = False) -> list[Measured]:
        """Takes the next complete windows, and returns those that can now be measured."""
        self._waiting += excerpts
        if self._norm is None and sum(one.size for one in self._waiting) >= (1 if is_end else WARM_UP):
            each = (one.take(first, first + 1).copy() for one in self._waiting for first in range(one.size))
            self._begin(list(itertools.islice(each, WARM_UP)))
        if self._norm is None:
            return []
        ready, self._waiting = self._waiting, []
        return [part for one in ready for part in self._measure(one)]

    def preview(self, excerpt: Excerpt) -> Measured:
        """Measures the windows that are still filling, and remembers nothing of them."""
        assert self._norm is not None
        return _followed(self._follower and self._follower.fork(), excerpt, self._norm)[1]

    def _begin(self, opening: list[Excerpt]) -> None:
        """Chooses the first norm: a stored one that the warm-up windows, `opening`, resemble, or one fitted to them."""
        references, instances = self._references, Excerpts(opening)
        if self._may_borrow and references.known:
            source, self.remark = references.meet(self._name, instances, instances.indices)
            if source is not None:
                self._norm = references.known[source]
                return
        self._calm, self._renewal = opening, 2 * WARM_UP
        self._fit()

    def _measure(self, excerpt: Excerpt) -> Iterator[Measured]:
        done = 0
        while done < excerpt.size:
            if self._renewal and self._count == self._renewal:
                self._renew(excerpt.take(done, done + 1))
            part = excerpt.take(done, done + self._renewal - self._count) if self._renewal else excerpt
            if self._renewal:
                self._judge(part)
                self._past = _latest(self._past, [part])
            assert self._norm is not None
            self._follower, measured = _followed(self._follower, part, self._norm)
            self._count, done = self._count + part.size, done + part.size
            yield measured

    def _judge(self, part: Excerpt) -> None:
        """Adds the calm windows to those that the next norm is fitted to.

        The neighbours of a window outside the norm may hold an end of its fault, so they are left out too.
        """
        flags = np.append(np.array(self._strays, bool), self._stray(part))
        numbers = self._count - len(self._strays) + np.arange(1, len(flags) - 1)
        calm = ~(flags[:-2] | flags[1:-1] | flags[2:]) & (numbers >= WARM_UP)
        previous = [self._previous()] if calm[numbers < self._count].any() else []
        within = np.zeros(part.size, bool)
        within[numbers[calm & (numbers >= self._count)] - self._count] = True
        self._calm = _latest(self._calm, [*previous, *(part.take(*span) for span in runs(within).tolist())])
        self._strays = flags[-2:].tolist()

    def _renew(self, following: Excerpt) -> None:
        """Fits a new norm, and replays the kept past to find the baselines under it.

        The old norm first judges the `following` window, since that decides whether the window before it is calm.
        """
        self._judge(following)
        self._fit()
        assert self._norm is not None
        self._strays, self._renewal, self._follower = self._stray(self._previous()).tolist(), 2 * self._count, None
        for earlier in self._past:
            self._follower, _ = _followed(self._follower, earlier, self._norm)

    def _previous(self) -> Excerpt:
        return self._past[-1].take(self._past[-1].size - 1, self._past[-1].size)

    def _stray(self, excerpt: Excerpt) -> np.ndarray:
        assert self._norm is not None
        return strays(instances := Excerpts([excerpt]), instances.indices, self._norm)

    def _fit(self) -> None:
        instances, share = Excerpts(self._calm), self._references.anomalous
        placement = seasons.Placement(np.concatenate([one.positions for one in self._calm]), self._calm[0].interval)
        typical = self._references.shared.typical
        self._norm = norm_of(instances, instances.indices, placement, typical, Suspects(share, share))


def _pieces(instances: Instances, group: np.ndarray) -> list[Excerpt]:
    """Returns the windows of one recording, as an excerpt for each piece that a gap or a split has left."""
    pieces, end = [], 0
    for own in np.split(group, np.flatnonzero(np.diff(instances.owner[group])) + 1):
        series, (starts, interval) = instances.series[instances.owner[own[0]]], seasons.place(instances, own)
        positions = starts if interval or series.first_row else starts + end
        pieces.append(
            Excerpt(
                series.values, start=0, window=instances.window, is_first=True, positions=positions, interval=interval
            )
        )
        end = (series.first_row or end) + len(series)
    return pieces


def _halves(
    references: References, instances: Instances, group: np.ndarray, pieces: list[Excerpt]
) -> Iterator[Measured]:
    """Measures each half of a recording against the other, so that training sees the drift that new data brings."""
    middle, for_early, for_late = references.halves(instances, group)
    first = 0
    for piece in pieces:
        cut = min(max(middle - first, 0), piece.size)
        for norm, span in ((for_early, (0, cut)), (for_late, (cut, piece.size))):
            if span[0] < span[1]:
                yield _followed(None, piece, norm)[1].take(*span)
        first += piece.size


def _followed(follower: Follower | None, excerpt: Excerpt, norm: Norm) -> tuple[Follower, Measured]:
    if follower is None or excerpt.is_first:
        follower = Follower(norm, Grid(excerpt.window), dated=bool(excerpt.interval))
    baselines = follower.advance(instances := Excerpts([excerpt]), instances.indices, excerpt.positions)
    return follower, Measured(excerpt, norm, baselines)


def _latest(kept: list[Excerpt], new: list[Excerpt]) -> list[Excerpt]:
    """Returns the latest windows of both lists, as many as a norm is fitted to. Those from `new` are copied."""
    if not new:
        return kept
    result, room = [], history(new[0].window, new[0].values.shape[1])
    for place, one in enumerate(reversed([*kept, *new])):
        if room <= 0:
            break
        part = one if one.size <= room else one.take(one.size - room, one.size)
        result.append(part.copy() if place < len(new) else part)
        room -= one.size
    return result[::-1]
