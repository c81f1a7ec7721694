"""Reads WAV, FLAC and other sound files in blocks, with libsndfile."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from wetas_jax.base.extras import optional
from wetas_jax.data import limits
from wetas_jax.data.formats import samples
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.formats.frames import Heading, Typed, array_frame
from wetas_jax.data.source import Dialect

SUFFIXES = (".wav", ".flac", ".aif", ".aiff", ".ogg")
# A program that writes to a pipe cannot go back to fill in the length, and leaves one of these numbers in its place.
_OPEN_LENGTHS = {0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x80000000}


def open_sound(file: File, dialect: Dialect) -> Typed:
    soundfile = optional("soundfile", "signals", file.name)

    def _read() -> Iterator[pd.DataFrame]:
        with samples.parsed(file, "sound") as path, soundfile.SoundFile(bytes(path)) as sound:
            for start in range(0, rows, step := samples.block_rows(sound.channels)):
                if len(block := sound.read(step, "float32", always_2d=True)) < min(step, rows - start):
                    raise ValueError(f"it breaks off after {start + len(block):,} of its {rows:,} samples")
                yield array_frame(file.name, block)

    with samples.parsed(file, "sound") as path, soundfile.SoundFile(bytes(path)) as sound:
        rows, rate = sound.frames, sound.samplerate
        if rows >= 2**62:
            raise ValueError("it does not say how long it is")
        limits.check_size(file.name, rows, sound.channels)
        _require_whole(sound)
    heading = Heading(step=1 / rate, sound_rate=samples.SOUND_RATE)
    return Typed(file.name, rows, _read, dialect, has_header=False, heading=heading)


def _require_whole(sound: Any) -> None:
    """Raises an error if a sound file was cut short.

    libsndfile reads such a WAV file without complaint, and only notes the fault in its log.
    """
    cut = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", sound.extra_info)
    if cut and int(cut[1]) > int(cut[2]) + 1 and int(cut[1]) not in _OPEN_LENGTHS:
        raise ValueError(f"it breaks off after {int(cut[2]):,} of its {int(cut[1]):,} bytes of samples")
    try:
        whole = not sound.frames or (sound.seek(sound.frames - 1) >= 0 and len(sound.read(1)) == 1)
    except RuntimeError:
        whole = False
    if not whole:
        raise ValueError(f"it breaks off before the last of its {sound.frames:,} samples")
