"""Norms, which hold the scale and the normal ranges of all training data or of one series."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from wetas_jax.data.series import Series
from wetas_jax.data.splits import scaling
from wetas_jax.data.splits.scaling import Scale, Scaler
from wetas_jax.data.splits.windows import LARGEST, Windows
from wetas_jax.stored.ensemble.bank import HALO, Bank

_REACH = 0.998  # The quantile at which the normal range ends. Noise exceeds it about once in a window.
# Each range is widened by this share of the usual deviation, so that a flat series is not infinitely sensitive.
_FLOOR = 0.3
_LEAST_RANGE = 1e-3  # Values are divided by their range, so it must not be 0.
# A new series gets its norm from its opening, since recordings usually begin well. The opening is this share of it.
_OPENING = 0.4
_SAMPLE_VALUES = 1_500_000  # Ranges are measured on at most about this many values.
_SAMPLE_WINDOWS = 200  # They are also measured on at most this many windows.


class Range(NamedTuple):
    """The median of a quantity, and how far it reaches from there. Each is [kinds, channels]."""

    median: Any
    above: Any
    below: Any


class Quantities(NamedTuple):
    """One entry for each quantity that has a normal range, in the units of its own series."""

    points: Any  # Two kinds: the value, and the size of the last change.
    levels: Any
    roots: Any  # The square roots of the amplitudes, which are about as likely to fall as to rise.


class Norm(NamedTuple):
    scale: Scale
    ranges: Quantities


@dataclasses.dataclass(frozen=True, eq=False)
class Norms(Scaler):
    """The norms of the training data, and the rule that gives a series its norm.

    Under the kind "train", all series share one norm. Under "series", each training series has its own. Under "part",
    names are ignored, and every series is measured against its own opening.
    """

    window: int
    alike: bool  # Whether the training series share their baselines, so that a new one can borrow the nearest's norm.
    calm_share: float  # The share of an opening's windows, the quietest, that stand in for normal ones.
    pooled_ranges: Quantities
    floors: Quantities  # The usual deviations, [kinds, channels].
    ranges_by_name: dict[str, Quantities]

    def scale(self, series: Series, window: int) -> Scale:
        return self.norm(series).scale

    def norm(self, series: Series) -> Norm:
        name = self.stand_in(series, self.window) or (self.alike and self.by_name and self.nearest(series))
        if name:
            return Norm(self.by_name[name], self.ranges_by_name[name])
        if self.kind == "train" or len(series) < 2 * self.window:
            return Norm(self.pooled, self.pooled_ranges)
        opening = Windows([series.cut(0, _opening(series, self.window))], self.window)
        calm = self.calm(opening, self.calm_share)
        scale = scaling.robust(opening, calm, self.usual)
        ranges = _widened(_ranges(opening, calm, scale), self.floors)
        # Quiet windows understate a range, so each range is at least the median of the training series'.
        if self.ranges_by_name:
            usual = (np.median(one, axis=0) for one in zip(*self.ranges_by_name.values(), strict=True))
            ranges = Quantities(
                *(Range(own.median, *np.maximum(own[1:], one[1:])) for own, one in zip(ranges, usual, strict=True))
            )
        return Norm(scale, ranges)

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header, arrays = super().stored()
        for index, name in enumerate(Quantities._fields):
            arrays[f"{name}/floors"] = self.floors[index]
            arrays[f"{name}/ranges"] = np.array(
                [one[index] for one in (self.pooled_ranges, *self.ranges_by_name.values())]
            )
        return header | {"alike": self.alike, "calm_share": self.calm_share}, arrays

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        plain = Scaler.restored(header, arrays)
        stacked = zip(*(arrays[f"{name}/ranges"] for name in Quantities._fields), strict=True)
        pooled, *own = (Quantities(*(Range(*rows) for rows in one)) for one in stacked)
        return cls(
            **vars(plain),
            window=header["window"],
            alike=header["alike"],
            calm_share=header["calm_share"],
            pooled_ranges=pooled,
            floors=Quantities(*(arrays[f"{name}/floors"] for name in Quantities._fields)),
            ranges_by_name=dict(zip(plain.by_name, own, strict=True)),
        )


def stretch(windows: Windows, index: int, scale: Scale, before: int, length: int) -> np.ndarray:
    """Returns `length` scaled points that begin `before` points ahead of a window. A series' ends are mirrored."""
    values, first = windows.series[windows.owner[index]].values, windows.start[index] - before
    if first >= 0 and first + length <= len(values):
        part = values[first : first + length]
    else:
        turn = np.arange(first, first + length) % (2 * len(values))
        part = values[np.minimum(turn, 2 * len(values) - 1 - turn)]
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = (part - scale.centre) / scale.spread
    scaled[np.isnan(scaled)] = LARGEST
    return scaled.clip(-LARGEST, LARGEST, out=scaled)


def _opening(series: Series, window: int) -> int:
    return max(2, round(_OPENING * len(series) / window)) * window


def _ranges(windows: Windows, indices: np.ndarray, scale: Scale) -> Quantities:
    """Returns the range of each quantity in a sample of these windows."""
    bank, window = Bank.for_window(windows.window), windows.window
    most = np.clip(_SAMPLE_VALUES // (window * len(scale.centre)), 8, _SAMPLE_WINDOWS)
    samples = []
    for index in indices[:: -(-len(indices) // most)]:
        x = stretch(windows, index, scale, bank.margin, bank.steps * bank.stride + 2 * bank.margin)
        count = len(windows.values(index))
        values, steps = x[bank.margin : bank.margin + count], slice(HALO, HALO - (-count // bank.stride))
        levels, amplitudes = bank.describe(x)
        changes = np.abs(np.diff(values, axis=0, prepend=values[:1]))
        samples.append((np.stack([values, changes], axis=1), levels[steps], np.sqrt(amplitudes[steps])))
    return Quantities(*(_range(np.concatenate(parts)) for parts in zip(*samples, strict=True)))


def _range(samples: np.ndarray) -> Range:
    ordered = np.sort(np.moveaxis(samples, 0, -1).copy())  # Several times faster than `np.quantile`.
    low, median, high = (ordered[..., round(q * (len(samples) - 1))] for q in (1 - _REACH, 0.5, _REACH))
    return Range(median, high - median, median - low)


def _widened(ranges: Quantities, floors: Quantities) -> Quantities:
    margins = [(_FLOOR * floor + _LEAST_RANGE).astype(np.float32) for floor in floors]
    return Quantities(*(Range(r.median, r.above + m, r.below + m) for r, m in zip(ranges, margins, strict=True)))
