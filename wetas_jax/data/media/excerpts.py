"""Cuts short stretches out of recordings, and encodes them as MP3 for the report."""

import fractions
import io
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wetas_jax.base.extras import optional
from wetas_jax.data.cells.names import find_name
from wetas_jax.data.formats.discovery import files_in
from wetas_jax.data.formats.frames import Frames
from wetas_jax.data.formats.registry import open_frames
from wetas_jax.data.source import Dialect

_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)  # MP3 supports only these sampling rates.
_COMPRESSION = 0.75  # This gives about 6 kB a second.


class SampleSpan(NamedTuple):
    """The samples [start, stop) of one channel of a recording with `rate` samples a second."""

    start: int
    stop: int
    rate: float
    channel: str


def excerpts(
    root: Path, wanted: Mapping[str, set[SampleSpan]], dialect: Dialect
) -> dict[tuple[str, SampleSpan], bytes]:
    """Returns the MP3 data of each excerpt, keyed by its series' name and the excerpt.

    Each file is read once, as far as its last excerpt.
    """
    soundfile, found = optional("soundfile", "signals", "Playing a segment"), {}
    with files_in(root) as files:
        # If a list of labels has the same name as its recording, the larger file is taken as the recording.
        named = {
            name: file for file in sorted(files, key=lambda file: file.size) for name in (file.series_name, file.name)
        }
        for name in wanted.keys() & named.keys():
            for excerpt, wave in _waves(open_frames(named[name], dialect), sorted(wanted[name])):
                found[name, excerpt] = _encoded(soundfile, wave, excerpt.rate)
    return found


def _waves(frames: Frames, wanted: Sequence[SampleSpan]) -> Iterator[tuple[SampleSpan, np.ndarray]]:
    # If the file has no column of the channel's name, a table with a header gives its last column, and any other file
    # the mean of all its channels.
    columns = {
        name: [found]
        if (found := find_name(name, frames.columns))
        else frames.columns[-1 if frames.has_header else 0 :]
        for name in {one.channel for one in wanted}
    }
    pieces, first = {one: list[np.ndarray]() for one in wanted}, 0
    for chunk in frames.chunks(set(), [name for names in columns.values() for name in names]):
        waves = {
            channel: np.mean([frames.numbers.read_channel(chunk[name])[0] for name in names], axis=0)
            for channel, names in columns.items()
        }
        for one in [one for one in pieces if one.start < first + len(chunk)]:
            pieces[one].append(waves[one.channel][max(one.start - first, 0) : one.stop - first].astype(np.float32))
            if one.stop <= first + len(chunk):
                yield one, np.concatenate(pieces.pop(one))
        if not pieces:
            return
        first += len(chunk)
    yield from ((one, np.concatenate(own)) for one, own in pieces.items() if own)


def _encoded(soundfile: Any, wave: np.ndarray, rate: float) -> bytes:
    """Returns a wave as MP3. Every excerpt is made equally loud, since a sensor's unit says nothing of loudness."""
    wave = np.nan_to_num(wave, posinf=0, neginf=0).astype(np.float64)
    wave -= wave.mean()
    if (target := next((one for one in _RATES if one >= round(rate)), _RATES[-1])) != round(rate):
        import scipy.signal  # It is slow to import, and most sound has one of the usual rates.

        ratio = fractions.Fraction(target / rate).limit_denominator(200)
        wave = scipy.signal.resample_poly(wave, max(ratio.numerator, 1), ratio.denominator)
    wave *= 0.8 / (np.abs(wave).max() or 1)
    soundfile.write(
        file := io.BytesIO(), wave, target, format="MP3", compression_level=_COMPRESSION, bitrate_mode="CONSTANT"
    )
    return file.getvalue()
