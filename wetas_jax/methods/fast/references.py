"""Fits and stores the norms of the series that training saw, and the norm that all series share."""

import collections
import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from wetas_jax.data.series import Series
from wetas_jax.data.splits.scaling import Scale, Scaler, constant_channels, moments, thin
from wetas_jax.data.splits.windows import Windows
from wetas_jax.evaluation import rule
from wetas_jax.evaluation.rule import Rule
from wetas_jax.methods.fast import seasons
from wetas_jax.methods.fast.evidence.choosing import choose
from wetas_jax.methods.fast.evidence.showing import Evidence
from wetas_jax.methods.fast.norms import FINEST, Norm, Suspects, distance, fit_norm
from wetas_jax.methods.fast.seasons import Placement, Season
from wetas_jax.methods.fast.steps import Grid, describe
from wetas_jax.methods.fast.views import Shared

WARM_UP = 2  # An unknown series is first measured against this many of its first windows.
_ALIKE = 0.5  # An unknown series borrows a stored norm that is within this `distance` of a warm-up window.
_CANDIDATES = 256  # It is compared in full with at most this many stored norms.
_UNLABELLED = 0.1  # Without any label, this share of the windows is taken to hold anomalies.
_HISTORY_VALUES = 4_000_000  # A norm is fitted to the latest windows that hold about this many values.


@dataclasses.dataclass(frozen=True, eq=False)
class References(Scaler):
    """The norms that a model stores. `kind` says which norm training gave its series, and later series get the same.

    Under "train" all series have the `shared` norm. Under "series" each has its own from `known`. Under "part" each
    is a new recording, which gets a norm from its own past.
    """

    shared: Shared
    known: dict[str, Norm]
    # The share of anomalous windows in training. A new recording is assumed to have the same share.
    anomalous: float
    rule: Rule | None  # The best single threshold, which the ensemble has as a member. Format 4 had none.
    evidence: Evidence  # The norms and the rule cover its clues too. The `Scale`s have only the channels of the data.

    @classmethod
    def fit(cls, train: Windows, valid: Windows, kind: str, *, by_points: bool = False) -> Self:
        """`by_points` says whether a label column counts point by point."""
        evidence, channels = choose(train.joined(valid)), train.series[0].values.shape[1]
        train, valid = (
            _with_series(one, [evidence.of_series(own, one.window) for own in one.series]) for one in (train, valid)
        )
        both = train.joined(valid)
        groups, grid = recordings(both), Grid(both.window)
        normal = {name: found for name, group in groups.items() if len(found := group[both.normal[group]])}
        overall = moments([one.values for one in both.series])
        samples = [[both.values(index) for index in thin(both, group)] for group in normal.values()]
        typical = np.median([moments(one, constant_spread=0).spread for one in samples], axis=0)
        typical = np.where(typical > 0, typical, overall.spread)
        sample, suspects = thin(both, np.flatnonzero(both.normal)), _suspects(both)
        seen, anywhere = describe(both, sample), Placement(both.start[sample], None)
        shared = Shared.fit(seen, fit_norm(seen, anywhere, grid, period=1, typical=typical, suspects=suspects), typical)

        namesakes, known = _are_namesakes(train, valid), {}
        chosen = _kind(groups, train, valid, namesakes) if kind == "auto" else kind
        if chosen == "series" or (chosen == "part" and kind == "auto" and not namesakes):
            known = {name: _fit(both, group, typical, suspects) for name, group in normal.items()}
        pooled = Scale(overall.centre, np.where(constant_channels(both.series), np.float32(np.inf), overall.spread))
        anomalous = min(float(both.labels.mean()) + suspects.likely, 0.5)
        best = rule.fit(both, by_points=by_points)[0] if len(both.bags) else None
        pooled = Scale(pooled.centre[:channels], pooled.spread[:channels])
        return cls._of(chosen, pooled, shared, known, anomalous=anomalous, rule=best, evidence=evidence)

    @property
    def added(self) -> int:
        return len(self.evidence.clues)

    @property
    def width(self) -> int:
        return super().width + 2 * bool(self.rule)

    def notes(self, columns: Sequence[str]) -> list[str]:
        added = [name for name in self.evidence.names(columns) if name not in columns]
        return [f"The labels show that the networks need to see {'; '.join(added)}."] * bool(added)

    def shown(self, windows: Windows, *, training: bool = False) -> Windows:
        """Returns the windows with the channels that the networks read."""
        series = []
        for one in windows.series:
            norm = None if training else self.level_norm(one.known_as or one.recording)
            series.append(
                self.evidence.of_series(dataclasses.replace(one, values=self.held(one.values)), windows.window, norm)
            )
        return _with_series(windows, series)

    def held(self, values: np.ndarray) -> np.ndarray:
        """Holds the channels that were constant in training at that value. The networks know nothing else of them."""
        centre, ignored = self.pooled.centre, np.isinf(self.pooled.spread)
        return np.where(ignored, centre, values) if (values[:, ignored] != centre[ignored]).any() else values

    def level_norm(self, name: str) -> Norm | None:
        """Returns the norm that says when a recording's level has moved, if training has seen that recording's."""
        return self.stored_norm(name) if self.kind == "series" else None

    def stored_norm(self, name: str) -> Norm | None:
        """Returns the stored norm of a recording if its name alone decides that, and otherwise None."""
        if self.kind == "train":
            return self.shared.norm
        if self.kind == "series" and len(self.known) == 1:
            return next(iter(self.known.values()))
        return self.known.get(self.namesake(name) or "")

    def meet(self, name: str, windows: Windows, group: np.ndarray) -> tuple[str | None, str]:
        """Returns the known series whose norm a recording borrows, or None, and a message that tells the user so.

        It is for a recording without a `stored_norm`. `group` holds the indices of that recording's windows.
        """
        nearest, apart = self._nearest(windows, group)
        source = nearest if self.kind == "series" and apart < _ALIKE else None
        rows = WARM_UP * windows.window
        own = f"its own first {rows} rows and later its own past, so it should begin while all is well"
        used = own if source is None else f"the norm of {source!r}, which its opening resembles"
        return source, (
            f"Training saw no series named {name!r}, so it is measured against {used}. If it is a series from "
            f"training, pass its name, such as --series={nearest!r}."
        )

    def remark(self, series: Sequence[Series], window: int) -> str | None:
        unknown = [name for name in dict.fromkeys(one.recording for one in series) if self.stored_norm(name) is None]
        if not unknown or not self.known:
            return None
        windows = self.shown(Windows([one for one in series if one.recording == unknown[0]], window))
        others = len(unknown) - 1
        text = self.meet(unknown[0], windows, np.arange(len(windows)))[1]
        return text + f" {others} more series are unknown too." * bool(others)

    def halves(self, windows: Windows, group: np.ndarray) -> tuple[int, Norm, Norm]:
        """Returns where the second half of a recording's windows begins, that half's norm, and the first half's."""
        normal = group[windows.normal[group]]
        period, middle = seasons.find_period(windows, _latest(windows, normal)), len(normal) // 2
        late, early = (
            _fit(windows, half, self.shared.typical, _suspects(windows), period)
            for half in (normal[middle:], normal[: max(middle, 1)])
        )
        return int((group < normal[middle]).sum()), late, early

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        norms = [self.shared.norm, *self.known.values()]
        arrays = {name: np.stack([getattr(norm, name) for norm in norms]) for name in _ARRAYS}
        arrays |= {"profiles": np.concatenate([norm.season.profile for norm in norms], axis=1)}
        periods = [[norm.season.period, norm.season.slack, norm.season.profile.shape[1]] for norm in norms]
        header = {"scaling": self.kind, "series": list(self.known), "seasons": periods, "anomalous": self.anomalous}
        arrays |= {"pooled": np.array(self.pooled), "typical": self.shared.typical, "moments": self.shared.moments}
        kinds, parts = self.evidence.stored()
        return header | {"rule": self.rule and self.rule._asdict(), "evidence": kinds}, arrays | parts

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        periods, slacks, bins = zip(*header["seasons"], strict=True)
        profiles = np.split(arrays["profiles"], np.cumsum(bins)[:-1], axis=1)
        common, *known = (
            Norm(**{name: arrays[name][index] for name in _ARRAYS}, season=Season(*season))
            for index, season in enumerate(zip(periods, slacks, profiles, strict=True))
        )
        by_name = dict(zip(header["series"], known, strict=True))
        shared = Shared(common, arrays["typical"], arrays["moments"])
        rest = {"anomalous": header["anomalous"], "rule": header["rule"] and Rule(**header["rule"])}
        rest["evidence"] = Evidence.restored(header["evidence"], arrays)
        return cls._of(header["scaling"], Scale(*arrays["pooled"]), shared, by_name, **rest)

    @classmethod
    def _of(cls, kind: str, pooled: Scale, shared: Shared, known: dict[str, Norm], **rest: Any) -> Self:
        count = len(pooled.centre)
        scales = {name: Scale(norm.centre[:count], norm.scale[:count]) for name, norm in known.items()}
        return cls(kind, pooled, usual=pooled, by_name=scales, shared=shared, known=known, **rest)

    def _nearest(self, windows: Windows, group: np.ndarray) -> tuple[str, float]:
        """Returns the known series whose norm is nearest to one of a recording's warm-up windows, and the distance."""
        opening, live = describe(windows, group[:WARM_UP]), self._live
        grid, names = Grid(windows.window), self._known_names
        if len(names) > _CANDIDATES:
            own = self._place(np.median(opening.mean[..., grid.core], axis=2), opening.bands[..., grid.core].mean(3))
            names = [names[index] for index in np.unique(self._tree.query(own, _CANDIDATES // WARM_UP, p=1)[1])]
        apart = distance(opening, [self.known[name] for name in names], grid)[..., live].mean(2).min(1)
        return names[apart.argmin()], float(apart.min())

    @functools.cached_property
    def _live(self) -> np.ndarray:
        return np.append(np.isfinite(self.pooled.spread), np.ones(self.added, bool))

    @functools.cached_property
    def _known_names(self) -> list[str]:
        return list(self.known)

    @functools.cached_property
    def _tree(self) -> Any:
        """An index of the known norms, so that the cost of a new series does not grow with their number."""
        from scipy.spatial import KDTree  # Only a large fleet needs it.

        centres, bands = (np.stack([getattr(one, part) for one in self.known.values()]) for part in ("centre", "bands"))
        return KDTree(self._place(centres, bands))

    def _place(self, centres: np.ndarray, bands: np.ndarray) -> np.ndarray:
        """Returns points whose distances roughly follow `distance`: each channel's level, and its bands' logarithms."""
        live, typical = self._live, self.shared.typical.astype(np.float64)
        amplitudes = np.log(bands / typical + FINEST**2) / bands.shape[1]
        return np.concatenate([(centres / typical / 4)[:, None], amplitudes], axis=1)[..., live].reshape(len(bands), -1)


_ARRAYS = tuple(name for name in Norm._fields if name != "season")


def _with_series(windows: Windows, series: Sequence[Series]) -> Windows:
    """Returns the same windows of other forms of their series."""
    other = copy.copy(windows)
    other.series = list(series)
    return other


def recordings(windows: Windows) -> dict[str, np.ndarray]:
    """Returns the indices of each recording's windows. Its pieces may come from several splits or lie between gaps."""
    groups, firsts = collections.defaultdict(list), np.searchsorted(windows.owner, range(len(windows.series) + 1))
    for series, first, stop in zip(windows.series, firsts[:-1], firsts[1:], strict=True):
        groups[series.recording].append(np.arange(first, stop))
    return {name: np.concatenate(parts) for name, parts in groups.items()}


def history(window: int, channels: int) -> int:
    """Returns the largest number of windows to which a norm is fitted."""
    return max(4 * WARM_UP, _HISTORY_VALUES // (window * channels))


def _latest(windows: Windows, indices: np.ndarray) -> np.ndarray:
    return indices[-history(windows.window, windows.series[0].values.shape[1]) :]


def _suspects(windows: Windows) -> Suspects:
    """Returns the shares of the windows labelled normal that may hold unlisted anomalies. Complete labels give 0.

    Under an incomplete list, one unlisted anomaly per listed one is likely, and two are possible. Either way, most
    windows are taken to be normal.
    """
    if windows.incomplete and not len(windows.bags):
        return Suspects(_UNLABELLED, _UNLABELLED)
    listed = len(windows.bags) * windows.incomplete
    counts = np.clip(len(windows) / 2 - listed, 0, [listed, 2 * listed])
    return Suspects(*np.minimum(counts / windows.normal.sum(), 0.5).tolist())


def _fit(windows: Windows, normal: np.ndarray, typical: np.ndarray, suspects: Suspects, period: int = 0) -> Norm:
    """Returns the norm of one recording's latest `normal` windows. Without a `period`, it finds one in them."""
    latest = _latest(windows, normal)
    return norm_of(windows, latest, seasons.place(windows, latest), typical, suspects, period)


def norm_of(
    windows: Windows,
    indices: np.ndarray,
    placement: Placement,
    typical: np.ndarray,
    suspects: Suspects,
    period: int = 0,
) -> Norm:
    period, grid = period or seasons.find_period(windows, indices, placement), Grid(windows.window)
    return fit_norm(describe(windows, indices), placement, grid, period=period, typical=typical, suspects=suspects)


def _kind(groups: dict[str, np.ndarray], train: Windows, valid: Windows, namesakes: bool) -> str:
    sizes = np.array([len(group) for group in groups.values()])
    if sizes[sizes > 2 * WARM_UP].sum() < sizes.sum() / 2:  # A warm-up would be most of such a series.
        return "train"
    return "series" if namesakes and _look_like_namesakes(train, valid) else "part"


def _are_namesakes(train: Windows, valid: Windows) -> bool:
    """Whether most validation series have the name of a training series."""
    names = {one.recording for one in train.series}
    return 2 * sum(one.recording in names for one in valid.series) > len(valid.series) or not valid.series


def _look_like_namesakes(train: Windows, valid: Windows) -> bool:
    """Whether the validation series resemble their namesakes, which are the training series of the same names.

    They do not if the files of each split are merely numbered alike. Then, by chance, half of the other training series
    lie clearly nearer to a validation series than its namesake does.
    """
    earlier, later = (
        {name: moments([one.values(index) for index in thin(one, group)]) for name, group in recordings(one).items()}
        for one in (train, valid)
    )
    centres, spreads = np.array(list(earlier.values()), np.float64).swapaxes(0, 1)
    nearer = []
    for index, name in enumerate(earlier):
        if name in later:
            apart = np.log1p(np.abs(later[name].centre - centres) / spreads).sum(1)
            nearer.append(np.mean(apart < apart[index] - np.log(2)))
    return not nearer or bool(np.mean(nearer) < 1 / 3)
