"""The frames of a video that the report shows with each segment."""

import base64
import bisect
import collections
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from wetas_jax.base.errors import InputError
from wetas_jax.data.media.stills import Moment, stills
from wetas_jax.data.series import Series

_LOG = logging.getLogger(__name__)
_MOST_FRAMES = 900


def frames(footage: Path, by_offset: Mapping[int, Series], segments: Sequence[dict[str, Any]]) -> list[list[list]]:
    """Returns the frames of each of the first segments, as pairs of a position and a JPEG in base 64."""
    offsets, segments = sorted(by_offset), segments[:_MOST_FRAMES]
    wanted, chosen = collections.defaultdict(set), list[list[tuple[int, str, int]]]()
    for segment in segments:
        chosen.append([])
        name = by_offset[offsets[bisect.bisect(offsets, segment["start"]) - 1]].name
        for position in _positions(segment["start"], segment["stop"], _MOST_FRAMES // len(segments)):
            offset = offsets[bisect.bisect(offsets, max(position, 0)) - 1]
            series, point = by_offset[offset], position - offset
            if series.name == name and 0 <= point < len(series):
                time = math.nan if series.times is None else float(series.times[point])
                wanted[series.name].add(moment := Moment(series.input_rows(point, point + 1)[0], time))
                chosen[-1].append((position, series.name, moment.row))
    try:
        found = stills(footage, dict(wanted))
    except InputError as error:  # The video may have moved while the model trained.
        _LOG.warning("The report has no frames. %s", error)
        return []
    return [
        [[position, base64.b64encode(found[name, row]).decode()] for position, name, row in own if (name, row) in found]
        for own in chosen
    ]


def _positions(start: int, stop: int, room: int) -> list[int]:
    """Returns the positions of at most `room` frames for a segment.

    The middle comes first, then both ends, and then a frame beyond each end, which shows whether that end is right.
    """
    beyond = max(1, (stop - start) // 4)
    ranked = [(start + stop) // 2, start, stop - 1, start - beyond, stop - 1 + beyond]
    return sorted(set(ranked[: room - 1 + room % 2]))
