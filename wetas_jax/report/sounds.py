"""The spectrogram and the sound that the report gives for recordings."""

import base64
import bisect
import collections
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wetas_jax.base.errors import InputError
from wetas_jax.data.media.excerpts import SampleSpan, excerpts
from wetas_jax.data.media.mel import Bands
from wetas_jax.data.media.spectra import band_names
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Series
from wetas_jax.data.source import Dialect

_LOG = logging.getLogger(__name__)
_SECONDS = 1000  # All excerpts together last at most this long.
_LONGEST = 30.0  # One excerpt lasts at most this many seconds.
_MARGIN = 0.2  # Seconds before and after a segment.
_LEAST_RATE = 200  # A recording with fewer samples in a second holds nothing audible.
_MOST_SPECTROGRAMS = 4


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
        series = by_offset[offset := offsets[bisect.bisect(offsets, segment["start"]) - 1]]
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
