"""Lays out the chart of incidents caught against false alarms. The page draws it as SVG."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from wetas_jax.report import wording
from wetas_jax.training.settings import AS_TRAINED

_LEFT = 46
_RIGHT = 350
_TOP = 34
_BOTTOM = 206
_LETTER = 7  # The width of a label's letter, in the chart's units.
_LINE = 13  # The height of a label.
_SAME_PLACE = 7  # Points that are closer than this share one label.
_Box = tuple[float, float, float, float]  # Left, top, right and bottom.


class Mark(NamedTuple):
    x: float
    y: float
    label: str  # The sensitivities whose figures lie at this point.
    is_default: bool
    label_at: tuple[float, float]  # The middle of the label. A thin line leads there from the point.


def chart(points: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """Returns the layout of the trade-off's `points` in metrics.json, or None if they count no incident."""
    key, unit = wording.rate_of(points[0])
    if not (incidents := points[0]["incidents"]) or points[0][key] is None:
        return None
    ticks = _ticks(max(point[key] for point in points))

    def _x(rate: float) -> float:
        return round(_LEFT + 8 + (_RIGHT - _LEFT - 8) * rate / ticks[-1], 1)

    def _y(share: float) -> float:
        return round(_BOTTOM - (_BOTTOM - _TOP) * share, 1)

    places = [(_x(point[key]), _y(point["incidents_caught"] / incidents)) for point in points]
    return {
        "frame": {"left": _LEFT, "right": _RIGHT, "top": _TOP, "bottom": _BOTTOM},
        "unit": unit,
        "x_ticks": [(_x(tick), f"{tick:g}") for tick in ticks],
        "y_ticks": [(_y(quarter / 4), f"{25 * quarter}%") for quarter in range(5)],
        "line": places,
        "marks": _marks(places, [point["sensitivity"] for point in points]),
    }


def _ticks(highest: float) -> list[float]:
    """Returns up to six round values, from 0 to `highest` or just beyond."""
    power = 10 ** math.floor(math.log10((highest := highest or 1) / 5))
    step = next(factor * power for factor in (1, 2, 5, 10) if 5 * factor * power >= highest)
    return [index * step for index in range(math.ceil(highest / step) + 1)]


def _marks(places: Sequence[tuple[float, float]], sensitivities: Sequence[float]) -> list[Mark]:
    """Merges neighbouring points that coincide into one mark, and puts each label in the nearest free spot."""
    groups: list[tuple[tuple[float, float], list[float]]] = []
    for place, sensitivity in zip(places, sensitivities, strict=True):
        if not groups or math.dist(place, groups[-1][0]) >= _SAME_PLACE:
            groups.append((place, []))
        groups[-1][1].append(sensitivity)
    taken: list[_Box] = [(x - 4, y - 4, x + 4, y + 4) for (x, y), _ in groups]
    marks = []
    for (x, y), values in groups:
        label = f"{values[0]:g}" + f" to {values[-1]:g}" * (len(values) > 1)
        half = _LETTER * len(label) / 2
        boxes = [(a - half, b - _LINE / 2, a + half, b + _LINE / 2) for a, b in _spots(x, y, half + 7)]
        taken.append(box := next((one for one in boxes if _is_free(one, taken)), boxes[0]))
        middle = round(box[0] + half, 1), round(box[1] + _LINE / 2, 1)
        marks.append(Mark(x=x, y=y, label=label, is_default=AS_TRAINED in values, label_at=middle))
    return marks


def _spots(x: float, y: float, beside: float) -> list[tuple[float, float]]:
    """Returns places for a label's middle, the best first. The line rises, so the lower right is usually empty."""
    rows = (0.8, -1, 0, 2, -2, 3, -3, 4, -4, 5, -5, 6, -6)
    return [(x + across, y + row * _LINE) for row, across in itertools.product(rows, (beside, 0, -beside))]


def _is_free(box: _Box, taken: Sequence[_Box]) -> bool:
    left, top, right, bottom = box
    inside = left >= _LEFT and right <= _RIGHT + 3 * _LETTER and top >= _TOP - 20 and bottom <= _BOTTOM + 2
    return inside and not any(left < one[2] and one[0] < right and top < one[3] and one[1] < bottom for one in taken)
