"""Paths that the user gives."""

import os
from pathlib import Path

from wetas_jax.base.errors import InputError


def existing(path: str | os.PathLike) -> Path:
    found = Path(path).expanduser()
    if not found.exists():
        raise InputError(f"{path} does not exist. Check the path; relative ones start from {Path.cwd()}.")
    return found
