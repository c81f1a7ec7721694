"""Finds the process that holds a run's folder. After a restart, a pod may number its hosts differently."""

import logging
import socket
from pathlib import Path

import jax

from wetas_jax.base.errors import InputError
from wetas_jax.training import hosts
from wetas_jax.training.checkpoints import Record, Shelf
from wetas_jax.training.state import progress_of

_LOG = logging.getLogger(__name__)
_NOTHING, _SETTINGS, _UNREADABLE, _CHECKPOINT = range(4)


def elect(folder: Path) -> None:
    """The one whose copy of the folder has come furthest. Every process must call this together."""
    if jax.process_count() == 1:
        return
    hosts.elect(claim := _claim(folder))
    place = f"{socket.gethostname()}:{folder.absolute()} (process {jax.process_index()})"
    record = hosts.from_leader(lambda: Record({"place": place, "is_new": claim[0] == _NOTHING}, {}))
    assert record
    news = "No host has this run yet, so it starts anew. " * record.header["is_new"]
    _LOG.info("%sThe run's folder is %s", news, record.header["place"])


def _claim(folder: Path) -> tuple[int, int, int]:
    """A folder that cannot be read outranks none, so that its error is seen."""
    try:
        if saved := Shelf(folder / "checkpoints" / "latest").newest():
            return _CHECKPOINT, *progress_of(saved)
        return _SETTINGS if (folder / "config.json").exists() else _NOTHING, 0, 0
    except (InputError, OSError):
        return _UNREADABLE, 0, 0
