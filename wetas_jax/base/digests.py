"""Identifies files by their contents."""

import hashlib
from collections.abc import Iterable
from pathlib import Path


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest_of(paths: Iterable[Path]) -> str:
    """Returns the SHA-256 of the files' SHA-256s, in their order. Saved models hold such digests."""
    return hashlib.sha256(bytes.fromhex("".join(map(sha256_of, paths)))).hexdigest()
