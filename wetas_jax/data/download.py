"""Finds a named dataset's files or a network's weights, or downloads them into the cache."""

import hashlib
import logging
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rich import progress
from rich.console import Console

from wetas_jax.base.cache import cache_folder
from wetas_jax.base.errors import InputError
from wetas_jax.base.paths import existing

_LOG = logging.getLogger(__name__)
TIMEOUT = (4, 30)  # Seconds to connect, and of silence.


class Remote(NamedTuple):
    name: str  # Within the dataset's folder.
    url: str
    sha256: str | None = None  # Or its first digits.


def locate(name: str, given: str | None, mirrors: Sequence[Sequence[Remote]], origin: str) -> Path:
    """`given`, else ./data/NAME, else the cache, else the first mirror that delivers all its files."""
    if given:
        return existing(given)
    cached = cache_folder() / "datasets" / name
    for folder in (Path("data", name), Path("data", name.upper()), cached):
        if folder.is_dir() and any(folder.iterdir()):
            return folder
    failure = "it has no public download"
    for remotes in mirrors:
        try:
            _download(remotes, cached)
            return cached
        except (
            OSError,
            ValueError,
        ) as error:  # The errors of requests are OSErrors; a wrong checksum is a ValueError.
            failure = f"the download failed ({_cause(error)})"
    raise InputError(
        f"Dataset {name} was not found, and {failure}.\n"
        f"Get it from {origin}, and put it in ./data/{name}/ (an archive can stay packed) or pass --data=PATH.\n"
        "--dataset=ghl_sim, a simulated plant, runs now without any files."
    )


def single(remote: Remote, remedy: str) -> Path:
    """From the cache, where it is checked each time."""
    path = cache_folder() / "downloads" / Path(remote.name).stem / remote.name
    try:
        if not _is_intact(path, remote):
            shutil.rmtree(path.parent, ignore_errors=True)
            _download([remote], path.parent)
    except (OSError, ValueError) as error:
        if not _is_intact(path, remote):  # Another process may have been faster.
            raise InputError(f"Cannot download {remote.url}: {_cause(error)}. {remedy}") from error
    return path


def _is_intact(path: Path, remote: Remote) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().startswith(remote.sha256 or "")


def _cause(error: Exception) -> str:
    causes = {
        "ConnectionError": "no connection",
        "ProxyError": "no connection",
        "ConnectTimeout": "no connection",
    }
    causes |= {"ReadTimeout": "the server went silent", "ChunkedEncodingError": "it was cut short"}
    return causes.get(type(error).__name__, str(error).splitlines()[0][:200])


class _Bar:
    """The interface that pooch expects of a progress bar."""

    total = 0

    def __init__(self, display: progress.Progress, name: str) -> None:
        self._display, self._task = display, display.add_task(name, total=None)

    def update(self, count: int) -> None:
        self._display.update(self._task, total=self.total or None, advance=count)

    def reset(self) -> None:
        self._display.reset(self._task)

    def close(self) -> None:
        self._display.remove_task(self._task)


def _download(remotes: Sequence[Remote], target: Path) -> None:
    """The folder appears only when every file in it is complete."""
    import pooch  # Only a download needs it.

    pooch.get_logger().setLevel(logging.ERROR)
    target.parent.mkdir(parents=True, exist_ok=True)
    _LOG.info("downloading %d file(s), first %s", len(remotes), remotes[0].url)
    console = Console(stderr=True)
    columns = *progress.Progress.get_default_columns(), progress.DownloadColumn()
    with (
        tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as scratch,
        progress.Progress(*columns, console=console, disable=not console.is_terminal) as display,
    ):
        folder = Path(scratch, target.name)
        for remote in remotes:
            path = folder / remote.name
            path.parent.mkdir(parents=True, exist_ok=True)
            fetch = pooch.HTTPDownloader(progressbar=_Bar(display, remote.name), chunk_size=1 << 16, timeout=TIMEOUT)
            pooch.retrieve(remote.url, None, path.name, path.parent, downloader=fetch)
            if not _is_intact(path, remote):
                raise ValueError("its checksum is wrong")
            if path.suffix == ".zip" and not (zipfile.is_zipfile(path) or tarfile.is_tarfile(path)):
                raise ValueError("the server sent something other than an archive")
        folder.replace(target)
