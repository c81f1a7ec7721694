"""What the networks see: each channel against its series' own norm, and against the norm of all series."""

from typing import NamedTuple, Self

import numpy as np

from wetas_jax.data.splits.windows import LARGEST
from wetas_jax.methods.fast import kernel
from wetas_jax.methods.fast.norms import FINEST, MEASURES, TIMELESS, Baselines, Norm, measures, unit
from wetas_jax.methods.fast.steps import BANDS, Description, Grid

# The number of signed views of each channel. They give its level and amplitudes, within a normal range or not.
SIGNED = 4 + 2 * BANDS
# The number of excesses of each channel. They say how far a measure is above or below its own or the shared range.
EXCESSES = 2 * (MEASURES + len(TIMELESS))
# The first excesses are those of single values, which do not spread an event in time.
_FIRST = [0, 1, 2, MEASURES, MEASURES + 1, MEASURES + 2, 2 * MEASURES, 2 * MEASURES + len(TIMELESS)]
_ORDER = [*_FIRST, *(kind for kind in range(EXCESSES) if kind not in _FIRST)]
POINTWISE = len(_FIRST)
OWN = np.flatnonzero(np.array(_ORDER) < 2 * MEASURES)  # The places of the excesses over the series' own ranges.
# For each band, the places of its excesses above and below the series' own range.
OWN_BANDS = [[_ORDER.index(side + MEASURES - BANDS + band) for side in (0, MEASURES)] for band in range(BANDS)]
_LEAST_DEVIATION = 0.2  # It is added to a view's deviation, so that standardising does not blow up a flat one.


class Shared(NamedTuple):
    """What is normal across all series."""

    norm: Norm
    # [channels]: the median of the series' standard deviations. One series in other units does not move it.
    typical: np.ndarray
    moments: np.ndarray  # [2, 1 + BANDS, channels]: the mean and the deviation of the signed views under this norm.

    @classmethod
    def fit(cls, seen: Description, norm: Norm, typical: np.ndarray) -> Self:
        signed = _in_shared_units(seen, norm, typical)
        return cls(norm, typical, np.stack([signed.mean((0, 3)), signed.std((0, 3)) + _LEAST_DEVIATION]))

    def struct(self) -> kernel.Struct:
        return kernel.struct(self.norm.packed(), self.typical, self.moments, *_ORDER)


class Views(NamedTuple):
    signed: np.ndarray  # [windows, SIGNED, channels, steps]: levels and amplitudes, on a logarithmic scale.
    excess: np.ndarray  # [windows, EXCESSES, channels, steps]: how far each measure is above and below its range.


@np.errstate(over="ignore")
def views(seen: Description, baselines: Baselines, own: Norm, shared: Shared, grid: Grid) -> Views:
    lower, middle, upper = measures(seen, own.centre, own.season, baselines, grid)
    (mean, deviation), least = shared.moments[..., None], FINEST * own.scale[:, None]
    signed = [
        (_in_shared_units(seen, shared.norm, shared.typical) - mean) / deviation,
        np.arcsinh(middle[:, :3] / np.stack([own.scale, own.scale, own.noise])[..., None]),
        np.log((seen.bands + least) / (own.bands[..., None] + least)),
    ]
    excess = _excess(lower, upper, own.low, own.high, own.scale)
    lower, upper, centre = lower[:, TIMELESS], upper[:, TIMELESS], shared.norm.centre[:, None]
    lower[:, 0], upper[:, 0] = seen.lowest - centre, seen.highest - centre
    excess += _excess(lower, upper, shared.norm.low[TIMELESS], shared.norm.high[TIMELESS], shared.typical)
    return Views(_bounded(np.concatenate(signed, axis=1)), _bounded(np.concatenate(excess, axis=1)[:, _ORDER]))


@np.errstate(over="ignore")
def _in_shared_units(seen: Description, norm: Norm, typical: np.ndarray) -> np.ndarray:
    level = np.arcsinh((seen.mean - norm.centre[:, None]) / typical[:, None])
    return _bounded(np.concatenate([level[:, None], np.log(seen.bands / typical[:, None] + FINEST / 2)], axis=1))


def _excess(
    lower: np.ndarray, upper: np.ndarray, low: np.ndarray, high: np.ndarray, scale: np.ndarray
) -> list[np.ndarray]:
    """Returns log(1 + distance) for the distance above a range, and for the distance below it, counted in `unit`s."""
    size = unit(low, high, scale)[..., None]
    return [np.log1p(np.maximum(beyond, 0) / size) for beyond in (upper - high[..., None], low[..., None] - lower)]


def _bounded(view: np.ndarray) -> np.ndarray:
    """Clips a view in place, so that a sensor's error code cannot overflow the networks."""
    bound = np.log(np.float32(LARGEST))
    return view.clip(-bound, bound, out=view)
