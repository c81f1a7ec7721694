"""Turns video into a table of features, and caches it."""

import functools
import hashlib
import itertools
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from wetas_jax.base.cache import cached_arrays
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.data import download, limits, motion, video
from wetas_jax.data.files.discovery import File
from wetas_jax.data.files.tables import Table
from wetas_jax.data.files.weights import read_weights
from wetas_jax.data.series import numbered_columns
from wetas_jax.data.source import Source
from wetas_jax.runs.resnet import extractor

_LOG = logging.getLogger(__name__)
RESNET = download.Remote(
    "resnet34-b627a593.pth", "https://download.pytorch.org/models/resnet34-b627a593.pth", "b627a593"
)
_BATCH = 8
_QUIET_SECONDS = 20
FrameT = TypeVar("FrameT")


class MotionFeatures:
    """A `data.own.Extractor`. See `motion.describe` for its arguments."""

    def __init__(self, interval: float = motion.STEP, *, timed: bool = True) -> None:
        self._interval, self._timed = interval, timed

    @property
    def reading(self) -> dict[str, Any]:
        return {"video_features": "motion"}

    def __call__(self, name: str, clip: Sequence[File]) -> Table:
        def _extract() -> dict[str, np.ndarray]:
            frames = _counted(name, video.decoded(clip), len(motion.COLUMNS))
            values, times = motion.describe(frames, self._interval, timed=self._timed)
            return {"values": values, "times": times}

        clock = "timed" if self._timed and video.is_file(clip) else f"{self._interval:.4g}"
        return _cached(f"motion-{clock}", clip, motion.COLUMNS, _extract)


class ResNetFeatures:
    """A `data.own.Extractor`. The weights are opened, or downloaded, only when there is video to read."""

    def __init__(self, weights: str | None, expected_digest: str | None = None) -> None:
        self._weights, self._expected = weights, expected_digest

    @property
    def reading(self) -> dict[str, Any]:
        given = self._weights and str(self._path.resolve())
        return {"video_features": "resnet34", "resnet_weights": given, "resnet_digest": self._digest}

    def __call__(self, name: str, clip: Sequence[File]) -> Table:
        return _cached(
            self._digest[:16], clip, numbered_columns(video.RESNET_FEATURES), lambda: self._extract(name, clip)
        )

    @functools.cached_property
    def _path(self) -> Path:
        if not self._weights:
            return download.single(RESNET, "Fetch it by other means and pass --resnet_weights=FILE.")
        if not (path := existing(self._weights)).is_file():
            raise InputError(f"--resnet_weights must be a file, and {self._weights} is not.")
        return path

    @functools.cached_property
    def _digest(self) -> str:
        if self._expected not in (None, digest := _digest([self._path])):
            raise InputError(f"{self._path} is not the --resnet_weights file that this model was trained with.")
        return digest

    @functools.cached_property
    def _network(self) -> Callable[[np.ndarray], Any]:
        return extractor(read_weights(self._path))

    def _extract(self, name: str, clip: Sequence[File]) -> dict[str, np.ndarray]:
        stream, features, times = _counted(name, video.frames(clip), video.RESNET_FEATURES), [], list[float]()
        while batch := list(itertools.islice(stream, _BATCH)):
            frames = np.stack([frame for frame, _ in batch] + [batch[-1][0]] * (_BATCH - len(batch)))
            features.append(np.asarray(self._network(frames))[: len(batch)])
            times += [time for _, time in batch]
        return {"values": np.concatenate(features), "times": np.array(times)}


def for_training(source: Source) -> MotionFeatures | ResNetFeatures:
    if source.video_features == "motion" and source.resnet_weights:
        raise InputError("--video_features=motion takes no --resnet_weights. Leave out one of the two.")
    return MotionFeatures() if source.frame_features == "motion" else ResNetFeatures(source.resnet_weights)


def _counted(name: str, frames: Iterable[FrameT], channels: int) -> Iterator[FrameT]:
    count, last = 0, time.monotonic()
    for count, frame in enumerate(frames, 1):
        limits.check_size(name, count, channels)
        if time.monotonic() - last > _QUIET_SECONDS:
            _LOG.info("%s: extracting features, frame %d", name, count)
            last = time.monotonic()
        yield frame
    if not count:
        raise InputError(f"{name} has no frames.")


def _cached(kind: str, clip: Sequence[File], columns: Sequence[str], extract: Callable[[], dict]) -> Table:
    stored = cached_arrays(f"features/{kind}-{_digest([file.path for file in clip])[:24]}", extract)
    return video.as_table(list(columns), stored["values"], stored["times"])


def _digest(paths: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
