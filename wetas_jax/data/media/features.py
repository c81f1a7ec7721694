"""Turns video into a table of features, and caches it."""

import dataclasses
import itertools
import logging
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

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
from wetas_jax.data.reading import Reading
from wetas_jax.data.series import Dataset
from wetas_jax.data.source import Source

_LOG = logging.getLogger(__name__)
_BATCH = 8
_QUIET_SECONDS = 20  # The time between two lines of progress in the log.
FrameT = TypeVar("FrameT")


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
        self.choice, self._interval = choice, (trained and trained.interval) or motion.STEP
        self._timed = not trained or bool(trained.interval)  # `motion.describe` explains this and the interval.
        self._weights = Pretrained(names[-1], weights, trained) if names[-1] in RESNETS else None

    def recorded(self, reading: Reading) -> Reading:
        """Returns the reading with all that `for_model` needs to give the same features."""
        reading = dataclasses.replace(reading, video_features=self.choice)
        return self._weights.recorded(reading) if self._weights else reading

    def __call__(self, name: str, clip: Sequence[File]) -> Table:
        first, *others = parts = [self._cached(part, name, clip) for part in descriptors.parts(self.choice)]
        values = np.concatenate([part["values"] for part in parts], axis=1) if others else first["values"]
        return video.as_table(list(descriptors.columns(self.choice)), values, first["times"])

    def _cached(self, part: str, name: str, clip: Sequence[File]) -> dict[str, np.ndarray]:
        """Returns the values and the times of one part's features, which are computed only once for each clip."""
        if self._weights and part in RESNETS:
            variant, extract = self._weights.digest[:16], self._pooled
        else:
            variant = "timed" if self._timed and video.is_file(clip) else f"{self._interval:.4g}"
            extract = self._observed
        key = f"features/{part}-{variant}-{digest_of(file.path for file in clip)[:24]}"
        return cached_arrays(key, lambda: extract(part, name, clip))

    def _observed(self, part: str, name: str, clip: Sequence[File]) -> dict[str, np.ndarray]:
        """Computes the features `flow` or `motion`."""
        observer = descriptors.OBSERVERS[part]
        frames = _counted(name, video.decoded(clip), len(observer.columns))
        values, times = motion.describe(frames, observer, self._interval, timed=self._timed)
        return {"values": values, "times": times}

    def _pooled(self, part: str, name: str, clip: Sequence[File]) -> dict[str, np.ndarray]:
        """Pools a ResNet's last feature maps."""
        assert self._weights is not None
        stream, features, times = _counted(name, video.frames(clip), RESNETS[part].channels), [], list[float]()
        while batch := list(itertools.islice(stream, _BATCH)):
            frames = np.stack([frame for frame, _ in batch] + [batch[-1][0]] * (_BATCH - len(batch)))
            features.append(np.asarray(self._weights.network(frames))[: len(batch)])
            times += [time for _, time in batch]
        return {"values": np.concatenate(features), "times": np.array(times)}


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


def recorded(dataset: Dataset, extract: Features) -> Dataset:
    """Returns the dataset with a record of the features that describe its frames, if it is a video."""
    is_video = dataset.footage and not dataset.reading.spectra
    return dataclasses.replace(dataset, reading=extract.recorded(dataset.reading)) if is_video else dataset
