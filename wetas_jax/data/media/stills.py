"""Fetches single frames of the videos in a path, as small JPEG files."""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from wetas_jax.data.formats.discovery import File, files_in
from wetas_jax.data.media import video

_PIXELS = 30_000
_QUALITY = 70
# The decoder seeks to a frame that is more than this many seconds ahead, and decodes its way to a nearer one.
_WORTH_SEEKING = 10
_EARLY = 1  # A seek aims this many seconds before the wanted frame.
_TOLERANCE = 1e-4  # A frame's time may be off by this many seconds.


class Moment(NamedTuple):
    row: int  # The frame's number.
    time: float  # The frame's time in seconds, or NaN if it is unknown.


def stills(root: Path, wanted: Mapping[str, set[Moment]]) -> dict[tuple[str, int], bytes]:
    """Returns the JPEG data of each wanted frame, keyed by the clip's name and the frame's number."""
    found = {}
    with files_in(root) as files:
        for name, clip in video.clips(files, root.resolve().name).items():
            scaler = video.Scaler(_PIXELS, grey=False)
            for row, frame in _frames(clip, sorted(wanted[name])) if name in wanted else ():
                video.extra("PIL.Image").fromarray(scaler(frame)).save(file := io.BytesIO(), "JPEG", quality=_QUALITY)
                found[name, row] = file.getvalue()
    return found


def _frames(clip: Sequence[File], moments: Sequence[Moment]) -> Iterator[tuple[int, Any]]:
    """Yields the number and the picture of each wanted frame. Those that seeking misses are decoded from the start."""
    if not video.is_file(clip):
        yield from ((row, video.picture(clip[row])) for row, _ in moments if row < len(clip))
        return
    left = {row for row, _ in moments}
    for row, frame in _by_seeking(clip[0], moments):
        left.discard(row)
        yield row, frame
    for row, frame in zip(range(max(left, default=-1) + 1), video.decoded(clip), strict=False):
        if row in left:
            yield row, frame


def _by_seeking(file: File, moments: Sequence[Moment]) -> Iterator[tuple[int, Any]]:
    """Yields the wanted frames by seeking. It stops early if frames have no times, or if a seek is unreliable."""
    with video.opened(file) as container:
        frame = next(frames := container.decode(video=0), None)
        for row, time in moments:
            if frame is None or math.isnan(ahead := time - video.time_of(frame)):
                return
            if ahead > _WORTH_SEEKING:
                try:
                    container.seek(int((time - _EARLY) / frame.time_base), stream=container.streams.video[0])
                    frame = next(frames := container.decode(video=0), None)
                except video.extra("av").FFmpegError:
                    return
                if frame is None or not (frame.key_frame and video.time_of(frame) <= time):
                    return
            while frame is not None and video.time_of(frame) < time - _TOLERANCE:
                frame = next(frames, None)
            if frame is not None:
                yield row, frame
