"""Decodes a video file or a folder of frames, one frame at a time."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wetas_jax.base.errors import InputError
from wetas_jax.base.extras import optional
from wetas_jax.data.columns.table import Table
from wetas_jax.data.formats.discovery import File, by_name

VIDEO_SUFFIXES = (".mp4", ".avi", ".mkv", ".mov", ".mpg", ".mpeg", ".webm", ".m4v", ".wmv")
FRAME_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp")
SIZE = 224
_LEAST_SIDE = 48  # Optical flow needs room for its patches at each scale.


def extra(module: str) -> ModuleType:
    """Imports a module of the `video` extra, or raises an error that says how to install it."""
    return optional(module, "video", "Video")


def clips(files: Sequence[File], root_name: str) -> dict[str, list[File]]:
    """Returns each video by name, as a list of one video file or of the frames in one folder."""
    videos = [file for file in files if file.suffix in VIDEO_SUFFIXES]
    found = {name: [file] for name, file in by_name(videos).items()}
    for file in () if found else files:
        if file.suffix in FRAME_SUFFIXES:
            found.setdefault(file.name.rpartition("/")[0] or root_name, []).append(file)
    return found


def is_file(clip: Sequence[File]) -> bool:
    """Whether a clip is one video file, and not a folder of frames."""
    return clip[0].suffix in VIDEO_SUFFIXES


def frames(clip: Sequence[File]) -> Iterator[tuple[np.ndarray, float]]:
    """Yields RGB frames [SIZE, SIZE, 3] with their times in seconds, which are NaN if unknown.

    The whole frame is resized, not cropped, since events at its edges matter.
    """
    bilinear = extra("PIL.Image").Resampling.BILINEAR
    for frame in decoded(clip):
        image = frame.to_image() if is_file(clip) else frame
        yield np.asarray(image.resize((SIZE, SIZE), bilinear)), time_of(frame)


def decoded(clip: Sequence[File]) -> Iterator[Any]:
    """Yields a video file's frames as PyAV frames, or a folder's frames as PIL images."""
    if is_file(clip):
        with opened(clip[0]) as container:
            yield from container.decode(video=0)
    else:
        yield from map(picture, clip)


def time_of(frame: Any) -> float:
    time = getattr(frame, "time", None)
    return math.nan if time is None else time


def as_table(columns: list[str], values: np.ndarray, times: ArrayLike) -> Table:
    """Returns the features as a table. Frames stay in decoding order, so times that contradict it are dropped."""
    index = pd.Index(np.asarray(times, np.float64))
    return Table(columns, values, times=index if not index.hasnans and index.is_monotonic_increasing else None)


class Scaler:
    """Turns the frames of one clip into upright arrays of one size, with about `pixels` pixels each."""

    def __init__(self, pixels: int, *, grey: bool) -> None:
        self._pixels, self._grey, self._size = pixels, grey, (0, 0)
        self._reformatter, self._turns = extra("av.video.reformatter").VideoReformatter(), 0

    def __call__(self, frame: Any) -> np.ndarray:
        if not any(self._size):
            factor = math.sqrt(self._pixels / (frame.width * frame.height))
            width, height = (max(round(factor * side), _LEAST_SIDE) for side in (frame.width, frame.height))
            self._size, self._turns = (width, height), round(getattr(frame, "rotation", 0) / 90)
        if isinstance(frame, extra("PIL.Image").Image):
            frame = extra("av").VideoFrame.from_image(frame)
        small = self._reformatter.reformat(frame, *self._size, "gray" if self._grey else "rgb24", interpolation="AREA")
        return np.rot90(small.to_ndarray(), self._turns).copy()


def picture(file: File) -> Any:
    """Reads an image file as a PIL image in RGB."""
    module = extra("PIL.Image")
    with file.open() as stream:
        try:
            image = module.open(stream)
            if image.mode == "F":
                raise ValueError("its pixels are floating-point numbers of no known range; save it with 8 or 16 bits")
            if image.mode.startswith("I"):  # Converting 16 bits would clip them.
                image = module.fromarray((np.asarray(image) >> 8).clip(0, 255).astype(np.uint8))
            return image.convert("RGB")
        except module.UnidentifiedImageError:
            raise InputError(f"Cannot read {file.name}: it is not an image.") from None
        except (module.DecompressionBombError, SyntaxError, ValueError) as error:
            raise InputError(f"Cannot read {file.name}: {error}.") from error


@contextlib.contextmanager
def opened(file: File) -> Iterator[Any]:
    """Opens a video file as a PyAV container, and turns FFmpeg's errors into InputError."""
    av = extra("av")
    try:
        # A playlist that is named like a video must not make FFmpeg open other files or addresses.
        with (
            file.open() as stream,
            av.open(stream, "r", container_options={"protocol_whitelist": "none"}) as container,
        ):
            if not container.streams.video:
                raise InputError(f"{file.name} has no picture.")
            container.streams.video[0].codec_context.thread_type = "AUTO"
            yield container
    except av.FFmpegError as error:
        raise InputError(f"Cannot decode {file.name} as video: {error.strerror}.") from error
