"""Finds a ResNet's weights, and checks that they are those that a model was trained with."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from wetas_jax.base.digests import digest_of
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.data import download
from wetas_jax.data.media import hub

# Models that name neither a file nor a revision were trained with these weights, which the second release downloaded.
TORCHVISION = download.Remote(
    "resnet34-b627a593.pth", "https://download.pytorch.org/models/resnet34-b627a593.pth", "b627a593"
)
_REMEDY = "Fetch it by other means and pass --resnet_weights=FILE."


class Pretrained:
    """The weights of the network `name`. They are opened, or downloaded, only when they are first needed.

    `given` is the user's file, and `trained` is what `reading` returned when a saved model was trained.
    """

    def __init__(self, name: str, given: str | None = None, trained: Mapping[str, Any] | None = None) -> None:
        trained = trained or {}
        self.name, self._given = name, given or trained.get("resnet_weights")
        self._expected, self._revision = trained.get("resnet_digest"), trained.get("resnet_revision")

    @property
    def reading(self) -> dict[str, Any]:
        given = self._given and str(self.path.absolute())  # Resolving a link could lose the file's suffix.
        return {"resnet_weights": given, "resnet_digest": self.digest, "resnet_revision": self._revision}

    @functools.cached_property
    def path(self) -> Path:
        if self._given:
            if not (path := existing(self._given)).is_file():
                raise InputError(f"--resnet_weights must be a file, and {self._given} is not.")
            return path
        if self._expected and not self._revision:
            return download.single(TORCHVISION, _REMEDY)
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
