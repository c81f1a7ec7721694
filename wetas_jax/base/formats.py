"""The version of the format in which runs and models are stored."""

from pathlib import Path
from typing import Any

from wetas_jax.base.errors import InputError

FORMAT_VERSION = 4


def check_version(header: dict[str, Any], path: Path) -> None:
    version = header["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this wetas-jax reads up to {FORMAT_VERSION}. Upgrade wetas-jax."
        )
