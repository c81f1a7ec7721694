"""Finds a ResNet's weights, and checks that they are those that a model was trained with."""

import dataclasses
import functools
from pathlib import Path

from wetas_jax.base.digests import digest_of
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.data import download
from wetas_jax.data.media import hub
from wetas_jax.data.reading import Reading

_REMEDY = "Fetch it by other means and pass --resnet_weights=FILE."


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
        path, self._revision = hub.weights(f"timm/{self.name}.a1_in1k", self._revision or "main", _REMEDY)
        return path

    @functools.cached_property
    def digest(self) -> str:
        if self._expected not in (None, digest := digest_of([self.path])):
            raise InputError(
                f"{self.path} is not the file of weights that this model was trained with. "
                "Pass that file as --resnet_weights."
            )
        return digest
