"""Finds a ResNet's weights, and checks that they are those that a model was trained with."""

import dataclasses
import functools
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from wetas_jax.base.digests import digest_of, sha256_of
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.data import download
from wetas_jax.data.media.video import extra
from wetas_jax.data.media.weights import read_weights
from wetas_jax.data.reading import Reading

_REMEDY = "Fetch it by other means and pass --resnet_weights=FILE."
_LOG = logging.getLogger(__name__)
_FILE = "model.safetensors"


class Pretrained:
    """The weights of the network `name`. They are opened, or downloaded, only when they are first needed.

    `given` is the user's file, and `trained` is a saved model's reading.
    """

    def __init__(self, name: str, given: str | None = None, trained: Reading | None = None) -> None:
        trained = trained or Reading()
        self.name, self._given, self._download = name, given or trained.resnet_weights, trained.resnet_download
        self._expected, self._revision = trained.resnet_digest, trained.resnet_revision

    def recorded(self, reading: Reading) -> Reading:
        """Returns the reading with all that finds these weights again."""
        given = self._given and str(self.path.absolute())  # Resolving a link could lose the file's suffix.
        return dataclasses.replace(
            reading, resnet_weights=given, resnet_digest=self.digest, resnet_revision=self._revision
        )

    @functools.cached_property
    def path(self) -> Path:
        if self._given:
            if not (path := existing(self._given)).is_file():
                raise InputError(f"--resnet_weights must be a file, and {self._given} is not.")
            return path
        if self._download:
            name, url, checksum = self._download
            return download.single(download.Remote(name, url, checksum), _REMEDY)
        path = _from_hub(f"timm/{self.name}.a1_in1k", self._revision or "main")
        self._revision = path.parent.name  # The commit, which names the same file even after the publisher replaces it.
        return path

    @functools.cached_property
    def digest(self) -> str:
        if self._expected not in (None, digest := digest_of([self.path])):
            raise InputError(
                f"{self.path} is not the file of weights that this model was trained with. "
                "Pass that file as --resnet_weights."
            )
        return digest

    @functools.cached_property
    def network(self) -> Callable[[np.ndarray], Any]:
        from wetas_jax.data.media.resnet import extractor  # It starts JAX, which no other reader needs.

        return extractor(read_weights(self.path), self.name)


def _from_hub(repository: str, revision: str) -> Path:
    """Returns the weights at a branch or a commit of the Hugging Face Hub, through that library's own cache.

    An intact copy in the cache is used without asking the Hub.
    """
    hub = extra("huggingface_hub")
    hub.logging.set_verbosity_error()
    cached = hub.try_to_load_from_cache(repository, _FILE, revision=revision)
    path = Path(cached) if isinstance(cached, str) else None
    if path and _is_intact(path):
        return path
    address = hub.hf_hub_url(repository, _FILE, revision=revision)
    start = f"{path} is damaged, and cannot be downloaded again from" if path else "Cannot download"
    try:
        # This request fails at once without a network, where the download would retry for half a minute.
        size = hub.get_hf_file_metadata(address).size
        _LOG.info("downloading %s (%.0f MB)", repository, (size or 0) / 1e6)
        path = Path(hub.hf_hub_download(repository, _FILE, revision=revision, force_download=path is not None))
    except Exception as error:  # The library passes on the errors of its HTTP client, which differs between releases.
        raise InputError(f"{start} {address}: {download.cause_of(error)}. {_REMEDY}") from error
    if not _is_intact(path):
        raise InputError(f"{start} {address}: its checksum is wrong. {_REMEDY}")
    return path


def _is_intact(path: Path) -> bool:
    """Whether a cached file has the right checksum.

    The cache links to a file that is named after its SHA-256. Where it cannot make links, there is no checksum to
    compare, and the file passes.
    """
    return not re.fullmatch("[0-9a-f]{64}", expected := path.resolve().name) or sha256_of(path) == expected
