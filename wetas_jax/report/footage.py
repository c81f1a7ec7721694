"""What the report shows of the footage behind each segment: frames of video, or a spectrogram and its sound."""

import base64
import bisect
import collections
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.media.excerpts import SampleSpan, excerpts
from wetas_jax.data.media.mel import Bands
from wetas_jax.data.media.spectra import band_names
from wetas_jax.data.media.stills import Moment, stills
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_MOST_FRAMES = 900
_SECONDS = 1000  # All excerpts together last at most this long.
_LONGEST = 30.0  # One excerpt lasts at most this many seconds.
_MARGIN = 0.2  # Seconds before and after a segment.
_LEAST_RATE = 200  # A recording with fewer samples in a second holds nothing audible.
_MOST_SPECTROGRAMS = 4


def frames(footage: Path, by_offset: Mapping[int, Series], segments: Sequence[dict[str, Any]]) -> list[list[list]]:
    """Returns the frames of each of the first segments, as pairs of a position and a JPEG in base 64."""
    offsets, segments = sorted(by_offset), segments[:_MOST_FRAMES]
    wanted, chosen = collections.defaultdict(set), list[list[tuple[int, str, int]]]()
    for segment in segments:
        chosen.append([])
        name = by_offset[_offset(offsets, segment["start"])].name
        for position in _positions(segment["start"], segment["stop"], _MOST_FRAMES // len(segments)):
            offset = _offset(offsets, max(position, 0))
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


def spectrograms(reading: Reading, columns: Sequence[str], driving: Sequence[int]) -> list[dict[str, Any]]:
    """Returns the sensors that drive the most segments, each with its columns and their frequencies from the lowest."""
    if not reading.spectra:
        return []
    bands, counts = Bands(**reading.spectra.bands), collections.Counter(driving)
    places = {name: place for place, name in enumerate(columns)}
    found = [
        {
            "name": name,
            "channels": [places[one] for one in band_names(name, bands)],
            "hertz": bands.edges[1:-1].tolist(),
        }
        for name in reading.spectra.channels
    ]
    return sorted(found, key=lambda one: -sum(counts[place] for place in one["channels"]))[:_MOST_SPECTROGRAMS]


def sounds(
    footage: Path,
    reading: Reading,
    by_offset: Mapping[int, Series],
    segments: Sequence[dict[str, Any]],
    sensors: Sequence[str],
) -> list[str | None]:
    """Returns an MP3 in base 64 for each segment, of its sensor in `sensors`. Long ones are cut so that all fit."""
    assert reading.spectra is not None
    offsets, step = sorted(by_offset), reading.spectra.bands["step"]
    spans = []
    for segment in segments:
        series = by_offset[offset := _offset(offsets, segment["start"])]
        rate = _rate(series, reading.interval or step)
        spans.append((series.name, *series.input_rows(segment["start"] - offset, segment["stop"] - offset), rate))
    lengths = np.array([(stop - start) / rate for _, start, stop, rate in spans])
    margin = min(_MARGIN, _SECONDS / max(len(spans), 1) / 6)
    longest = next(
        cut for cut in _LONGEST / 1.2 ** np.arange(60) if (lengths.clip(max=cut) + 2 * margin).sum() <= _SECONDS
    )
    wanted, chosen = collections.defaultdict[str, set[SampleSpan]](set), []
    for (name, start, stop, rate), sensor in zip(spans, sensors, strict=True):
        first, last = start - margin * rate, min(stop, start + longest * rate) + margin * rate
        chosen.append((name, excerpt := SampleSpan(max(int(first), 0), int(last) + 1, rate, sensor)))
        wanted[name] |= {excerpt} if rate >= _LEAST_RATE else set()
    try:
        found = excerpts(footage, dict(wanted), Dialect(**reading.dialect, sheet=reading.spectra.sheet))
    except (InputError, OSError) as error:  # The recordings may have moved while the model trained.
        _LOG.warning("The report has no sound. %s", error)
        return []
    return [base64.b64encode(found[key]).decode() if key in found else None for key in chosen]


def _rate(series: Series, interval: float) -> float:
    """Returns the sampling rate, from the number of samples that a frame of `interval` seconds covers."""
    sizes = np.subtract(*series.row_spans()[::-1])
    return float(np.mean(sizes[1:-1] if len(sizes) > 2 else sizes.max())) / interval


def _offset(offsets: Sequence[int], position: int) -> int:
    """Returns the offset of the series that holds a position."""
    return offsets[bisect.bisect(offsets, position) - 1]
