"""Turns video into a table of ResNet-34 features, and caches it."""

import functools
import hashlib
import itertools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wetas_jax.base.cache import cached_arrays
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.data import limits, video
from wetas_jax.data.files.discovery import File
from wetas_jax.data.files.tables import Table
from wetas_jax.data.files.weights import read_weights
from wetas_jax.data.series import numbered_columns
from wetas_jax.runs.resnet import FEATURES, extractor

_LOG = logging.getLogger(__name__)
_BATCH = 8


class VideoFeatures:
    """A `data.own.Extractor`. The weights are opened only when there is video to read."""

    def __init__(self, weights: str | None, expected_digest: str | None = None) -> None:
        self._weights, self._expected = weights, expected_digest

    @functools.cached_property
    def digest(self) -> str:
        if self._weights is None:
            raise InputError(
                "Video needs pretrained weights: pass --resnet_weights=FILE, a ResNet-34 state dict in "
                "torchvision's layout. Or pass features that you computed yourself as --data=features.npy."
            )
        if not existing(self._weights).is_file():
            raise InputError(f"--resnet_weights must be a file, and {self._weights} is not.")
        digest = _digest([existing(self._weights)])
        if self._expected not in (None, digest):
            raise InputError(f"{self._weights} is not the --resnet_weights file that this model was trained with.")
        return digest

    def __call__(self, name: str, clip: Sequence[File]) -> Table:
        key = f"features/{self.digest[:16]}-{_digest([file.path for file in clip])[:24]}"
        stored = cached_arrays(key, lambda: self._extract(name, clip))
        return video.as_table(list(numbered_columns(FEATURES)), stored["values"], stored["times"])

    @functools.cached_property
    def _network(self) -> Callable[[np.ndarray], Any]:
        return extractor(read_weights(existing(self._weights or "")))

    def _extract(self, name: str, clip: Sequence[File]) -> dict[str, np.ndarray]:
        stream, features, times = video.frames(clip), [], list[float]()
        while batch := list(itertools.islice(stream, _BATCH)):
            if len(times) % 1000 == 0:
                _LOG.info("%s: extracting features, frame %d", name, len(times))
            frames = np.stack([frame for frame, _ in batch] + [batch[-1][0]] * (_BATCH - len(batch)))
            features.append(np.asarray(self._network(frames))[: len(batch)])
            times += [time for _, time in batch]
            limits.check_size(name, len(times), FEATURES)
        if not features:
            raise InputError(f"{name} has no frames.")
        return {"values": np.concatenate(features), "times": np.array(times)}


def _digest(paths: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
