"""Finds a named dataset's files or a network's weights, or downloads them into the cache."""

import contextlib
import logging
import shutil
import sys
import tarfile
import tempfile
import time
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from wetas_jax.base.cache import cache_folder, locked
from wetas_jax.base.digests import sha256_of
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing
from wetas_jax.data.formats.discovery import READ_ERRORS

_LOG = logging.getLogger(__name__)
TIMEOUT = (4, 30)  # The seconds to wait for a connection, and for more data.
_FAILURES = (*READ_ERRORS, ValueError)  # The errors of requests are OSErrors, and a failed check is a ValueError.
_CAUSES = {
    "ReadTimeout": "the server went silent",
    "ChunkedEncodingError": "it was cut short",
    "OfflineModeIsEnabled": "HF_HUB_OFFLINE is set",
}
_PARTIAL = ".partial-"  # The prefix of the folder that holds an unfinished download.
_ABANDONED_SECONDS = 3600  # An unfinished download that has not grown for this long was left by a killed process.


class Remote(NamedTuple):
    """A file to download, and how to check it."""

    name: str  # The file's path within the dataset's folder.
    url: str
    sha256: str | None = None  # The file's checksum, or the first digits of it.
    check: Callable[[Path], None] | None = None  # Raises InputError if the downloaded file is not the one expected.


def locate(name: str, given: str | None, mirrors: Sequence[Sequence[Remote]], origin: str) -> Path:
    """Returns the path of a dataset, and downloads the dataset if it is not found.

    It tries the path `given` by the user, ./data/NAME, the cache, and then each mirror until one delivers all its files
    intact. `origin` tells the user where to get the data if all of that fails.
    """
    if given:
        return existing(given)
    cached = cache_folder() / "datasets" / name
    for folder in (Path("data", name), Path("data", name.upper()), cached):
        if _is_filled(folder):
            return folder
    causes = _fetch(mirrors, cached, lambda: _is_filled(cached))
    if _is_filled(cached):
        return cached
    failure = f"the download failed ({'; '.join(dict.fromkeys(causes))})" if causes else "it has no public download"
    raise InputError(
        f"Dataset {name} was not found, and {failure}.\n"
        f"Get it from {origin}, and put it in ./data/{name}/ (an archive can stay packed) or pass --data=PATH.\n"
        "--dataset=ghl_sim, a simulated plant, runs now without any files."
    )


def single(remote: Remote, remedy: str) -> Path:
    """Returns the path of one file in the cache, and downloads it if it is absent or its checksum is wrong.

    `remedy` ends the error message if the download fails.
    """
    path = cache_folder() / "downloads" / Path(remote.name).stem / remote.name
    if not _is_intact(path, remote):
        causes = _fetch([[remote]], path.parent, lambda: _is_intact(path, remote))
        if causes and not _is_intact(path, remote):
            raise InputError(f"Cannot download {remote.url}: {causes[0]}. {remedy}")
    return path


def cause_of(error: Exception) -> str:
    """Returns the cause of a failed download in a few words. pooch and huggingface-hub have different HTTP clients."""
    if status := getattr(getattr(error, "response", None), "status_code", None):
        return f"the server answered with status {status}"
    if (kind := type(error).__name__).startswith(("Connect", "Proxy")) and "certificate" not in str(error):
        return "no connection"
    return _CAUSES.get(kind) or (str(error) or kind).splitlines()[0][:200].rstrip(".")


def _is_filled(folder: Path) -> bool:
    return folder.is_dir() and any(folder.iterdir())


def _is_intact(path: Path, remote: Remote) -> bool:
    return path.is_file() and sha256_of(path).startswith(remote.sha256 or "")


def _fetch(mirrors: Sequence[Sequence[Remote]], target: Path, is_ready: Callable[[], bool]) -> list[str]:
    """Tries each mirror until the folder `target` is ready, and returns why those that failed did so.

    Where locks do not reach across hosts, a faster process makes this one fail, and the folder is ready all the same.
    """
    causes: list[str] = []
    with locked(target):
        for remotes in mirrors:
            if is_ready():
                break
            if causes:
                _LOG.warning("The download failed (%s), so the next mirror is tried.", causes[-1])
            try:
                _download(remotes, target)
            except _FAILURES as error:
                causes.append(cause_of(error))
    return causes


def _download(remotes: Sequence[Remote], target: Path) -> None:
    """Downloads files into the folder `target`, which appears only when all of them have passed their checks."""
    import pooch  # Only a download needs it.

    pooch.get_logger().setLevel(logging.ERROR)
    target.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned(target.parent)
    _LOG.info("downloading %d file(s), first %s", len(remotes), remotes[0].url)
    fetch = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), chunk_size=1 << 16, timeout=TIMEOUT)
    with tempfile.TemporaryDirectory(prefix=_PARTIAL, dir=target.parent) as scratch:
        for remote in remotes:
            path = Path(scratch, target.name, remote.name)
            _verify(Path(pooch.retrieve(remote.url, None, path.name, path.parent, downloader=fetch)), remote)
        if len(remotes) == 1 and (damaged := target / remotes[0].name).exists():
            path.replace(damaged)
        else:
            Path(scratch, target.name).replace(target)


def _verify(path: Path, remote: Remote) -> None:
    if not _is_intact(path, remote):
        raise ValueError("its checksum is wrong")
    if path.suffix == ".zip" and not (zipfile.is_zipfile(path) or tarfile.is_tarfile(path)):
        raise ValueError("the server sent something other than an archive")
    if remote.check:
        _LOG.info("checking the contents of %s", remote.name)
        try:
            remote.check(path)
        except InputError as error:
            # The rest of the message is a remedy for a user's own files.
            raise ValueError(f"{remote.name} cannot be used: {str(error).partition('. ')[0]}") from error


def _remove_abandoned(folder: Path) -> None:
    for scratch in folder.glob(f"{_PARTIAL}*"):
        with contextlib.suppress(OSError):
            if time.time() - max(path.stat().st_mtime for path in (scratch, *scratch.rglob("*"))) > _ABANDONED_SECONDS:
                shutil.rmtree(scratch)
