"""Turns video into a table of features, and caches it."""

import dataclasses
import functools
import itertools
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from wetas_jax.base.cache import cached_arrays
from wetas_jax.base.digests import digest_of
from wetas_jax.base.errors import InputError
from wetas_jax.data import limits
from wetas_jax.data.columns.table import Table
from wetas_jax.data.formats.discovery import File
from wetas_jax.data.media import descriptors, motion, video
from wetas_jax.data.media.choices import RESNETS
from wetas_jax.data.media.pretrained import Pretrained
from wetas_jax.data.media.weights import read_weights
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Dataset
from wetas_jax.data.source import Source

_LOG = logging.getLogger(__name__)
_BATCH = 8
_QUIET_SECONDS = 20  # The time between two lines of progress in the log.
FrameT = TypeVar("FrameT")


class MotionFeatures:
    """A `data.own.Extractor` for `flow` or `motion`. See `motion.describe` for its other arguments."""

    def __init__(self, kind: str = "motion", interval: float = motion.STEP, *, timed: bool = True) -> None:
        self._kind, self._interval, self._timed = kind, interval, timed

    def __call__(self, name: str, clip: Sequence[File]) -> Table:
        observer = descriptors.OBSERVERS[self._kind]

        def _extract() -> dict[str, np.ndarray]:
            frames = _counted(name, video.decoded(clip), len(observer.columns))
            values, times = motion.describe(frames, observer, self._interval, timed=self._timed)
            return {"values": values, "times": times}

        clock = "timed" if self._timed and video.is_file(clip) else f"{self._interval:.4g}"
        return _cached(f"{self._kind}-{clock}", clip, observer.columns, _extract)


class ResNetFeatures:
    """A `data.own.Extractor` that pools a ResNet's last feature maps."""

    def __init__(self, weights: Pretrained) -> None:
        self._weights, self._columns = weights, descriptors.columns(weights.name)

    def __call__(self, name: str, clip: Sequence[File]) -> Table:
        kind = f"{self._weights.name}-{self._weights.digest[:16]}"
        return _cached(kind, clip, self._columns, lambda: self._extract(name, clip))

    @functools.cached_property
    def _network(self) -> Callable[[np.ndarray], Any]:
        from wetas_jax.data.media.resnet import extractor  # It starts JAX, which no other reader needs.

        return extractor(read_weights(self._weights.path), self._weights.name)

    def _extract(self, name: str, clip: Sequence[File]) -> dict[str, np.ndarray]:
        stream, features, times = _counted(name, video.frames(clip), len(self._columns)), [], list[float]()
        while batch := list(itertools.islice(stream, _BATCH)):
            frames = np.stack([frame for frame, _ in batch] + [batch[-1][0]] * (_BATCH - len(batch)))
            features.append(np.asarray(self._network(frames))[: len(batch)])
            times += [time for _, time in batch]
        return {"values": np.concatenate(features), "times": np.array(times)}


class Features:
    """A `data.own.Extractor` for one choice of --video_features. It puts the channels of its parts side by side.

    `weights` is the user's file, and `trained` is a saved model's `reading`.
    """

    def __init__(self, choice: str, weights: str | None = None, trained: Reading | None = None) -> None:
        names = descriptors.parts(choice)
        if weights and not RESNETS.keys() & names:
            raise InputError(
                f"This model was trained on {choice} features, and takes no --resnet_weights."
                if trained
                else f"--video_features={choice} takes no --resnet_weights. Leave out one of the two."
            )
        interval, timed = (trained.interval, bool(trained.interval)) if trained else (None, True)
        self.choice = choice
        self._weights = Pretrained(names[-1], weights, trained) if names[-1] in RESNETS else None
        motions = [MotionFeatures(name, interval or motion.STEP, timed=timed) for name in names if name not in RESNETS]
        resnets = [ResNetFeatures(self._weights)] if self._weights else []
        self._parts: list[MotionFeatures | ResNetFeatures] = [*motions, *resnets]

    def recorded(self, reading: Reading) -> Reading:
        """Returns the reading with all that `for_model` needs to give the same features."""
        reading = dataclasses.replace(reading, video_features=self.choice)
        return self._weights.recorded(reading) if self._weights else reading

    def __call__(self, name: str, clip: Sequence[File]) -> Table:
        first, *others = tables = [part(name, clip) for part in self._parts]
        if not others:
            return first
        values = np.concatenate([table.values for table in tables], axis=1)
        return Table(list(descriptors.columns(self.choice)), values, times=first.times)


def for_training(source: Source) -> Features:
    return Features(descriptors.chosen(source), source.resnet_weights)


def for_model(reading: Reading, channels: int, weights: str | None) -> Features | None:
    """Returns the extractor of the features that a model was trained on, or None if it was trained on tables.

    A model that was trained on arrays of ResNet-34's features gets that network if `weights` is given.
    """
    fits_resnet = weights and channels == len(descriptors.columns("resnet34"))
    choice = reading.video_features or ("resnet34" if fits_resnet else None)
    return Features(choice, weights, reading) if choice else None


def _counted(name: str, frames: Iterable[FrameT], channels: int) -> Iterator[FrameT]:
    """Yields the frames, while it checks their number against the size limit and logs progress."""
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
    stored = cached_arrays(f"features/{kind}-{digest_of(file.path for file in clip)[:24]}", extract)
    return video.as_table(list(columns), stored["values"], stored["times"])


def recorded(dataset: Dataset, extract: Features) -> Dataset:
    """Returns the dataset with a record of the features that describe its frames, if it is a video."""
    is_video = dataset.footage and not dataset.reading.spectra
    return dataclasses.replace(dataset, reading=extract.recorded(dataset.reading)) if is_video else dataset
