"""Where downloads, prepared data and compiled programs are kept. All of it can be deleted."""

import contextlib
import logging
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock
import numpy as np
import platformdirs

from wetas_jax.base.errors import InputError
from wetas_jax.base.output import replacing

_LOG = logging.getLogger(__name__)
_QUIET_SECONDS = 2  # A shorter wait for a lock is not logged.


def cache_folder() -> Path:
    return Path(os.environ.get("WETAS_CACHE") or platformdirs.user_cache_dir("wetas-jax")).expanduser()


@contextlib.contextmanager
def locked(entry: Path) -> Iterator[None]:
    """Lets one process at a time fill `entry`, a file or folder in the cache. Check inside the block if it exists.

    Where the cache is read-only or its file system has no locks, the block runs without one.
    """
    path = cache_folder() / "locks" / f"{entry.relative_to(cache_folder())}.lock"
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(path)
            try:
                stack.enter_context(lock.acquire(timeout=_QUIET_SECONDS))
            except filelock.Timeout:
                _LOG.info("Waiting for another process to prepare %s. It holds the lock %s.", entry.name, path)
                stack.enter_context(lock.acquire())
        yield


def cached_arrays(name: str, compute: Callable[[], dict]) -> dict[str, np.ndarray]:
    """Returns the arrays in the cache's file `name`.npz. If it is missing, one process computes and stores them.

    A cache that cannot be read or written is no error; the arrays are then computed each time.
    """
    path = cache_folder() / f"{name}.npz"
    if (arrays := _stored(path)) is None:
        with locked(path):
            if (arrays := _stored(path)) is None:
                arrays = compute()
                with contextlib.suppress(InputError), replacing(path) as partial, partial.open("wb") as file:
                    np.savez(file, **arrays)
    return arrays


def _stored(path: Path) -> dict | None:
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
        return dict(stored)
    return None
