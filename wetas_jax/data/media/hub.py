"""Gets a model's weights from the Hugging Face Hub, through that library's own cache."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

from wetas_jax.base.digests import sha256_of
from wetas_jax.base.errors import InputError
from wetas_jax.data.download import cause_of
from wetas_jax.data.media.video import extra

_LOG = logging.getLogger(__name__)
_FILE = "model.safetensors"


class Snapshot(NamedTuple):
    path: Path
    revision: str  # The commit, which names the same file even after the publisher replaces it.


def weights(repository: str, revision: str, remedy: str) -> Snapshot:
    """Returns the weights at a branch or a commit. An intact copy in the cache is used without asking the Hub."""
    hub = extra("huggingface_hub")
    hub.logging.set_verbosity_error()
    cached = hub.try_to_load_from_cache(repository, _FILE, revision=revision)
    path = Path(cached) if isinstance(cached, str) else None
    if path and _is_intact(path):
        return Snapshot(path, path.parent.name)
    address = hub.hf_hub_url(repository, _FILE, revision=revision)
    start = f"{path} is damaged, and cannot be downloaded again from" if path else "Cannot download"
    try:
        # This request fails at once without a network, where the download would retry for half a minute.
        size = hub.get_hf_file_metadata(address).size
        _LOG.info("downloading %s (%.0f MB)", repository, (size or 0) / 1e6)
        path = Path(hub.hf_hub_download(repository, _FILE, revision=revision, force_download=path is not None))
    except Exception as error:  # The library passes on the errors of its HTTP client, which differs between releases.
        raise InputError(f"{start} {address}: {cause_of(error)}. {remedy}") from error
    if not _is_intact(path):
        raise InputError(f"{start} {address}: its checksum is wrong. {remedy}")
    return Snapshot(path, path.parent.name)


def _is_intact(path: Path) -> bool:
    """Whether a cached file has the right checksum.

    The cache links to a file that is named after its SHA-256. Where it cannot make links, there is no checksum to
    compare, and the file passes.
    """
    return not re.fullmatch("[0-9a-f]{64}", expected := path.resolve().name) or sha256_of(path) == expected
