"""Chooses the norm that each window is measured against, for whole series and for streams alike."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from wetas_jax.data.series import runs
from wetas_jax.data.splits.windows import Windows
from wetas_jax.methods.fast import seasons
from wetas_jax.methods.fast.excerpts import Excerpt, Excerpts, Measured
from wetas_jax.methods.fast.norms import Follower, Norm, Suspects, Trail, strays
from wetas_jax.methods.fast.references import WARM_UP, References, history, norm_of, recordings
from wetas_jax.methods.fast.steps import Grid


def measure(references: References, windows: Windows, *, training: bool) -> list[Measured]:
    """Measures whole series, in the order of their windows.

    In training, no window is measured against a norm of its own series that saw it.
    """
    found: dict[int, Measured] = {}
    for name, group in recordings(windows).items():
        pieces = _pieces(windows, group)
        if training and references.kind == "series" and name in references.known:
            parts = list(_halves(references, windows, group, pieces))
        else:
            known_as = windows.series[windows.owner[group[0]]].known_as
            measurer = Measurer.begun(references, known_as or name, may_borrow=not training)
            parts = measurer.add(references, pieces, is_end=True)
        places = np.cumsum([0, *(one.excerpt.size for one in parts[:-1])])
        found |= dict(zip(group[places].tolist(), parts, strict=True))
    return [found[index] for index in sorted(found)]


def as_new(references: References, windows: Windows) -> list[Measured]:
    """Measures the windows of one known recording as `predict` would if training had never seen it."""
    name = windows.series[0].recording
    others = dataclasses.replace(references, known={key: one for key, one in references.known.items() if key != name})
    return Measurer(name, may_borrow=True, norm=None).add(
        others, _pieces(windows, np.arange(len(windows))), is_end=True
    )


@dataclasses.dataclass
class Measurer:
    """Gives the windows of one series, in their order, a norm and baselines.

    A series without a stored norm gets one from its warm-up, and a new one each time that its past has doubled. For
    that, the measurer keeps a bounded part of the past. A window *strays* if it lies outside the current norm (see
    `norms.strays`), and is *calm* if neither it nor a neighbour strays. A new norm is fitted to the warm-up and the
    calm windows.
    """

    name: str
    may_borrow: bool  # Whether the series may take a stored norm.
    norm: Norm | None  # It is None during the warm-up.
    trail: Trail | None = None
    waiting: list[Excerpt] = dataclasses.field(default_factory=list)  # The windows that came before there was a norm.
    count: int = 0  # The number of windows that have been measured.
    renewal: int = 0  # The index of the window at which the norm is next fitted, or 0 if the norm is a stored one.
    calm: list[Excerpt] = dataclasses.field(default_factory=list)  # The windows that the next norm is fitted to.
    # The latest windows, from which the baselines under that norm are found.
    past: list[Excerpt] = dataclasses.field(default_factory=list)
    strays: list[bool] = dataclasses.field(default_factory=list)  # Whether each of the last two windows strayed.
    remark: str | None = None  # After the warm-up, what a user should know about the choice of the norm.

    @classmethod
    def begun(cls, references: References, name: str, *, may_borrow: bool = True) -> Self:
        return cls(name, may_borrow, references.stored_norm(name) if may_borrow or references.kind == "train" else None)

    def add(self, references: References, excerpts: Sequence[Excerpt], *, is_end: bool = False) -> list[Measured]:
        """Takes the next complete windows, and returns those that can now be measured."""
        self.waiting += excerpts
        if self.norm is None and sum(one.size for one in self.waiting) >= (1 if is_end else WARM_UP):
            each = (one.take(first, first + 1).copy() for one in self.waiting for first in range(one.size))
            self._begin(references, list(itertools.islice(each, WARM_UP)))
        if self.norm is None:
            return []
        ready, self.waiting = self.waiting, []
        return [part for one in ready for part in self._measure(references, one)]

    def preview(self, excerpt: Excerpt) -> Measured:
        """Measures the windows that are still filling, and remembers nothing of them."""
        assert self.norm is not None
        return _followed(self.trail, excerpt, self.norm)[1]

    def _begin(self, references: References, opening: list[Excerpt]) -> None:
        """Chooses the first norm: a stored one that the warm-up windows, `opening`, resemble, or one fitted to them."""
        windows = Excerpts(opening)
        if self.may_borrow and references.known:
            source, self.remark = references.meet(self.name, windows, windows.indices)
            if source is not None:
                self.norm = references.known[source]
                return
        self.calm, self.renewal = opening, 2 * WARM_UP
        self._fit(references)

    def _measure(self, references: References, excerpt: Excerpt) -> Iterator[Measured]:
        done = 0
        while done < excerpt.size:
            if self.renewal and self.count == self.renewal:
                self._renew(references, excerpt.take(done, done + 1))
            part = excerpt.take(done, done + self.renewal - self.count) if self.renewal else excerpt
            if self.renewal:
                self._judge(part)
                self.past = _latest(self.past, [part])
            assert self.norm is not None
            self.trail, measured = _followed(self.trail, part, self.norm)
            self.count, done = self.count + part.size, done + part.size
            yield measured

    def _judge(self, part: Excerpt) -> None:
        """Adds the calm windows to those that the next norm is fitted to.

        The neighbours of a window outside the norm may hold an end of its fault, so they are left out too.
        """
        flags = np.append(np.array(self.strays, bool), self._stray(part))
        numbers = self.count - len(self.strays) + np.arange(1, len(flags) - 1)
        calm = ~(flags[:-2] | flags[1:-1] | flags[2:]) & (numbers >= WARM_UP)
        previous = [self._previous()] if calm[numbers < self.count].any() else []
        within = np.zeros(part.size, bool)
        within[numbers[calm & (numbers >= self.count)] - self.count] = True
        self.calm = _latest(self.calm, [*previous, *(part.take(*span) for span in runs(within).tolist())])
        self.strays = flags[-2:].tolist()

    def _renew(self, references: References, following: Excerpt) -> None:
        """Fits a new norm, and replays the kept past to find the baselines under it.

        The old norm first judges the `following` window, since that decides whether the window before it is calm.
        """
        self._judge(following)
        self._fit(references)
        assert self.norm is not None
        self.strays, self.renewal, self.trail = self._stray(self._previous()).tolist(), 2 * self.count, None
        for earlier in self.past:
            self.trail, _ = _followed(self.trail, earlier, self.norm)

    def _previous(self) -> Excerpt:
        return self.past[-1].take(self.past[-1].size - 1, self.past[-1].size)

    def _stray(self, excerpt: Excerpt) -> np.ndarray:
        assert self.norm is not None
        return strays(windows := Excerpts([excerpt]), windows.indices, self.norm)

    def _fit(self, references: References) -> None:
        windows, share = Excerpts(self.calm), references.anomalous
        placement = seasons.Placement(np.concatenate([one.positions for one in self.calm]), self.calm[0].interval)
        typical = references.shared.typical
        self.norm = norm_of(windows, windows.indices, placement, typical, Suspects(share, share))


def _pieces(windows: Windows, group: np.ndarray) -> list[Excerpt]:
    """Returns the windows of one recording, as an excerpt for each piece that a gap or a split has left."""
    pieces, end = [], 0
    for own in np.split(group, np.flatnonzero(np.diff(windows.owner[group])) + 1):
        series, (starts, interval) = windows.series[windows.owner[own[0]]], seasons.place(windows, own)
        positions = starts if interval or series.first_row else starts + end
        pieces.append(
            Excerpt(
                series.values, start=0, window=windows.window, is_first=True, positions=positions, interval=interval
            )
        )
        end = (series.first_row or end) + len(series)
    return pieces


def _halves(references: References, windows: Windows, group: np.ndarray, pieces: list[Excerpt]) -> Iterator[Measured]:
    """Measures each half of a recording against the other, so that training sees the drift that new data brings."""
    middle, for_early, for_late = references.halves(windows, group)
    first = 0
    for piece in pieces:
        cut = min(max(middle - first, 0), piece.size)
        for norm, span in ((for_early, (0, cut)), (for_late, (cut, piece.size))):
            if span[0] < span[1]:
                yield _followed(None, piece, norm)[1].take(*span)
        first += piece.size


def _followed(trail: Trail | None, excerpt: Excerpt, norm: Norm) -> tuple[Trail, Measured]:
    trail = None if excerpt.is_first else trail
    follower = Follower(norm, Grid(excerpt.window), dated=bool(excerpt.interval), trail=trail)
    baselines = follower.advance(windows := Excerpts([excerpt]), windows.indices, excerpt.positions)
    return follower.trail, Measured(excerpt, norm, baselines)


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
