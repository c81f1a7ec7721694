"""Where downloads, prepared data and compiled programs are kept. All of it can be deleted."""

import contextlib
import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import platformdirs

from wetas_jax.base.errors import InputError
from wetas_jax.base.output import replacing


def cache_folder() -> Path:
    return Path(os.environ.get("WETAS_CACHE") or platformdirs.user_cache_dir("wetas-jax")).expanduser()


def cached_arrays(name: str, compute: Callable[[], dict]) -> dict[str, np.ndarray]:
    """From the file `name`.npz, or else computed and kept there. A cache that fails costs only time."""
    path = cache_folder() / f"{name}.npz"
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
        return dict(stored)
    arrays = compute()
    with contextlib.suppress(InputError), replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)
    return arrays
