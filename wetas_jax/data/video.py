"""Decodes a video file or a folder of frames, one frame at a time."""

import importlib
from collections.abc import Iterator, Sequence
from types import ModuleType

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wetas_jax.base.errors import InputError
from wetas_jax.data.files.discovery import File
from wetas_jax.data.files.tables import Table

VIDEO_SUFFIXES = (".mp4", ".avi", ".mkv", ".mov", ".mpg", ".mpeg", ".webm", ".m4v", ".wmv")
FRAME_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp")
SIZE = 224


def extra(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"Video needs {module}. In the checkout, run: pip install '.[video]'") from None


def clips(files: Sequence[File], root_name: str) -> dict[str, list[File]]:
    """Each video by name: one file, or the frames of one folder."""
    found = {file.series_name: [file] for file in files if file.suffix in VIDEO_SUFFIXES}
    for file in () if found else files:
        if file.suffix in FRAME_SUFFIXES:
            found.setdefault(file.name.rpartition("/")[0] or root_name, []).append(file)
    return found


def frames(clip: Sequence[File]) -> Iterator[tuple[np.ndarray, float]]:
    """RGB frames [SIZE, SIZE, 3] with their times in seconds, NaN if unknown.

    The whole frame is resized, not cropped, since events at its edges matter.
    """
    image = extra("PIL.Image")
    for picture, time in _decode(clip[0]) if clip[0].suffix in VIDEO_SUFFIXES else map(_picture, clip):
        yield np.asarray(picture.resize((SIZE, SIZE), image.Resampling.BILINEAR)), time


def as_table(columns: list[str], values: np.ndarray, times: ArrayLike) -> Table:
    """Frames stay in the order they were decoded, so times are kept only if they agree with it."""
    index = pd.Index(np.asarray(times, np.float64))
    return Table(columns, values, times=index if not index.hasnans and index.is_monotonic_increasing else None)


def _picture(file: File) -> tuple:
    with file.open() as stream:
        return extra("PIL.Image").open(stream).convert("RGB"), np.nan


def _decode(file: File) -> Iterator[tuple]:
    av = extra("av")
    try:
        # A playlist in a video's clothing must not make FFmpeg open other files or addresses.
        with (
            file.open() as stream,
            av.open(stream, "r", container_options={"protocol_whitelist": "none"}) as container,
        ):
            for frame in container.decode(video=0):
                yield frame.to_image(), np.nan if frame.time is None else frame.time
    except (av.FFmpegError, IndexError) as error:
        raise InputError(f"Cannot decode {file.name} as video: {error}.") from error
